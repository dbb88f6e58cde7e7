//! The named warnings that can be seen without running a test.

use std::collections::{BTreeMap, HashMap};

use relux_engine::manifest::Lint;
use relux_engine::{Admission, Env, lint_diagnostic};
use relux_model::diagnostic::{Diagnostic, Label, Severity};

use super::base_env::BaseEnv;
use crate::check::{Analysis, OpenName, OpenNames};
use crate::program::DefId;
use crate::run::{EMPTY_PATTERN_CURE, SuiteContext, empty_pattern_problem};
use crate::syntax::ast::DefinitionKind;

/// The variables that a shell sets by itself.
const SET_BY_SHELLS: [&str; 14] = [
    "BASHPID",
    "BASH_REMATCH",
    "BASH_VERSION",
    "EUID",
    "HOSTNAME",
    "LINENO",
    "OLDPWD",
    "PIPESTATUS",
    "PPID",
    "PWD",
    "RANDOM",
    "REPLY",
    "SECONDS",
    "UID",
];

/// The most places that one warning marks.
const MAX_LABELS: usize = 5;

/// The search for traps in the tests of a suite.
pub(super) struct TrapFinder<'a> {
    context: &'a SuiteContext,
    analysis: &'a Analysis,
    /// The tests of each module and name.
    namesakes: HashMap<(usize, &'a str), Vec<DefId>>,
    /// What has been found, by its cause and message.
    found: BTreeMap<(String, String), FoundTrap>,
}

/// A trap, and the number of tests that reach it.
struct FoundTrap {
    diagnostic: Diagnostic,
    tests: usize,
}

impl<'a> TrapFinder<'a> {
    /// A search that has found nothing yet.
    pub fn new(context: &'a SuiteContext, analysis: &'a Analysis) -> Self {
        let mut namesakes: HashMap<_, Vec<DefId>> = HashMap::new();
        for (module, content) in context.program.modules.iter().enumerate() {
            for (index, definition) in content.definitions.iter().enumerate() {
                if matches!(definition.kind, DefinitionKind::Test(_)) {
                    let key = (module, definition.name.text.as_str());
                    let id = DefId { module, index };
                    namesakes.entry(key).or_default().push(id);
                }
            }
        }
        Self {
            context,
            analysis,
            namesakes,
            found: BTreeMap::new(),
        }
    }

    /// Looks at one test, and returns its admission, which a denied trap makes invalid.
    pub fn review(&mut self, test: DefId, base: &BaseEnv, admission: Admission) -> Admission {
        let mut traps = base.traps.clone();
        traps.extend(self.duplicate_name(test));
        // A test is often skipped just because a name is unset.
        if matches!(admission, Admission::Run(_)) {
            traps.extend(self.unset_names(test, &base.env));
        }

        let is_denied = |trap: &&Diagnostic| trap.severity == Severity::Error;
        let denied = traps.iter().find(is_denied).cloned();
        for diagnostic in traps {
            let key = (diagnostic.cause.clone(), diagnostic.message.clone());
            let new = FoundTrap {
                diagnostic,
                tests: 0,
            };
            self.found.entry(key).or_insert(new).tests += 1;
        }

        match (admission, denied) {
            (Admission::Run(_), Some(error)) => Admission::Invalid(error),
            (admission, _) => admission,
        }
    }

    /// Each trap once, with the number of tests that reach it.
    pub fn into_diagnostics(self) -> Vec<Diagnostic> {
        let mut diagnostics = Vec::new();
        for mut trap in self.found.into_values() {
            let message = &mut trap.diagnostic.message;
            if trap.tests > 1 && Lint::named_in(message) != Some(Lint::DuplicateTest) {
                message.push_str(&format!(" (in {} tests)", trap.tests));
            }
            diagnostics.push(trap.diagnostic);
        }
        diagnostics
    }

    fn duplicate_name(&self, test: DefId) -> Option<Diagnostic> {
        let program = &self.context.program;
        let name = program.name(test);
        let all = self.namesakes.get(&(test.module, name))?;
        if all.len() < 2 {
            return None;
        }

        let label = |&id: &DefId| program.label(id, program.definition(id).name.span, "");
        let labels = all.iter().take(MAX_LABELS).map(label).collect();
        let problem = format!("{} tests of this file are named `{name}`", all.len());
        let cure = "rename all but one, so that results and filters can tell them apart";
        self.diagnostic(Lint::DuplicateTest, &problem, labels, cure)
    }

    /// The traps, in all that `test` reaches, that come of names which nothing sets.
    fn unset_names(&self, test: DefId, env: &Env) -> Vec<Diagnostic> {
        let program = &self.context.program;
        let reached = self.analysis.reach([test]);
        let is_in_overlay = |name: &str| {
            let starts = reached.iter().flat_map(|&id| program.starts(id));
            let mut entries = starts.flat_map(|start| &start.overlay);
            entries.any(|entry| entry.key.text == name)
        };
        let is_unset = |open: &OpenName| {
            let name = open.name.as_str();
            env.get(name).is_none() && !name.starts_with("__RELUX") && !is_in_overlay(name)
        };
        let is_of_shell = |name: &str| {
            let sets_it = |&id: &DefId| self.open_names(id).set_in_shell.contains(name);
            SET_BY_SHELLS.contains(&name) || reached.iter().any(sets_it)
        };

        let mut traps = Vec::new();
        for &id in &reached {
            for pattern in &self.open_names(id).patterns {
                if let Some(first) = pattern.first()
                    && pattern.iter().all(is_unset)
                {
                    traps.extend(self.empty_pattern(id, first));
                }
            }

            let mut emptied: BTreeMap<&str, Vec<Label>> = BTreeMap::new();
            for open in &self.open_names(id).sent {
                if is_unset(open) && is_of_shell(&open.name) {
                    let label = program.label(id, open.span, "this is sent as nothing");
                    emptied.entry(open.name.as_str()).or_default().push(label);
                }
            }
            for (name, labels) in emptied {
                traps.extend(self.shell_variable(name, labels));
            }
        }
        traps
    }

    fn open_names(&self, id: DefId) -> &'a OpenNames {
        &self.analysis.facts(id).body.open_names
    }

    fn empty_pattern(&self, id: DefId, open: &OpenName) -> Option<Diagnostic> {
        let program = &self.context.program;
        let problem = empty_pattern_problem(program.module(id).source.slice(open.span));
        let labels = vec![program.label(id, open.span, "nothing sets this")];
        self.diagnostic(Lint::EmptyPattern, &problem, labels, EMPTY_PATTERN_CURE)
    }

    fn shell_variable(&self, name: &str, mut labels: Vec<Label>) -> Option<Diagnostic> {
        let problem = format!(
            "`${{{name}}}` is emptied before the shell sees it: `{name}` is set in the shell, and \
             not in the test"
        );
        let problem = Lint::with_count(&problem, labels.len());
        labels.truncate(MAX_LABELS);
        let cure = format!("write `${name}` or `$${{{name}}}` to leave it to the shell");
        self.diagnostic(Lint::ShellVariable, &problem, labels, &cure)
    }

    fn diagnostic(
        &self,
        lint: Lint,
        problem: &str,
        labels: Vec<Label>,
        cure: &str,
    ) -> Option<Diagnostic> {
        lint_diagnostic(&self.context.manifest.lints, lint, problem, labels, cure)
    }
}
