//! Static checks. They apply only to what a test reaches, so an unused definition may be wrong.
//!
//! Each definition is inspected once, alone (`body`, `owner`). Cycles and unmet `expect`s are found over the graph of
//! all of them (`graph`). A test's admission is then put together from the facts of those that it reaches (`admit`).

mod admit;
mod body;
mod graph;
mod owner;

use std::collections::{BTreeSet, HashMap, HashSet};

use relux_engine::Span;
use relux_model::diagnostic::Diagnostic;

pub(crate) use admit::Admitter;
pub(crate) use owner::awaited_siblings;

use crate::program::{DefId, Program};

/// What one definition holds, whoever reaches it.
#[derive(Debug, Default)]
pub(crate) struct Facts {
    body: Findings,
    markers: Findings,
    /// The `expect`s, of the effects below it, that neither it nor those between supply.
    requirements: BTreeSet<graph::Need>,
}

#[derive(Debug, Default)]
struct Findings {
    errors: Vec<Diagnostic>,
    /// Each call and start.
    uses: Vec<(DefId, Span)>,
    /// The names that it may read from the environment.
    env_names: BTreeSet<String>,
    /// The names that its commands leave for the shell to expand, as in `$HOME`.
    shell_names: BTreeSet<String>,
}

/// The facts of everything that some tests reach.
#[derive(Debug, Default)]
pub(crate) struct Checked(HashMap<DefId, Facts>);

impl Checked {
    pub fn new(program: &Program, tests: &[DefId]) -> Self {
        Self(graph::inspect_all(program, tests))
    }

    /// `roots` and all that their bodies use, in a fixed order. It does not look inside those that `is_closed` picks.
    fn reach(
        &self,
        roots: impl IntoIterator<Item = DefId>,
        is_closed: impl Fn(DefId) -> bool,
    ) -> Vec<DefId> {
        let mut seen = HashSet::new();
        let mut reached: Vec<DefId> = roots.into_iter().filter(|&id| seen.insert(id)).collect();
        let mut next = 0;
        while let Some(&id) = reached.get(next) {
            if !is_closed(id) {
                reached.extend(
                    self.0[&id]
                        .body
                        .uses
                        .iter()
                        .map(|(used, _)| *used)
                        .filter(|&used| seen.insert(used)),
                );
            }
            next += 1;
        }
        reached
    }

    /// The functions that the markers of `id` call, directly or not.
    fn marker_reach(&self, id: DefId) -> Vec<DefId> {
        self.reach(
            self.0[&id].markers.uses.iter().map(|(used, _)| *used),
            |_| false,
        )
    }

    pub fn shell_names(&self) -> BTreeSet<&str> {
        self.0
            .values()
            .flat_map(|facts| &facts.body.shell_names)
            .map(String::as_str)
            .collect()
    }

    /// The effects among `roots` and all that they reach.
    pub fn effects(
        &self,
        program: &Program,
        roots: impl IntoIterator<Item = DefId>,
    ) -> BTreeSet<DefId> {
        self.reach(roots, |_| false)
            .into_iter()
            .filter(|&id| program.is_effect(id))
            .collect()
    }

    /// The environment variables that `tests` name.
    pub fn env_names(&self, tests: impl IntoIterator<Item = DefId>) -> BTreeSet<&str> {
        let mut names = BTreeSet::new();
        for id in self.reach(tests, |_| false) {
            let bodies = self
                .marker_reach(id)
                .into_iter()
                .chain([id])
                .map(|id| &self.0[&id].body);
            names.extend(
                bodies
                    .chain([&self.0[&id].markers])
                    .flat_map(|found| &found.env_names)
                    .map(String::as_str),
            );
        }
        names
    }
}
