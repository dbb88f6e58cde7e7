//! The Relux language, in every dialect from 0.4 to 0.8. `docs/language.md` is its reference.
//!
//! | Stage | Module | Result |
//! |---|---|---|
//! | Parse one file, past its errors | [`syntax`] | a tree, and evidence of its dialect |
//! | Find files, follow imports, settle dialects | `load` | a `Program` whose names resolve |
//! | Check what each test reaches, and decide its markers | `check` | an admission for each test |
//! | Interpret a test on the terminal layer | `run` | a verdict |
//!
//! [`ReluxSuite`] ties them together.

mod builtin;
mod check;
mod dialect;
mod load;
mod program;
mod run;
mod suite;
pub mod syntax;

pub use load::discover::{Discovery, discover, file_of, reported_path};
pub use suite::{Filter, LoadError, Rejected, ReluxSuite, Request};

use relux_protocol::diagnostic::{Diagnostic, Label, Severity};

/// An error whose cause stays the same for as long as its message and line do.
fn error(message: String, labels: Vec<Label>, help: Option<String>) -> Diagnostic {
    let place = labels.first().map(|label| format!("{}:{}", label.location.file, label.location.line));
    let cause = relux_engine::mnemonic(&format!("{} {message}", place.unwrap_or_default()));
    Diagnostic { severity: Severity::Error, cause, message, labels, help }
}

/// A warning that is about no place in a source file.
fn remark(message: String) -> Diagnostic {
    warning(message, Vec::new(), None)
}

fn warning(message: String, labels: Vec<Label>, help: Option<String>) -> Diagnostic {
    Diagnostic { severity: Severity::Warning, ..error(message, labels, help) }
}
