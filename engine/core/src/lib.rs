//! What the engines of all test formats share, and what an agent knows of them.
//!
//! A [`Format`] loads files into a [`Suite`]: a list of planned tests, each with its [`Admission`].
//! An agent runs one of them by handing the suite's [`Runner`] an [`Attempt`], which has the test's
//! folders, log, supervisor and stop signal. Its [`DebugServer`] lets attached clients look at the
//! test, hold it and debug it, in the same way for every format.

mod attempt;
mod capabilities;
pub mod clock;
mod composite;
mod debug_server;
mod diagnostics;
pub mod discover;
pub mod dotenv;
mod env;
mod error;
mod format;
mod host;
mod load_request;
pub mod manifest;
mod naming;
mod nearest_names;
mod needs;
mod paths;
mod rounds;
pub mod rules;
mod source;
mod spelling;
mod stop;
mod suite;
mod test_log;
pub mod text;

pub use attempt::{Attempt, AttemptError, RUN_ARTIFACTS, TEST_TMP};
pub use composite::{CompositeSuite, Members};
pub use debug_server::{AttachClient, DebugContext, DebugServer, PatternTester};
pub use diagnostics::{error, lint_diagnostic, remark, warning};
pub use env::Env;
pub use error::EngineError;
pub use format::{Format, Formats, LoadContext};
pub use host::{HostContext, choose_temp_base};
pub use load_request::{Filter, LoadRequest};
pub use manifest::launch;
pub use naming::{LogFolders, mnemonic};
pub use nearest_names::NearestNames;
pub use needs::{Needs, SourceText, variables_in_use};
pub use paths::{normalise, relative_path};
pub use rounds::{Round, Rounds, UnplannedKind, UnplannedTest};
pub use source::{Source, Span};
pub use spelling::nearest;
pub use stop::{Stop, scale};
pub use suite::{
    Admission, AttemptResult, ClientSuite, DebugSource, Rejected, Retry, Runner, Suite,
};
pub use test_log::{TestLog, TestLogError};
