//! The tests of several languages as one suite, in the order of their files, under one set of rules.

use std::collections::{BTreeMap, BTreeSet};

use std::sync::Arc;

use futures_util::future::LocalBoxFuture;
use relux_model::diagnostic::{Diagnostic, Severity};
use relux_model::plan::{Capabilities, PlannedEffect, PlannedTest, TestIndex};
use relux_model::verdict::Facts;

use crate::manifest::{Limits, Manifest};
use crate::rules::Rules;
use crate::{
    Admission, Attempt, AttemptResult, ClientSuite, EngineError, Listing, Rejected, Runner, Source,
    Stop, Suite, remark,
};

/// Each language's tests, by its name.
pub type Members = Vec<(&'static str, Arc<dyn ClientSuite>)>;

pub struct CompositeSuite {
    members: Members,
    tests: Vec<PlannedTest>,
    /// For each test: its member, and its index there.
    homes: Vec<(usize, TestIndex)>,
    gates: Vec<Vec<TestIndex>>,
    diagnostics: Vec<Diagnostic>,
}

impl CompositeSuite {
    /// With no rules applied: they concern only the scheduler, so an agent needs none.
    pub fn new(members: Members) -> Self {
        let of_member =
            |member: usize| (0..members[member].1.tests().len()).map(move |test| (member, test));
        let planned = |&(member, test): &(usize, TestIndex)| &members[member].1.tests()[test];
        let mut homes = Vec::from_iter((0..members.len()).flat_map(of_member));
        if members.len() > 1 {
            homes.sort_by_key(|home| &planned(home).path);
        }
        let tests = homes.iter().map(planned).cloned().collect();
        let mut diagnostics =
            Vec::from_iter(members.iter().flat_map(|(_, it)| it.diagnostics()).cloned());
        diagnostics.sort_by_key(|it| it.severity == Severity::Error);
        Self {
            members,
            tests,
            homes,
            gates: Vec::new(),
            diagnostics,
        }
    }

    /// `is_whole_suite` says that every test is selected, so that a rule which matches none is a mistake.
    pub fn under_rules(
        mut self,
        manifest: &Manifest,
        is_whole_suite: bool,
    ) -> Result<Self, String> {
        let subjects = Vec::from_iter(
            self.homes
                .iter()
                .map(|&(member, test)| &self.members[member].1.subjects()[test]),
        );
        let (gates, warnings) =
            Rules::new(&manifest.rule)?.apply(&mut self.tests, &subjects, is_whole_suite)?;
        self.diagnostics
            .splice(0..0, BTreeSet::from_iter(warnings).into_iter().map(remark));
        Ok(Self { gates, ..self })
    }

    fn all(&self) -> impl Iterator<Item = &Arc<dyn ClientSuite>> {
        self.members.iter().map(|(_, member)| member)
    }

    fn home(&self, test: TestIndex) -> (&dyn ClientSuite, TestIndex) {
        let (member, index) = self.homes[test];
        (&*self.members[member].1, index)
    }

    /// As [`relux_model::plan::Plan::gates`].
    pub fn gates(&self) -> &[Vec<TestIndex>] {
        &self.gates
    }

    /// Warnings, then errors.
    pub fn diagnostics(&self) -> &[Diagnostic] {
        &self.diagnostics
    }

    pub fn source(&self, file: &str) -> Option<&Source> {
        self.all().find_map(|member| member.source(file))
    }

    pub fn listings(&self) -> Vec<Listing<'_>> {
        self.all().flat_map(|member| member.listings()).collect()
    }

    pub fn rejected(&self) -> Vec<Rejected> {
        self.all().flat_map(|member| member.rejected()).collect()
    }

    /// As [`ClientSuite::selection_warnings`].
    pub fn selection_warnings(&self) -> Vec<String> {
        self.all()
            .flat_map(|member| member.selection_warnings())
            .collect()
    }

    /// What an agent must be able to do, to run these tests under `manifest`.
    pub fn capabilities(&self, manifest: &Manifest) -> Capabilities {
        let mut needed = crate::capabilities::settings_in_use(manifest);
        for (name, member) in &self.members {
            needed.insert(crate::capabilities::of_format(name));
            needed.extend(member.capabilities());
        }
        needed
    }

    pub fn effects(&self) -> Vec<PlannedEffect> {
        self.all()
            .flat_map(|member| member.effects())
            .cloned()
            .collect()
    }

    pub fn env_names(&self) -> BTreeSet<&str> {
        self.all().flat_map(|member| member.env_names()).collect()
    }

    pub fn shell_names(&self) -> BTreeSet<&str> {
        self.all().flat_map(|member| member.shell_names()).collect()
    }

    pub fn files_read(&self) -> BTreeSet<String> {
        self.all()
            .flat_map(|member| member.files_read())
            .cloned()
            .collect()
    }

    /// A JSON object with each member's under its name.
    pub fn load_spec(&self) -> serde_json::Result<String> {
        let each = self
            .members
            .iter()
            .map(|(name, member)| Ok((name, member.load_spec()?)));
        serde_json::to_string(&each.collect::<serde_json::Result<BTreeMap<_, _>>>()?)
    }
}

impl Suite for CompositeSuite {
    fn tests(&self) -> &[PlannedTest] {
        &self.tests
    }

    fn admission(&self, test: TestIndex) -> &Admission {
        let (member, test) = self.home(test);
        member.admission(test)
    }

    fn facts(&self, test: TestIndex) -> Facts {
        let (member, test) = self.home(test);
        member.facts(test)
    }

    /// Only a language that runs by itself has any, so its indices are ours.
    fn inputs(&self, test: TestIndex) -> Vec<TestIndex> {
        let (member, test) = self.home(test);
        member.inputs(test)
    }

    fn secrets(&self) -> BTreeSet<String> {
        self.all().flat_map(|member| member.secrets()).collect()
    }

    fn limits(&self) -> Limits {
        self.all()
            .next()
            .map(|member| member.limits())
            .unwrap_or_default()
    }

    fn runner(self: Arc<Self>) -> Box<dyn Runner> {
        Box::new(Runners {
            runners: self.all().map(|member| member.clone().runner()).collect(),
            suite: self,
        })
    }
}

struct Runners {
    suite: Arc<CompositeSuite>,
    runners: Vec<Box<dyn Runner>>,
}

impl Runner for Runners {
    fn prepare_fixtures<'a>(&'a self, test: TestIndex, stop: &'a Stop) -> LocalBoxFuture<'a, bool> {
        let (member, test) = self.suite.homes[test];
        Box::pin(async move {
            for (_, other) in self
                .runners
                .iter()
                .enumerate()
                .filter(|(at, _)| *at != member)
            {
                other.teardown().await;
            }
            self.runners[member].prepare_fixtures(test, stop).await
        })
    }

    fn run<'a>(
        &'a self,
        test: TestIndex,
        attempt: &'a Attempt,
    ) -> LocalBoxFuture<'a, Result<AttemptResult, EngineError>> {
        let (member, test) = self.suite.homes[test];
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
