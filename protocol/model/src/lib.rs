//! The vocabulary that every part of Relux Fleet shares. It knows no test format and no network.
//!
//! - A [`plan`] says what to run.
//! - A [`verdict`] says how a test ended, and [`event`]s tell a run's consumers what happens.
//! - [`agent`] has what the scheduler and an agent say to each other.
//! - [`status`] says what a whole run comes to.
//! - [`log`] is the record of one test's steps, and [`output`] reads its shells' bytes as text.
//! - An [`attach`] session looks into a test while it runs.

pub mod agent;
pub mod attach;
mod bundle;
pub mod diagnostic;
mod digest;
pub mod event;
mod fault;
pub mod ids;
pub mod log;
pub mod output;
mod path;
pub mod plan;
pub mod running;
pub mod status;
pub mod trace;
pub mod verdict;

pub use bundle::Bundle;
pub use digest::Digest;
pub use fault::{Blame, Fault};
pub use path::{RelPath, RelPathError};
