//! What only the graph of calls and starts can show: cycles, and `expect`s that nobody supplies.

use std::collections::{BTreeSet, HashMap, HashSet};

use relux_engine::Span;
use relux_model::diagnostic::Diagnostic;

use super::{Facts, body};
use crate::program::{DefId, Program};
use crate::syntax::ast::{Name, StmtKind};

/// One `expect`ed name of an effect, at one start of it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Need {
    pub starter: DefId,
    start: usize,
    pub effect: DefId,
    expect: usize,
}

impl Need {
    pub fn name<'a>(&self, program: &'a Program) -> Option<&'a Name> {
        program.owner(self.effect)?.expects.get(self.expect)
    }

    pub fn unmet(&self, program: &Program) -> Option<Diagnostic> {
        let (name, start) = (
            self.name(program)?,
            &program.owner(self.starter)?.starts[self.start].effect,
        );
        let labels = vec![
            program
                .module(self.starter)
                .source
                .label(start.span, format!("started without `{}`", name.text)),
            program
                .module(self.effect)
                .source
                .label(name.span, "expected here"),
        ];
        let (effect, name) = (&start.text, &name.text);
        let help = format!(
            "pass it in an overlay, as in `start {effect} {{ {name} }}`, or set it in the environment"
        );
        Some(crate::error(
            format!("effect `{effect}` expects `{name}` but it is not provided"),
            labels,
            Some(help),
        ))
    }
}

/// Inspects everything that `tests` reach, depth first. It keeps its own stack, since a chain may be any length.
pub(super) fn inspect_all(program: &Program, tests: &[DefId]) -> HashMap<DefId, Facts> {
    let mut all: HashMap<DefId, Facts> = HashMap::new();
    let mut roots = tests.to_vec();
    roots.reverse();
    while let Some(root) = roots.pop() {
        // Each definition under way, and how many of its uses have been followed.
        let mut path: Vec<(DefId, Facts, usize)> = Vec::new();
        let mut on_path = HashSet::new();
        let mut entering = Some(root);
        loop {
            if let Some(id) = entering.take().filter(|id| !all.contains_key(id)) {
                let facts = body::inspect(program, id);
                roots.extend(facts.markers.uses.iter().map(|(used, _)| *used));
                path.push((id, facts, 0));
                on_path.insert(id);
            }
            let Some((id, mut facts, followed)) = path.pop() else {
                break;
            };
            match facts.body.uses.get(followed).copied() {
                None => {
                    facts.requirements = requirements(program, id, &all);
                    all.insert(id, facts);
                    on_path.remove(&id);
                    continue;
                }
                Some((used, span)) if on_path.contains(&used) => {
                    let between = path
                        .iter()
                        .map(|step| step.0)
                        .skip_while(|&step| step != used);
                    facts.body.errors.push(cycle(
                        program,
                        &between.chain([id, used]).collect::<Vec<_>>(),
                        id,
                        span,
                    ));
                }
                Some((used, _)) => entering = Some(used),
            }
            path.push((id, facts, followed + 1));
        }
    }
    all
}

fn cycle(program: &Program, members: &[DefId], closer: DefId, span: Span) -> Diagnostic {
    let names: Vec<&str> = members
        .iter()
        .map(|&id| program.definition(id).name.text.as_str())
        .collect();
    let (kind, help) = match program.function(closer) {
        Some(_) => (
            "function",
            "the language has no conditionals, so a recursion could never end",
        ),
        None => (
            "effect",
            "move what these effects share into a third, and have each start that",
        ),
    };
    let label = program
        .module(closer)
        .source
        .label(span, "this closes the cycle");
    let chain = names.join(" -> ");
    let message = format!("{kind} cycle: {}", relux_model::log::clip(&chain, 500));
    crate::error(message, vec![label], Some(help.to_owned()))
}

/// `below` holds the facts of every effect that `starter` starts, but for one that closes a cycle.
fn requirements(
    program: &Program,
    starter: DefId,
    below: &HashMap<DefId, Facts>,
) -> BTreeSet<Need> {
    let mut unmet = BTreeSet::new();
    let Some(owner) = program.owner(starter) else {
        return unmet;
    };
    let variables = owner
        .preamble
        .iter()
        .filter_map(|statement| match &statement.kind {
            StmtKind::Let { name, .. } => Some(name),
            _ => None,
        });
    let supplied: Vec<&Name> = variables.chain(&owner.expects).collect();
    for (position, start) in owner.starts.iter().enumerate() {
        let Some((effect, started)) = program.effect(program.module(starter), start) else {
            continue;
        };
        let own = (0..started.expects.len()).map(|expect| Need {
            starter,
            start: position,
            effect,
            expect,
        });
        let deeper = below
            .get(&effect)
            .into_iter()
            .flat_map(|facts| facts.requirements.iter().copied());
        let is_supplied = |name: &Name| {
            start
                .overlay
                .iter()
                .map(|(key, _)| key)
                .chain(supplied.iter().copied())
                .any(|it| it.text == name.text)
        };
        unmet.extend(
            own.chain(deeper)
                .filter(|need| !need.name(program).is_some_and(is_supplied)),
        );
    }
    unmet
}
