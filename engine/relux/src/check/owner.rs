//! Checks the items of a test or an effect.

use relux_engine::{Span, nearest};

use super::body::{Inspector, Place};
use crate::dialect::Dialect;
use crate::syntax::ast::{
    ExportKind, Expose, ExprKind, Name, Owner, Part, Reference, Start, StmtKind,
};

impl<'a> Inspector<'a> {
    pub(super) fn owner(&mut self, owner: &'a Owner) {
        self.found
            .env_names
            .extend(owner.expects.iter().map(|name| name.text.clone()));
        self.statements(&owner.preamble, Place::Preamble);
        for start in &owner.starts {
            match self.program.effect(self.module, start) {
                Some((id, _)) => self.found.uses.push((id, start.effect.span)),
                None if self.module.lacks_module => {}
                None => {
                    let Name { text, span } = &start.effect;
                    let (label, help) = (
                        self.label(*span, "not found here"),
                        self.suggest(text, [].into_iter()),
                    );
                    self.report(format!("undefined effect `{text}`"), vec![label], help);
                }
            }
            start
                .overlay
                .iter()
                .for_each(|(_, value)| self.expr(value, Place::Overlay));
        }
        if self.module.dialect == Dialect::V08 {
            self.refuse_sibling_cycle(owner);
        }
        owner
            .exposes
            .iter()
            .for_each(|expose| self.expose(expose, owner));
        let blocks = owner
            .shells
            .iter()
            .map(|block| &block.body)
            .chain(owner.cleanup.iter().map(|it| &it.body));
        for block in blocks {
            let shared = self.declared.len();
            self.statements(block, Place::Block);
            self.declared.truncate(shared);
        }
    }

    pub(super) fn require_shell(&mut self, test: &Name, owner: &Owner) {
        if owner.shells.iter().all(|block| block.body.is_empty()) {
            let label = self.label(test.span, "nothing here could fail");
            let help = "add a `shell name { … }` block with at least one statement";
            self.report(
                format!("test `{}` has no shell blocks", test.text),
                vec![label],
                help,
            );
        }
    }

    /// What the effect under `alias` exposes. `None` if there is no such alias; `Some(None)` if its effect is
    /// undefined, which is reported where it is started.
    fn exposed_by(&self, alias: &str, kind: ExportKind) -> Option<Option<Vec<&'a str>>> {
        let start = &self.owner?.starts[self.owner?.aliased(alias)?];
        let exports = self
            .program
            .effect(self.module, start)
            .map(|(id, _)| self.program.exports(id));
        Some(exports.map(|all| {
            all.into_iter()
                .filter(|it| it.kind == kind)
                .map(|it| &*it.name.text)
                .collect()
        }))
    }

    fn alias_help(&self, alias: &str) -> String {
        let starts = self.owner.map_or(&[][..], |owner| &owner.starts);
        match nearest(
            alias,
            starts
                .iter()
                .filter_map(|start| Some(start.alias.as_ref()?.text.as_str())),
        ) {
            Some(meant) => format!("did you mean `{meant}`?"),
            None if starts.iter().any(|start| start.effect.text == alias) => {
                format!("write `start {alias} as {alias}`")
            }
            None => format!("name an effect where it is started: `start … as {alias}`"),
        }
    }

    pub(super) fn require_variable(&mut self, alias: &str, name: &str, span: Span) {
        match self.exposed_by(alias, ExportKind::Variable) {
            None => {
                let (label, help) = (
                    self.label(span, "no effect has this alias here"),
                    self.alias_help(alias),
                );
                self.report(format!("unknown effect alias `{alias}`"), vec![label], help);
            }
            Some(Some(exposed)) if !exposed.contains(&name) => {
                let help = suggestion(
                    name,
                    exposed,
                    format!("add `expose var {name}` to that effect"),
                );
                let message = format!("effect alias `{alias}` does not expose variable `{name}`");
                self.report(message, vec![self.label(span, "not exposed")], help);
            }
            Some(_) => {}
        }
    }

    fn expose(&mut self, expose: &Expose, owner: &'a Owner) {
        let Name { text: name, span } = &expose.item.name;
        let noun = if expose.kind == ExportKind::Shell {
            "shell"
        } else {
            "variable"
        };
        let (known, otherwise): (Vec<&str>, String) = match (&expose.from, expose.kind) {
            (Some(alias), kind) => match self.exposed_by(&alias.text, kind) {
                None => (Vec::new(), self.alias_help(&alias.text)),
                Some(None) => return,
                Some(Some(exposed)) => (
                    exposed,
                    format!("the effect behind `{}` has to expose it first", alias.text),
                ),
            },
            (None, ExportKind::Shell) => {
                // The short form: an alias stands for its effect's only shell.
                if self
                    .exposed_by(name, ExportKind::Shell)
                    .is_some_and(|it| it.is_none_or(|shells| shells.len() == 1))
                {
                    return;
                }
                let own = owner.shells.iter().filter(|block| block.alias.is_none());
                (
                    own.map(|block| &*block.name.text).collect(),
                    format!("add a `shell {name} {{ … }}` block"),
                )
            }
            (None, ExportKind::Variable) => {
                let declared =
                    owner
                        .preamble
                        .iter()
                        .filter_map(|statement| match &statement.kind {
                            StmtKind::Let { name, .. } => Some(name.text.as_str()),
                            _ => None,
                        });
                (
                    declared.collect(),
                    format!(
                        "declare it with `let {name}` above the effect's `start` and `expose` lines"
                    ),
                )
            }
        };
        if !known.contains(&name.as_str()) {
            let full = expose
                .from
                .as_ref()
                .map_or(name.clone(), |alias| format!("{}.{name}", alias.text));
            let message = format!("effect exposes {noun} `{full}` which does not exist");
            self.report(
                message,
                vec![self.label(*span, format!("no such {noun}"))],
                suggestion(name, known, otherwise),
            );
        }
    }

    fn refuse_sibling_cycle(&mut self, owner: &Owner) {
        let waits: Vec<_> = owner
            .starts
            .iter()
            .map(|start| awaited_siblings(owner, start))
            .collect();
        let mut stuck = vec![true; waits.len()];
        while let Some(free) =
            (0..waits.len()).find(|&at| stuck[at] && waits[at].iter().all(|(on, _)| !stuck[*on]))
        {
            stuck[free] = false;
        }
        let culprits = waits.iter().flatten().filter(|(on, _)| stuck[*on]);
        let labels: Vec<_> = culprits
            .map(|(_, span)| self.label(*span, "this makes its start wait"))
            .collect();
        if !labels.is_empty() {
            let help = "compute the shared value in a `let`, and pass it to each effect";
            self.report(
                "effect cycle: these starts wait for each other's variables".to_owned(),
                labels,
                help,
            );
        }
    }
}

/// The positions of the starts whose variables this one's overlay reads, and where it reads them.
pub(crate) fn awaited_siblings(owner: &Owner, start: &Start) -> Vec<(usize, Span)> {
    let mut awaited = Vec::new();
    let mut note = |reference: &Reference, span: Span| {
        if let Reference::Export(alias, _) = reference {
            awaited.extend(owner.aliased(alias).map(|sibling| (sibling, span)));
        }
    };
    for (_, value) in &start.overlay {
        match &value.kind {
            ExprKind::Reference(reference) => note(reference, value.span),
            ExprKind::Text(template) => template.parts.iter().for_each(|part| match part {
                Part::Reference(reference, span) => note(reference, *span),
                Part::Text(_) => {}
            }),
            ExprKind::Call { .. } => {}
        }
    }
    awaited
}

fn suggestion(name: &str, known: Vec<&str>, otherwise: String) -> String {
    nearest(name, known).map_or(otherwise, |meant| format!("did you mean `{meant}`?"))
}
