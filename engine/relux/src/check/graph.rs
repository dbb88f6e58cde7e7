//! What only the graph of calls and starts can show: cycles, and `expect`s that nobody supplies.

use std::collections::{BTreeSet, HashMap, HashSet};

use relux_engine::error;
use relux_model::diagnostic::Diagnostic;
use relux_model::log::clip;

use super::body::check_definition;
use super::{Facts, Use};
use crate::program::{DefId, Program};
use crate::syntax::ast::Name;

/// The most of a cycle's chain of names that its message shows. A chain may be any length.
const MAX_CHAIN_TEXT: usize = 500;

/// One `expect`ed name of an effect, at one start of it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Expectation {
    /// The test or effect that holds the start.
    pub starter: DefId,
    /// The position of the start among the starter's.
    start: usize,
    /// The effect that is started.
    pub effect: DefId,
    /// The position of the name among those that the effect expects.
    expect: usize,
}

impl Expectation {
    /// The name, in the effect's `expect` line.
    pub fn name<'a>(&self, program: &'a Program) -> &'a Name {
        &program.expects(self.effect)[self.expect]
    }

    /// The error for a test in which nothing supplies the name.
    pub fn unmet(&self, program: &Program) -> Diagnostic {
        let expected = self.name(program);
        let started = &program.starts(self.starter)[self.start].effect;
        let name = &expected.text;
        let effect = &started.text;

        let message = format!("effect `{effect}` expects `{name}` but it is not provided");
        let problem = format!("started without `{name}`");
        let labels = vec![
            program.label(self.starter, started.span, problem),
            program.label(self.effect, expected.span, "expected here"),
        ];
        let help = format!(
            "pass it in an overlay, as in `start {effect} {{ {name} }}`, or set it in the \
             environment"
        );
        error(message, labels, Some(help))
    }
}

/// Checks everything that `tests` reach.
pub(super) fn check_all(program: &Program, tests: &[DefId]) -> HashMap<DefId, Facts> {
    let mut walk = Walk {
        program,
        roots: tests.iter().rev().copied().collect(),
        path: Vec::new(),
        on_path: HashSet::new(),
        finished: HashMap::new(),
    };
    while let Some(root) = walk.roots.pop() {
        walk.enter(root);
        while let Some(node) = walk.path.pop() {
            walk.advance(node);
        }
    }
    walk.finished
}

/// A depth-first walk of the graph. It keeps its own stack, since a chain may be any length.
struct Walk<'a> {
    program: &'a Program,
    /// The tests, and the functions that markers call, from which a walk has yet to begin.
    roots: Vec<DefId>,
    /// The definitions under way, outermost first.
    path: Vec<OpenNode>,
    on_path: HashSet<DefId>,
    finished: HashMap<DefId, Facts>,
}

/// A definition whose uses are being followed.
struct OpenNode {
    id: DefId,
    facts: Facts,
    /// How many of its uses have been followed.
    followed: usize,
}

impl Walk<'_> {
    /// Checks a definition and puts it on the path, unless that has been done.
    fn enter(&mut self, id: DefId) {
        if self.finished.contains_key(&id) {
            return;
        }
        let facts = check_definition(self.program, id);
        self.roots.extend(facts.markers.used());
        self.on_path.insert(id);
        self.path.push(OpenNode {
            id,
            facts,
            followed: 0,
        });
    }

    /// Follows the next use of `node`, which has just been taken off the path, or finishes it.
    fn advance(&mut self, mut node: OpenNode) {
        let Some(&next) = node.facts.body.uses.get(node.followed) else {
            node.facts.unsupplied = unsupplied(self.program, node.id, &self.finished);
            let source = &self.program.module(node.id).source;
            node.facts
                .body
                .check_passed_arguments(source, &self.finished);
            self.on_path.remove(&node.id);
            self.finished.insert(node.id, node.facts);
            return;
        };
        node.followed += 1;

        if self.on_path.contains(&next.target) {
            node.facts.body.errors.push(self.cycle(node.id, next));
            self.path.push(node);
        } else {
            self.path.push(node);
            self.enter(next.target);
        }
    }

    /// The error for a use, in `closer`, of a definition that is under way.
    fn cycle(&self, closer: DefId, closing: Use) -> Diagnostic {
        let program = self.program;
        let path = self.path.iter().map(|node| node.id);
        let names: Vec<&str> = path
            .skip_while(|&id| id != closing.target)
            .chain([closer, closing.target])
            .map(|id| program.name(id))
            .collect();
        let chain = names.join(" -> ");
        let chain = clip(&chain, MAX_CHAIN_TEXT);

        let labels = vec![program.label(closer, closing.span, "this closes the cycle")];
        if program.function(closer).is_some() {
            let help = "the language has no conditionals, so a recursion could never end";
            error(
                format!("function cycle: {chain}"),
                labels,
                Some(help.into()),
            )
        } else {
            let help = "move what these effects share into a third, and have each start that";
            error(format!("effect cycle: {chain}"), labels, Some(help.into()))
        }
    }
}

/// The `expect`s below `starter` that it does not supply. `below` holds the facts of every effect
/// that it starts, but for one that closes a cycle.
fn unsupplied(
    program: &Program,
    starter: DefId,
    below: &HashMap<DefId, Facts>,
) -> BTreeSet<Expectation> {
    let mut unsupplied = BTreeSet::new();
    let Some(owner) = program.owner(starter) else {
        return unsupplied;
    };
    let in_scope: Vec<&Name> = owner.variables().chain(&owner.expects).collect();

    for (position, start) in owner.starts.iter().enumerate() {
        // An undefined effect is reported where it is started.
        let Some((effect, started)) = program.effect(program.module(starter), start) else {
            continue;
        };
        let is_lacking = |expectation: &Expectation| {
            let wanted = &expectation.name(program).text;
            let in_overlay = start.overlay.iter().any(|entry| entry.key.text == *wanted);
            !in_overlay && !in_scope.iter().any(|name| name.text == *wanted)
        };

        let own = (0..started.expects.len()).map(|expect| Expectation {
            starter,
            start: position,
            effect,
            expect,
        });
        unsupplied.extend(own.filter(is_lacking));
        if let Some(facts) = below.get(&effect) {
            unsupplied.extend(facts.unsupplied.iter().copied().filter(is_lacking));
        }
    }
    unsupplied
}
