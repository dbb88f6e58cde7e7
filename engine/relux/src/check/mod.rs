//! Static checks. They apply only to what a test reaches, so an unused definition may be wrong.
//!
//! Each definition is checked once, alone (`body`, `calls`, `owner`). That walk also notes what the
//! dialect decides (`meanings`), code that has no effect (`ignored`), names that may be unset
//! (`traps`), and constants that built-ins will refuse (`arguments`).
//!
//! Cycles and unmet `expect`s are found over the graph of all
//! definitions (`graph`). The result is an [`Analysis`], from which the suite puts together each
//! test's admission.

mod arguments;
mod body;
mod calls;
mod graph;
mod ignored;
mod meanings;
mod owner;
mod traps;

use std::collections::{BTreeSet, HashMap, HashSet};

use relux_engine::Span;
use relux_model::diagnostic::{Diagnostic, Severity};

use crate::dialect::Meanings;
use crate::program::{DefId, Program};
use crate::syntax::ast::MarkerKind;
use arguments::{Argument, Demand};
use graph::Expectation;
pub(crate) use traps::{OpenName, OpenNames};

/// All that the checker found in one definition. It is the same whichever test reaches it.
#[derive(Debug, Default)]
pub(crate) struct Facts {
    /// The findings in its body.
    pub body: Findings,
    /// The findings in the conditions of its markers.
    pub markers: Findings,
    /// The `expect`s, of the effects below it, that neither it nor those between supply.
    pub unsupplied: BTreeSet<Expectation>,
}

/// What the checker found in one piece of code.
#[derive(Debug, Default)]
pub(crate) struct Findings {
    /// Its errors, which make a test invalid.
    pub errors: Vec<Diagnostic>,
    /// The mistakes that let a test start, and fail it when it gets to them.
    pub latent_errors: Vec<Diagnostic>,
    /// The references that are traps if their names are unset.
    pub open_names: OpenNames,
    /// Its warnings.
    warnings: Vec<Diagnostic>,
    /// The parts of it that do not mean the same in every dialect.
    meanings: Vec<Meanings>,
    /// The known values that it passes to the suite's functions.
    arguments: Vec<Argument>,
    /// What built-ins ask of its parameters.
    demands: Vec<Demand>,
    /// Each of its calls and starts.
    uses: Vec<Use>,
    /// The names that it may read from the environment.
    env_names: BTreeSet<String>,
    /// The names that its commands leave for the shell to expand, as in `$HOME`.
    shell_names: BTreeSet<String>,
}

impl Findings {
    /// The definitions that the code calls or starts directly.
    fn used(&self) -> impl Iterator<Item = DefId> {
        self.uses.iter().map(|used| used.target)
    }
}

/// A call of a function, or a start of an effect.
#[derive(Debug, Clone, Copy)]
struct Use {
    target: DefId,
    span: Span,
}

/// The facts of every definition that some tests reach.
#[derive(Debug, Default)]
pub(crate) struct Analysis(HashMap<DefId, Facts>);

impl Analysis {
    /// Checks `tests` and all that they reach.
    pub fn new(program: &Program, tests: &[DefId]) -> Self {
        Self(graph::check_all(program, tests))
    }

    /// Adds what `judge` has to say about each piece of code whose meaning depends on the dialect.
    pub fn judge_meanings(&mut self, judge: impl Fn(DefId, &Meanings) -> Option<Diagnostic>) {
        for (&id, facts) in &mut self.0 {
            for found in [&mut facts.body, &mut facts.markers] {
                for meanings in &found.meanings {
                    match judge(id, meanings) {
                        Some(error) if error.severity == Severity::Error => {
                            found.errors.push(error)
                        }
                        Some(warning) => found.warnings.push(warning),
                        None => {}
                    }
                }
            }
        }
    }

    /// The warnings about all that the tests reach, in no order.
    pub fn warnings(&self) -> impl Iterator<Item = &Diagnostic> {
        let all = self.0.values();
        all.flat_map(|facts| facts.body.warnings.iter().chain(&facts.markers.warnings))
    }

    /// The facts of a definition, which one of the tests must reach.
    pub fn facts(&self, id: DefId) -> &Facts {
        &self.0[&id]
    }

    /// `roots` and all that their bodies use, directly or not, in a fixed order.
    pub fn reach(&self, roots: impl IntoIterator<Item = DefId>) -> Vec<DefId> {
        self.reach_stopping_at(roots, |_| false)
    }

    /// As [`Self::reach`], but it does not look inside the definitions that `is_closed` picks.
    pub fn reach_stopping_at(
        &self,
        roots: impl IntoIterator<Item = DefId>,
        is_closed: impl Fn(DefId) -> bool,
    ) -> Vec<DefId> {
        let mut seen = HashSet::new();
        let mut reached = Vec::new();
        for root in roots {
            if seen.insert(root) {
                reached.push(root);
            }
        }

        let mut next = 0;
        while let Some(&id) = reached.get(next) {
            next += 1;
            if is_closed(id) {
                continue;
            }
            for used in self.facts(id).body.used() {
                if seen.insert(used) {
                    reached.push(used);
                }
            }
        }
        reached
    }

    /// The functions that the markers of `id` call, directly or not.
    pub fn marker_reach(&self, id: DefId) -> Vec<DefId> {
        self.reach(self.facts(id).markers.used())
    }

    /// The effects among `roots` and all that they reach.
    pub fn effects(
        &self,
        program: &Program,
        roots: impl IntoIterator<Item = DefId>,
    ) -> BTreeSet<DefId> {
        self.reach(roots)
            .into_iter()
            .filter(|&id| program.is_effect(id))
            .collect()
    }

    /// The variables that any command leaves for the shell to expand.
    pub fn shell_names(&self) -> BTreeSet<&str> {
        self.0
            .values()
            .flat_map(|facts| &facts.body.shell_names)
            .map(String::as_str)
            .collect()
    }

    /// The environment variables that `roots`, or anything that they reach, may read.
    pub fn env_names(&self, roots: impl IntoIterator<Item = DefId>) -> BTreeSet<&str> {
        let mut names = BTreeSet::new();
        for id in self.reach(roots) {
            let facts = self.facts(id);
            names.extend(&facts.body.env_names);
            names.extend(&facts.markers.env_names);
            for called in self.marker_reach(id) {
                names.extend(&self.facts(called).body.env_names);
            }
        }
        names.into_iter().map(String::as_str).collect()
    }

    /// The markers that may skip a test, worded so that equal texts mean the same.
    pub fn conditions(&self, program: &Program, test: DefId) -> BTreeSet<String> {
        let mut all = BTreeSet::new();
        for id in self.reach([test]) {
            let module = program.module(id);
            for marker in &program.definition(id).markers {
                if marker.kind == MarkerKind::Flaky {
                    continue;
                }
                let line = module.source.slice(marker.span);
                let text = line.trim_start_matches(['#', ' ', '\t']);

                // What a function's name or a `${…}` means depends on the module.
                let calls_functions = !self.facts(id).markers.uses.is_empty();
                if calls_functions || text.contains("${") {
                    all.insert(format!("{text} (in {})", module.name));
                } else {
                    all.insert(text.to_owned());
                }
            }
        }
        all
    }
}
