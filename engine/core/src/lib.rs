//! What the engines for all input languages share, and what an agent knows of them.
//!
//! An engine loads files into a [`Suite`]: a list of planned tests, each with its [`Admission`]. An agent runs one of
//! them by handing the suite's [`Runner`] an [`Attempt`], which has the test's folders, log, supervisor and stop signal.
//! Its [`DebugServer`] lets visitors look at the test, hold it and debug it, in the same way for every language.

mod attempt;
mod capabilities;
pub mod clock;
mod composite;
mod debug_server;
pub mod discover;
pub mod dotenv;
mod env;
mod error;
mod findings;
mod format;
pub mod launch;
mod load_request;
pub mod manifest;
mod naming;
mod rounds;
pub mod rules;
mod source;
mod stop;
mod suite;
mod test_log;
pub mod text;

pub use attempt::{Attempt, HostContext};
pub use composite::{CompositeSuite, Members};
pub use debug_server::{AttachClient, DebugContext, DebugServer, PatternTester};
pub use env::Env;
pub use error::EngineError;
pub use findings::{error, remark, warning};
pub use format::{Format, Formats, LoadContext};
pub use load_request::{Filter, LoadRequest};
pub use naming::{LogFolders, mnemonic};
pub use rounds::{Round, Rounds, UnplannedKind, UnplannedTest};
pub use source::{Source, Span};
pub use stop::{Stop, scale};
pub use suite::{Admission, AttemptResult, ClientSuite, Listing, Rejected, Retry, Runner, Suite};
pub use test_log::TestLog;

/// Resolves `.` and `..` without asking the file system.
pub fn normalise(path: &std::path::Path) -> std::path::PathBuf {
    let mut normal = std::path::PathBuf::new();
    for component in path.components() {
        match component {
            std::path::Component::ParentDir => drop(normal.pop()),
            other => normal.push(other),
        }
    }
    normal
}

/// The candidate that `word` is most likely a misspelling of.
pub fn nearest<'a>(word: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let distance =
        |candidate: &str| strsim::osa_distance(&word.to_lowercase(), &candidate.to_lowercase());
    let scored = candidates
        .into_iter()
        .map(|candidate| (distance(candidate), candidate));
    scored
        .filter(|(distance, _)| *distance <= (word.chars().count() / 3).max(1))
        .min()
        .map(|(_, candidate)| candidate)
}
