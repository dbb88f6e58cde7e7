//! The Relux language, in every dialect from 0.4 to 0.8. `docs/language.md` is its reference.
//!
//! | Step | Module | Result |
//! |---|---|---|
//! | Parse one file, past its errors | [`syntax`] | a tree, and evidence of its dialect |
//! | Find files, follow imports, settle dialects | `load` | a `Program` whose names resolve |
//! | Check what each test reaches | `check` | the errors and uses of each definition |
//! | Decide each test's markers, and plan it | `suite` | an admission for each test |
//! | Interpret a test on the terminal layer | `run` | a verdict |
//!
//! [`ReluxSuite`] ties them together, and [`Relux`] is its entry in the list of formats.

mod builtin;
mod check;
mod dialect;
mod format;
mod load;
mod program;
mod run;
mod suite;
pub mod syntax;

pub use format::Relux;
pub use suite::{EffectRuleError, LoadError, ReluxSuite};
