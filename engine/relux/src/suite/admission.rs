//! Whether a test runs, is skipped or is invalid, in one environment.

use std::collections::HashMap;

use relux_engine::{Admission, Env, Retry, Span, warning};
use relux_model::diagnostic::{Diagnostic, Label, Severity};

use super::dialects::DialectJudge;
use super::findings::SuiteFindings;
use crate::check::Analysis;
use crate::dialect::Meanings;
use crate::program::DefId;
use crate::run::{self, SuiteContext};
use crate::syntax::ast::MarkerKind;

/// What one definition's markers came to.
#[derive(Default)]
struct Decision {
    /// The first marker that skips the tests which reach the definition.
    skip: Option<Label>,
    is_flaky: bool,
    errors: Vec<Diagnostic>,
}

/// The judge of the tests that share one base environment. It decides a definition's markers once
/// for all of them.
pub(super) struct Admitter<'a> {
    context: &'a SuiteContext,
    analysis: &'a Analysis,
    dialects: &'a DialectJudge<'a>,
    env: Env,
    decisions: HashMap<DefId, Decision>,
}

impl<'a> Admitter<'a> {
    /// An admitter for the tests whose markers see `env`.
    pub fn new(
        context: &'a SuiteContext,
        analysis: &'a Analysis,
        dialects: &'a DialectJudge<'a>,
        env: Env,
    ) -> Self {
        Self {
            context,
            analysis,
            dialects,
            env,
            decisions: HashMap::new(),
        }
    }

    /// Decides what becomes of a test, and adds every error that it reaches to `findings`.
    /// `retries` is what a rule says, if any does.
    pub fn admit(
        &mut self,
        test: DefId,
        retries: Option<u32>,
        findings: &mut SuiteFindings,
    ) -> Admission {
        for id in self.analysis.reach([test]) {
            if !self.decisions.contains_key(&id) {
                self.decisions.insert(id, self.decide(id));
            }
        }
        let reached = self
            .analysis
            .reach_stopping_at([test], |id| self.hides_errors(id));

        for &id in reached.iter().filter(|&&id| !self.hides_errors(id)) {
            let latent = &self.analysis.facts(id).body.latent_errors;
            findings.latent_errors.extend_from_slice(latent);
        }

        let mut errors = self.errors(test, &reached, |id| self.hides_errors(id));
        if errors.is_empty() {
            match self.judge_hiding_skip(test, &reached) {
                Some(error) if error.severity == Severity::Error => errors.push(error),
                warning => findings.diagnostics.extend(warning),
            }
        }
        if let Some(first) = errors.first().cloned() {
            findings.diagnostics.append(&mut errors);
            return Admission::Invalid(first);
        }

        let decisions = || reached.iter().map(|id| &self.decisions[id]);
        if let Some(marker) = decisions().find_map(|decision| decision.skip.clone()) {
            let program = &self.context.program;
            let module = &program.module(test).name;
            let message = format!("test `{}` in `{module}` skipped", program.name(test));
            return Admission::Skip(warning(message, vec![marker], None));
        }

        let flaky = &self.context.manifest.flaky;
        let is_flaky = decisions().any(|decision| decision.is_flaky);
        let by_markers = if is_flaky { flaky.max_retries } else { 0 };
        Admission::Run(Retry {
            times: retries.unwrap_or(by_markers),
            multiplier: flaky.timeout_multiplier,
        })
    }

    /// Whether the errors in and below a definition do not count, as in 0.4 when it is skipped.
    fn hides_errors(&self, id: DefId) -> bool {
        let dialect = self.context.program.module(id).dialect;
        self.decisions[&id].skip.is_some() && dialect.follows_04()
    }

    /// What is to be said about a skip that alone keeps a test from being invalid, if the dialect
    /// that lets it do so is in doubt.
    fn judge_hiding_skip(&self, test: DefId, reached: &[DefId]) -> Option<Diagnostic> {
        let hider = reached.iter().copied().find(|&id| self.hides_errors(id))?;
        let hidden = self.errors(test, &self.analysis.reach([test]), |_| false);
        let first = hidden.first()?;

        let marker = &self.decisions[&hider].skip.as_ref()?.location;
        let meanings = Meanings::new(Span::new(marker.start, marker.end), |dialect| {
            if dialect.follows_04() {
                "hides an error"
            } else {
                "leaves the test invalid"
            }
        });
        let mut diagnostic = self.dialects.judge(hider, &meanings)?;
        if let Some(culprit) = first.labels.first() {
            diagnostic.labels.push(Label {
                location: culprit.location.clone(),
                text: first.message.clone(),
            });
        }
        Some(diagnostic)
    }

    /// The errors that make a test invalid, given the definitions that it has `reached`. Those in
    /// the body of a definition that `is_hidden` picks do not count.
    fn errors(
        &self,
        test: DefId,
        reached: &[DefId],
        is_hidden: impl Fn(DefId) -> bool,
    ) -> Vec<Diagnostic> {
        let program = &self.context.program;
        let mut errors = Vec::new();
        for &id in reached {
            errors.extend_from_slice(&program.module(id).import_errors);
            errors.extend_from_slice(&self.decisions[&id].errors);
            if !is_hidden(id) {
                errors.extend_from_slice(&self.analysis.facts(id).body.errors);
            }
        }

        let counts = |id| reached.contains(&id) && !is_hidden(id);
        for expectation in &self.analysis.facts(test).unsupplied {
            let is_in_env = self.env.get(&expectation.name(program).text).is_some();
            if !is_in_env && counts(expectation.starter) && counts(expectation.effect) {
                errors.push(expectation.unmet(program));
            }
        }
        errors
    }

    /// Evaluates the markers of one definition, unless the code that they would run has errors.
    fn decide(&self, id: DefId) -> Decision {
        let program = &self.context.program;
        let mut decision = Decision {
            errors: self.static_marker_errors(id),
            ..Decision::default()
        };
        // A marker may call what a failed import would have brought. The import's own error covers
        // that.
        if !decision.errors.is_empty() || !program.module(id).import_errors.is_empty() {
            return decision;
        }

        for marker in &program.definition(id).markers {
            let answer = match run::decide_marker(self.context, id, marker, &self.env) {
                Ok(answer) => answer,
                Err(error) => {
                    decision.errors.push(*error);
                    continue;
                }
            };
            let skips = match marker.kind {
                MarkerKind::Skip => answer.holds,
                MarkerKind::Run => !answer.holds,
                MarkerKind::Flaky => {
                    decision.is_flaky |= answer.holds;
                    continue;
                }
            };
            if skips && decision.skip.is_none() {
                decision.skip = Some(program.label(id, marker.span, answer.reason));
            }
        }
        decision
    }

    /// The checker's errors in the markers of `id`, and in the functions that they call.
    fn static_marker_errors(&self, id: DefId) -> Vec<Diagnostic> {
        let mut errors = self.analysis.facts(id).markers.errors.clone();
        for called in self.analysis.marker_reach(id) {
            errors.extend_from_slice(&self.context.program.module(called).import_errors);
            errors.extend_from_slice(&self.analysis.facts(called).body.errors);
        }
        errors
    }
}
