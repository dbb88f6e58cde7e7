//! Checks the items of a test or an effect.

use relux_engine::{Span, nearest};

use super::body::{Checker, Enclosing};
use crate::dialect::Dialect;
use crate::syntax::ast::{
    ExportKind, Expose, Name, Owner, ShellBlock, SiblingRead, Start, Stmt, StmtKind,
};

/// What an alias gives access to.
pub(super) enum AliasExports<'a> {
    /// No start has the alias.
    UnknownAlias,
    /// Its effect is undefined, which is reported where it is started.
    UndefinedEffect,
    /// Its effect exposes these names.
    Names(Vec<&'a str>),
}

/// The names that an `expose` line could rightly give, and what to advise if its own is like none
/// of them.
struct Candidates<'a> {
    names: Vec<&'a str>,
    advice: String,
}

impl<'a> Checker<'a> {
    /// Checks all the items of a test or effect.
    pub(super) fn owner(&mut self, owner: &'a Owner) {
        for name in &owner.expects {
            self.found.env_names.insert(name.text.clone());
        }
        self.statements(&owner.preamble, Enclosing::Preamble);

        for start in &owner.starts {
            self.start(start);
        }
        if self.module.dialect == Dialect::V08 {
            self.refuse_sibling_cycle(owner);
        }
        for expose in &owner.exposes {
            self.expose(expose, owner);
        }
        self.note_order_of_starts(owner);
        self.warn_of_repeated_items(owner);

        for block in &owner.shells {
            self.require_exposed_shell(block);
            self.block(&block.body);
        }
        if let Some(cleanup) = &owner.cleanup {
            self.block(&cleanup.body);
        }
    }

    /// Checks a shell block or a cleanup, whose variables do not outlast it.
    fn block(&mut self, body: &'a [Stmt]) {
        let outer_variables = self.declared.len();
        self.statements(body, Enclosing::Block);
        self.maybe_declared
            .extend(self.declared.drain(outer_variables..));

        // A later block may be in the same shell, or in another.
        for statement in body {
            if let StmtKind::Let { name, .. } | StmtKind::Assign { name, .. } = &statement.kind {
                self.values.remove(name.text.as_str());
            }
        }
    }

    /// Reports a block for `Alias.name`, unless an effect under that alias exposes such a shell.
    fn require_exposed_shell(&mut self, block: &ShellBlock) {
        let Some(Name { text: alias, .. }) = &block.alias else {
            return;
        };
        let name = block.name.text.as_str();
        match self.exposed_by(alias, ExportKind::Shell) {
            AliasExports::UnknownAlias => {
                let label = self.label(block.span, "no effect has this alias here");
                let help = self.alias_help(alias);
                self.report_latent(format!("unknown effect alias `{alias}`"), vec![label], help);
            }
            AliasExports::Names(names) if !names.contains(&name) => {
                let advice = "add an `expose` line for it to that effect".to_owned();
                let help = Candidates { names, advice }.help_for(name);
                let message = format!("effect alias `{alias}` does not expose shell `{name}`");
                self.report_latent(message, vec![self.label(block.span, "not exposed")], help);
            }
            AliasExports::Names(_) | AliasExports::UndefinedEffect => {}
        }
    }

    fn start(&mut self, start: &Start) {
        let Name { text: name, span } = &start.effect;
        match self.program.effect(self.module, start) {
            Some((id, _)) => self.note_use(id, *span),
            None if self.module.has_unresolved_import => {}
            None => {
                let label = self.label(*span, "not found here");
                let help = self.suggest(name, []);
                self.report(format!("undefined effect `{name}`"), vec![label], help);
            }
        }
        for entry in &start.overlay {
            self.expr(&entry.value, Enclosing::Overlay);
        }
    }

    /// Reports a test that has no statement in any shell block.
    pub(super) fn require_shell(&mut self, name: &Name, test: &Owner) {
        if test.shells.iter().all(|block| block.body.is_empty()) {
            let message = format!("test `{}` has no shell blocks", name.text);
            let label = self.label(name.span, "nothing here could fail");
            let help = "add a `shell name { … }` block with at least one statement";
            self.report(message, vec![label], help);
        }
    }

    /// The shells, or the variables, that the effect under `alias` exposes.
    pub(super) fn exposed_by(&self, alias: &str, kind: ExportKind) -> AliasExports<'a> {
        let Some(owner) = self.owner else {
            return AliasExports::UnknownAlias;
        };
        let Some(position) = owner.aliased(alias) else {
            return AliasExports::UnknownAlias;
        };
        let Some((effect, _)) = self.program.effect(self.module, &owner.starts[position]) else {
            return AliasExports::UndefinedEffect;
        };

        let exports = self.program.exports(effect).into_iter();
        let names = exports
            .filter(|export| export.kind == kind)
            .map(|export| export.name.text.as_str());
        AliasExports::Names(names.collect())
    }

    /// Advice for an alias that no start has.
    fn alias_help(&self, alias: &str) -> String {
        let starts = self.owner.map_or(&[][..], |owner| &owner.starts);
        let aliases = starts.iter().filter_map(|start| start.alias.as_ref());
        match nearest(alias, aliases.map(|name| name.text.as_str())) {
            Some(meant) => format!("did you mean `{meant}`?"),
            None if starts.iter().any(|start| start.effect.text == alias) => {
                format!("write `start {alias} as {alias}`")
            }
            None => format!("name an effect where it is started: `start … as {alias}`"),
        }
    }

    /// Reports a use of `alias.name`, unless an effect under that alias exposes such a variable.
    pub(super) fn require_variable(&mut self, alias: &str, name: &str, span: Span) {
        match self.exposed_by(alias, ExportKind::Variable) {
            AliasExports::UnknownAlias => {
                let label = self.label(span, "no effect has this alias here");
                let help = self.alias_help(alias);
                self.report(format!("unknown effect alias `{alias}`"), vec![label], help);
            }
            AliasExports::Names(names) if !names.contains(&name) => {
                let advice = format!("add `expose var {name}` to that effect");
                let help = Candidates { names, advice }.help_for(name);
                let message = format!("effect alias `{alias}` does not expose variable `{name}`");
                self.report(message, vec![self.label(span, "not exposed")], help);
            }
            AliasExports::Names(_) | AliasExports::UndefinedEffect => {}
        }
    }

    fn expose(&mut self, expose: &Expose, owner: &'a Owner) {
        let Name { text: name, span } = &expose.item.name;
        let Some(candidates) = self.exposable(expose, owner) else {
            return;
        };
        if candidates.names.contains(&name.as_str()) {
            return;
        }

        let noun = match expose.kind {
            ExportKind::Shell => "shell",
            ExportKind::Variable => "variable",
        };
        let full_name = match &expose.from {
            Some(alias) => format!("{}.{name}", alias.text),
            None => name.clone(),
        };
        let message = format!("effect exposes {noun} `{full_name}` which does not exist");
        let label = self.label(*span, format!("no such {noun}"));
        self.report(message, vec![label], candidates.help_for(name));
    }

    /// The names that `expose` may give. It is `None` if there is nothing left to check.
    fn exposable(&self, expose: &Expose, owner: &'a Owner) -> Option<Candidates<'a>> {
        let name = &expose.item.name.text;
        if let Some(Name { text: alias, .. }) = &expose.from {
            return match self.exposed_by(alias, expose.kind) {
                AliasExports::UndefinedEffect => None,
                AliasExports::UnknownAlias => Some(Candidates {
                    names: Vec::new(),
                    advice: self.alias_help(alias),
                }),
                AliasExports::Names(names) => Some(Candidates {
                    names,
                    advice: format!("the effect behind `{alias}` has to expose it first"),
                }),
            };
        }

        match expose.kind {
            ExportKind::Shell if self.stands_for_one_shell(name) => None,
            ExportKind::Shell => Some(Candidates {
                names: owner.own_shells().map(|shell| &*shell.text).collect(),
                advice: format!("add a `shell {name} {{ … }}` block"),
            }),
            ExportKind::Variable => Some(Candidates {
                names: owner.variables().map(|variable| &*variable.text).collect(),
                advice: format!(
                    "declare it with `let {name}` above the effect's `start` and `expose` lines"
                ),
            }),
        }
    }

    /// Whether `alias` alone can be the short form for its effect's only shell.
    fn stands_for_one_shell(&self, alias: &str) -> bool {
        match self.exposed_by(alias, ExportKind::Shell) {
            AliasExports::UnknownAlias => false,
            AliasExports::UndefinedEffect => true,
            AliasExports::Names(shells) => shells.len() == 1,
        }
    }

    /// Reports starts that can never begin, because their overlays read each other's variables.
    fn refuse_sibling_cycle(&mut self, owner: &Owner) {
        let reads: Vec<Vec<SiblingRead>> = owner
            .starts
            .iter()
            .map(|start| owner.sibling_reads(start))
            .collect();

        let mut is_stuck = vec![true; reads.len()];
        let can_begin = |start: usize, is_stuck: &[bool]| {
            is_stuck[start] && reads[start].iter().all(|read| !is_stuck[read.sibling])
        };
        while let Some(start) = (0..reads.len()).find(|&start| can_begin(start, &is_stuck)) {
            is_stuck[start] = false;
        }

        let labels: Vec<_> = reads
            .iter()
            .flatten()
            .filter(|read| is_stuck[read.sibling])
            .map(|read| self.label(read.span, "this makes its start wait"))
            .collect();
        if !labels.is_empty() {
            let message = "effect cycle: these starts wait for each other's variables";
            let help = "compute the shared value in a `let`, and pass it to each effect";
            self.report(message.to_owned(), labels, help);
        }
    }
}

impl Candidates<'_> {
    /// Advice for `name`, which is not among them.
    fn help_for(self, name: &str) -> String {
        match nearest(name, self.names) {
            Some(meant) => format!("did you mean `{meant}`?"),
            None => self.advice,
        }
    }
}
