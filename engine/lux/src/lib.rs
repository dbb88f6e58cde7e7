//! The language of Lux 3.0. `docs/lux.md` says what differs.
//!
//! | Step | Module | Result |
//! |---|---|---|
//! | Find the scripts that a command line selects | [`discovery`], [`rerun`] | their paths |
//! | Parse each file, once for all who include it | `syntax`, `files` | statements and directives |
//! | Follow a script's directives on this host | `script`, [`settings`] | a script, or a refusal |
//! | Interpret the script | `run`, `variables`, `pattern` | a verdict, and [`facts`] about it |
//! | Report in Lux's own form | [`logs`] | console lines, and the files in `lux_logs` |
//!
//! [`LuxSuite`] ties the steps together, and [`Lux`] is the entry in the list of formats. The modes
//! that print and run nothing are in [`listing`].

mod bytes;
pub mod discovery;
mod error;
pub mod facts;
mod files;
mod format;
pub mod listing;
pub mod logs;
mod pattern;
pub mod rerun;
mod run;
mod script;
pub mod settings;
mod suite;
mod syntax;
mod variables;

pub use error::{EmptySubset, LoadError};
pub use format::Lux;
pub use pattern::{Captures, Pattern, PatternError};
pub use script::DocLine;
pub use suite::{LuxRequest, LuxSuite, ScriptCase};
