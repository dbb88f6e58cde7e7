//! Turns linked scripts into planned tests, and gathers what reading them has to say.

use std::collections::{BTreeMap, BTreeSet};

use relux_engine::{Admission, Retry};
use relux_model::RelPath;
use relux_model::diagnostic::Diagnostic;
use relux_model::plan::{PlannedTest, Requirements, slug};
use relux_model::verdict::Facts;

use super::ScriptCase;
use crate::error::LoadError;
use crate::facts;
use crate::script::{Refusal, RefusalKind, Script};

/// Whether a script runs on this host, and what Lux's reports say of it if it does not.
pub(super) struct Ruling {
    pub admission: Admission,
    pub facts: Facts,
}

impl Ruling {
    pub fn new(case: &ScriptCase, script: &Script, retry: Retry) -> Self {
        match &script.refusal {
            Some(Refusal {
                kind: RefusalKind::Skip,
                chain,
                text,
            }) => {
                let message = format!("script `{}` skipped", case.path);
                let why = relux_engine::warning(message, chain.labels(text), None);
                Self {
                    admission: Admission::Skip(why),
                    facts: facts::of_result(text.clone(), chain.lines(), "skip".to_owned()),
                }
            }
            Some(Refusal {
                kind: RefusalKind::Error,
                chain,
                text,
            }) => {
                let error = relux_engine::error(text.clone(), chain.labels(""), None);
                Self {
                    admission: Admission::Invalid(error),
                    facts: facts::of_result(format!("ERROR {text}"), chain.lines(), text.clone()),
                }
            }
            // A script whose `require` is not met gets its verdict when it is run.
            Some(Refusal {
                kind: RefusalKind::Fail,
                ..
            })
            | None => Self {
                admission: Admission::Run(retry),
                facts: Facts::new(),
            },
        }
    }
}

/// Makes a case's entry in the plan. `conditions` are those of its script.
pub(super) fn planned_test(
    case: &ScriptCase,
    mut conditions: BTreeSet<String>,
) -> Result<PlannedTest, LoadError> {
    for (name, value) in &case.combination {
        conditions.insert(format!("with {name}={value}"));
    }
    let log_dir = RelPath::new(&case.log_dir).map_err(LoadError::LogDir)?;
    Ok(PlannedTest {
        id: format!("{}/{}", case.path, slug(&case.name)),
        name: case.name.clone(),
        path: case.path.clone(),
        position: case.position,
        log_dir,
        requirements: Requirements {
            conditions,
            ..Requirements::default()
        },
        after: Vec::new(),
        priority: 0,
        recorded: None,
        // Another host may have what an include needs, so it is the agent who says so.
        invalid: None,
        waiver: None,
    })
}

/// What orders diagnostics, and makes one of those that many scripts get from the same include.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct DiagnosticKey {
    file_and_offset: Option<(String, usize)>,
    cause: String,
}

/// The warnings and errors of all the scripts, each once.
#[derive(Default)]
pub(super) struct Findings {
    diagnostics: BTreeMap<DiagnosticKey, Diagnostic>,
    /// The variables to which Lux 3.0 would give another value.
    disputed_variables: BTreeSet<String>,
    /// The settings that some script gives, and that no script can change.
    idle_settings: BTreeSet<&'static str>,
}

impl Findings {
    pub fn add_script(&mut self, script: &Script, admission: &Admission) {
        for warning in &script.warnings {
            let labels = warning.chain.labels("");
            self.add(relux_engine::warning(warning.text.clone(), labels, None));
        }
        if let Admission::Invalid(error) = admission {
            self.add(error.clone());
        }
        for name in script.settings.disputed_variables() {
            self.disputed_variables.insert(name.to_owned());
        }
        self.idle_settings
            .extend(script.settings.script.for_the_whole_run());
    }

    fn add(&mut self, diagnostic: Diagnostic) {
        let location = diagnostic.labels.first().map(|label| &label.location);
        let key = DiagnosticKey {
            file_and_offset: location.map(|at| (at.file.clone(), at.start)),
            cause: diagnostic.cause.clone(),
        };
        self.diagnostics.insert(key, diagnostic);
    }

    /// The remarks on variables and settings, and then the rest by file and line.
    pub fn into_diagnostics(self) -> Vec<Diagnostic> {
        let mut all = Vec::new();
        for name in self.disputed_variables {
            all.push(relux_engine::remark(format!(
                "Lux 3.0 would give the variable {name} another value: here a flag beats a script, \
                 and a script beats a configuration file"
            )));
        }
        for name in self.idle_settings {
            all.push(relux_engine::remark(format!(
                "[config {name}] does nothing in a script, since it holds for a whole run; give it \
                 as a flag"
            )));
        }
        all.extend(self.diagnostics.into_values());
        all
    }
}
