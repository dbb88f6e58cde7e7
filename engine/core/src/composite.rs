//! The tests of several formats as one suite, in the order of their files, under one set of rules.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use futures_util::future::LocalBoxFuture;
use relux_model::diagnostic::{Diagnostic, Severity};
use relux_model::plan::{Capabilities, PlannedEffect, PlannedTest, TestIndex};
use relux_model::verdict::Facts;

use crate::manifest::{Limits, Manifest};
use crate::rules::{RuleError, Rules, Subject};
use crate::{
    Admission, Attempt, AttemptResult, ClientSuite, DebugSource, EngineError, Needs, Rejected,
    Runner, Source, Stop, Suite, capabilities, remark,
};

/// The suites to combine, each under the name of its format.
pub type Members = Vec<(&'static str, Arc<dyn ClientSuite>)>;

/// The tests of several formats as one suite.
pub struct CompositeSuite {
    members: Vec<Member>,
    tests: Vec<PlannedTest>,
    /// Where each of `tests` comes from.
    origins: Vec<Origin>,
    gates: Vec<Vec<TestIndex>>,
    diagnostics: Vec<Diagnostic>,
}

/// The tests of one format.
struct Member {
    format: &'static str,
    suite: Arc<dyn ClientSuite>,
}

/// Where a test of the composite suite comes from.
#[derive(Clone, Copy)]
struct Origin {
    /// The position of its member.
    member: usize,
    /// Its index in that member's suite.
    test: TestIndex,
}

impl CompositeSuite {
    /// Combines suites, with no rules applied. Rules concern only the scheduler, so an agent needs
    /// none.
    pub fn new(members: Members) -> Self {
        let members: Vec<Member> = members
            .into_iter()
            .map(|(format, suite)| Member { format, suite })
            .collect();

        let mut origins = Vec::new();
        let mut diagnostics = Vec::new();
        for (member, Member { suite, .. }) in members.iter().enumerate() {
            origins.extend((0..suite.tests().len()).map(|test| Origin { member, test }));
            diagnostics.extend_from_slice(suite.diagnostics());
            diagnostics.extend(suite.latent_errors().iter().map(|error| Diagnostic {
                severity: Severity::Warning,
                ..error.clone()
            }));
        }

        let planned = |origin: &Origin| &members[origin.member].suite.tests()[origin.test];
        if members.len() > 1 {
            origins.sort_by_key(|origin| &planned(origin).path);
        }
        let tests = origins.iter().map(planned).cloned().collect();
        diagnostics.sort_by_key(|diagnostic| diagnostic.severity == Severity::Error);

        Self {
            members,
            tests,
            origins,
            gates: Vec::new(),
            diagnostics,
        }
    }

    /// Applies the manifest's rules. `is_whole_suite` says that every test is selected, so that a
    /// rule which matches none is a mistake.
    pub fn under_rules(
        mut self,
        manifest: &Manifest,
        is_whole_suite: bool,
    ) -> Result<Self, RuleError> {
        let subjects: Vec<&Subject> = self
            .origins
            .iter()
            .map(|origin| &self.members[origin.member].suite.subjects()[origin.test])
            .collect();
        let applied =
            Rules::compile(&manifest.rule)?.apply(&mut self.tests, &subjects, is_whole_suite)?;

        self.gates = applied.gates;
        self.diagnostics
            .splice(0..0, applied.warnings.into_iter().map(remark));
        Ok(self)
    }

    /// Shows the members' [`ClientSuite::latent_errors`] as errors, and not as warnings.
    pub fn with_latent_errors(mut self) -> Self {
        let suites = self.members.iter().map(|member| &member.suite);
        let latent: BTreeSet<(&str, &str)> = suites
            .flat_map(|suite| suite.latent_errors())
            .map(|error| (error.cause.as_str(), error.message.as_str()))
            .collect();
        for diagnostic in &mut self.diagnostics {
            if latent.contains(&(diagnostic.cause.as_str(), diagnostic.message.as_str())) {
                diagnostic.severity = Severity::Error;
            }
        }
        self.diagnostics
            .sort_by_key(|diagnostic| diagnostic.severity == Severity::Error);
        self
    }

    fn suites(&self) -> impl Iterator<Item = &Arc<dyn ClientSuite>> {
        self.members.iter().map(|member| &member.suite)
    }

    /// The suite that a test comes from, and the test's index there.
    fn locate(&self, test: TestIndex) -> (&dyn ClientSuite, TestIndex) {
        let origin = self.origins[test];
        (&*self.members[origin.member].suite, origin.test)
    }

    /// The sets of tests that others wait for, as in [`relux_model::plan::Plan::gates`].
    pub fn gates(&self) -> &[Vec<TestIndex>] {
        &self.gates
    }

    /// The warnings from loading, and then the errors.
    pub fn diagnostics(&self) -> &[Diagnostic] {
        &self.diagnostics
    }

    /// The text that the locations in `file` refer to.
    pub fn source(&self, file: &str) -> Option<&Source> {
        self.suites().find_map(|suite| suite.source(file))
    }

    /// The files that the debugger can show, and pause in.
    pub fn debug_sources(&self) -> Vec<DebugSource<'_>> {
        self.suites()
            .flat_map(|suite| suite.debug_sources())
            .collect()
    }

    /// The files that could not be parsed.
    pub fn rejected(&self) -> Vec<Rejected> {
        self.suites().flat_map(|suite| suite.rejected()).collect()
    }

    /// What an agent must be able to do, to run these tests under `manifest`.
    pub fn capabilities(&self, manifest: &Manifest) -> Capabilities {
        let mut needed = capabilities::settings_in_use(manifest);
        for member in &self.members {
            needed.insert(capabilities::of_format(member.format));
            needed.extend(member.suite.capabilities());
        }
        needed
    }

    /// The effects that the tests start, directly or not.
    pub fn effects(&self) -> Vec<PlannedEffect> {
        self.suites()
            .flat_map(|suite| suite.effects())
            .cloned()
            .collect()
    }

    /// What the tests need of this machine.
    pub fn needs(&self) -> Needs<'_> {
        let mut needs = Needs::default();
        for suite in self.suites() {
            needs.extend(suite.needs());
        }
        needs
    }

    /// All that an agent needs, beside the files, to load the same tests. It is a JSON object with
    /// each member's [`ClientSuite::load_spec`] under the name of its format.
    pub fn load_spec(&self) -> serde_json::Result<String> {
        let mut specs = BTreeMap::new();
        for member in &self.members {
            specs.insert(member.format, member.suite.load_spec()?);
        }
        serde_json::to_string(&specs)
    }
}

impl Suite for CompositeSuite {
    fn tests(&self) -> &[PlannedTest] {
        &self.tests
    }

    fn admission(&self, test: TestIndex) -> &Admission {
        let (suite, test) = self.locate(test);
        suite.admission(test)
    }

    fn facts(&self, test: TestIndex) -> Facts {
        let (suite, test) = self.locate(test);
        suite.facts(test)
    }

    /// Only a format that runs by itself has any, so its indices are ours.
    fn inputs(&self, test: TestIndex) -> Vec<TestIndex> {
        let (suite, test) = self.locate(test);
        suite.inputs(test)
    }

    fn secrets(&self) -> BTreeSet<String> {
        self.suites().flat_map(|suite| suite.secrets()).collect()
    }

    /// Every member has its limits from the same manifest.
    fn limits(&self) -> Limits {
        self.suites()
            .next()
            .map(|suite| suite.limits())
            .unwrap_or_default()
    }

    fn runner(self: Arc<Self>) -> Box<dyn Runner> {
        Box::new(CompositeRunner {
            runners: self.suites().map(|suite| suite.clone().runner()).collect(),
            suite: self,
        })
    }
}

/// A runner that hands each test to the runner of the test's format.
struct CompositeRunner {
    suite: Arc<CompositeSuite>,
    /// One runner for each member, in their order.
    runners: Vec<Box<dyn Runner>>,
}

impl Runner for CompositeRunner {
    fn prepare_fixtures<'a>(&'a self, test: TestIndex, stop: &'a Stop) -> LocalBoxFuture<'a, bool> {
        let Origin { member, test } = self.suite.origins[test];
        Box::pin(async move {
            // No test can use what another format keeps warm.
            for (position, runner) in self.runners.iter().enumerate() {
                if position != member {
                    runner.teardown().await;
                }
            }
            self.runners[member].prepare_fixtures(test, stop).await
        })
    }

    fn run<'a>(
        &'a self,
        test: TestIndex,
        attempt: &'a Attempt,
    ) -> LocalBoxFuture<'a, Result<AttemptResult, EngineError>> {
        let Origin { member, test } = self.suite.origins[test];
        self.runners[member].run(test, attempt)
    }

    fn teardown(&self) -> LocalBoxFuture<'_, ()> {
        Box::pin(async {
            for runner in &self.runners {
                runner.teardown().await;
            }
        })
    }

    fn take_warnings(&self) -> Vec<String> {
        self.runners
            .iter()
            .flat_map(|runner| runner.take_warnings())
            .collect()
    }
}
