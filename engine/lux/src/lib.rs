//! The language of Lux 3.0. `docs/lux.md` says what differs.
//!
//! | Stage | Module | Result |
//! |---|---|---|
//! | Parse a file, once for all the scripts that include it | `syntax`, `files` | its statements and directives |
//! | Follow a script's directives, with this host's variables | `script`, `settings` | its macros and settings, or why it is skipped |
//! | Interpret it on the terminal layer | `run`, `variables`, `pattern` | a verdict, and the same in Lux's words |
//!
//! [`LuxSuite`] ties them together.

mod bytes;
pub mod facts;
mod files;
mod format;
mod listing;
pub mod logs;
mod pattern;
mod run;
mod script;
pub mod settings;
mod suite;
mod syntax;
mod variables;

pub use format::Lux;
pub use listing::find_scripts;
pub use pattern::Pattern;
pub use suite::{Case, LuxSuite, Request};
