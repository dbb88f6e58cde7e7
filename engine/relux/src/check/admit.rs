//! Whether a test runs, is skipped or is invalid, in one environment.

use std::collections::{BTreeSet, HashMap};

use relux_engine::{Admission, Env, Retry};
use relux_model::diagnostic::{Diagnostic, Label};

use super::Checked;
use crate::program::{DefId, Program};
use crate::run::{self, Context};
use crate::syntax::ast::MarkerKind;

/// What one definition's markers came to.
#[derive(Default)]
struct Decision {
    skip: Option<Label>,
    flaky: bool,
    errors: Vec<Diagnostic>,
}

/// Admits the tests that share one base environment. A definition's markers are decided once for all of them.
pub(crate) struct Admitter<'a> {
    context: &'a Context,
    checked: &'a Checked,
    env: Env,
    decisions: HashMap<DefId, Decision>,
}

impl<'a> Admitter<'a> {
    pub fn new(context: &'a Context, checked: &'a Checked, env: Env) -> Self {
        Self {
            context,
            checked,
            env,
            decisions: HashMap::new(),
        }
    }

    /// Adds every error that the test reaches to `all_errors`. `retries` is what a rule says, if any does.
    pub fn admit(
        &mut self,
        test: DefId,
        retries: Option<u32>,
        all_errors: &mut Vec<Diagnostic>,
    ) -> Admission {
        let program = &self.context.program;
        for id in self.checked.reach([test], |_| false) {
            if !self.decisions.contains_key(&id) {
                self.decisions.insert(id, self.decide(id));
            }
        }
        let hides_errors =
            |id| self.decisions[&id].skip.is_some() && program.module(id).dialect.follows_04();
        let reached = self.checked.reach([test], hides_errors);

        let mut errors = Vec::new();
        for &id in &reached {
            errors.extend(
                program
                    .module(id)
                    .import_errors
                    .iter()
                    .chain(&self.decisions[&id].errors)
                    .cloned(),
            );
            if !hides_errors(id) {
                errors.extend(self.checked.0[&id].body.errors.iter().cloned());
            }
        }
        for need in &self.checked.0[&test].requirements {
            let in_env = |name: &str| self.env.get(name).is_some();
            let counts = [need.starter, need.effect]
                .into_iter()
                .all(|id| reached.contains(&id) && !hides_errors(id));
            if counts && !need.name(program).is_some_and(|name| in_env(&name.text)) {
                errors.extend(need.unmet(program));
            }
        }
        if let Some(first) = errors.first().cloned() {
            all_errors.append(&mut errors);
            return Admission::Invalid(first);
        }

        if let Some(marker) = reached
            .iter()
            .find_map(|id| self.decisions[id].skip.clone())
        {
            let (name, module) = (
                &program.definition(test).name.text,
                &program.module(test).name,
            );
            return Admission::Skip(crate::warning(
                format!("test `{name}` in `{module}` skipped"),
                vec![marker],
                None,
            ));
        }
        let flaky = &self.context.manifest.flaky;
        let times = if reached.iter().any(|id| self.decisions[id].flaky) {
            flaky.max_retries
        } else {
            0
        };
        Admission::Run(Retry {
            times: retries.unwrap_or(times),
            multiplier: flaky.timeout_multiplier,
        })
    }

    fn decide(&self, id: DefId) -> Decision {
        let program = &self.context.program;
        let mut decision = Decision {
            errors: self.checked.0[&id].markers.errors.clone(),
            ..Decision::default()
        };
        for called in self.checked.marker_reach(id) {
            let errors = program
                .module(called)
                .import_errors
                .iter()
                .chain(&self.checked.0[&called].body.errors);
            decision.errors.extend(errors.cloned());
        }
        // A marker may call what a failed import would have brought. The import's own error covers that.
        if !decision.errors.is_empty() || !program.module(id).import_errors.is_empty() {
            return decision;
        }
        let source = &program.module(id).source;
        for marker in &program.definition(id).markers {
            match (
                run::decide_marker(self.context, id, marker, &self.env),
                marker.kind,
            ) {
                (Err(error), _) => decision.errors.push(*error),
                (Ok((holds, _)), MarkerKind::Flaky) => decision.flaky |= holds,
                (Ok((true, why)), MarkerKind::Skip) | (Ok((false, why)), MarkerKind::Run) => {
                    decision
                        .skip
                        .get_or_insert_with(|| source.label(marker.span, why));
                }
                (Ok(_), _) => {}
            }
        }
        decision
    }
}

impl Checked {
    /// The markers that may skip a test, worded so that equal texts mean the same.
    pub fn conditions(&self, program: &Program, test: DefId) -> BTreeSet<String> {
        let mut all = BTreeSet::new();
        for id in self.reach([test], |_| false) {
            let module = program.module(id);
            for marker in program
                .definition(id)
                .markers
                .iter()
                .filter(|marker| marker.kind != MarkerKind::Flaky)
            {
                let text = module
                    .source
                    .slice(marker.span)
                    .trim_start_matches(['#', ' ', '\t']);
                let means_the_same_anywhere =
                    self.0[&id].markers.uses.is_empty() && !text.contains("${");
                all.insert(if means_the_same_anywhere {
                    text.to_owned()
                } else {
                    format!("{text} (in {})", module.name)
                });
            }
        }
        all
    }
}
