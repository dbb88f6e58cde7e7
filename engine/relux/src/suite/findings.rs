//! The errors and warnings of a whole suite, in the order that they are shown.

use std::collections::BTreeSet;

use relux_model::diagnostic::{Diagnostic, Severity};

use crate::program::Program;

/// What loading a suite has found.
#[derive(Default)]
pub(super) struct SuiteFindings {
    /// The warnings, and the errors that reject a file or make a test invalid.
    pub diagnostics: Vec<Diagnostic>,
    /// The errors that keep no test from starting.
    pub latent_errors: Vec<Diagnostic>,
}

impl SuiteFindings {
    /// Adds `warnings` and the errors of whole modules to what the tests have reached, and puts
    /// all in order.
    pub fn complete(&mut self, program: &Program, warnings: Vec<Diagnostic>) {
        let reported: BTreeSet<_> = self.diagnostics.iter().map(sort_key).collect();
        for module in &program.modules {
            self.diagnostics.extend_from_slice(&module.syntax_errors);
            for error in &module.import_errors {
                if !reported.contains(&sort_key(error)) {
                    self.latent_errors.push(error.clone());
                }
            }
        }
        self.diagnostics.extend(warnings);

        for list in [&mut self.diagnostics, &mut self.latent_errors] {
            list.sort_by_cached_key(sort_key);
            // Several tests may have reached one error.
            list.dedup_by_key(|diagnostic| sort_key(diagnostic));
        }
    }
}

/// A key that puts warnings before errors, each in the order of their places.
fn sort_key(diagnostic: &Diagnostic) -> impl Ord + use<> {
    let is_error = diagnostic.severity == Severity::Error;
    let location = diagnostic.labels.first().map(|label| &label.location);
    let place = location.map(|location| (location.file.clone(), location.start));
    (is_error, place, diagnostic.cause.clone())
}
