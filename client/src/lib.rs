//! The client's side of a run: it gets a plan run, here or on a fleet, and writes the run
//! directory.
//!
//! Every command that runs or follows tests goes through the [`driver`]. This crate knows no test
//! format, no command line and no console: a format gives it rounds, and a [`View`] shows them.
//!
//! | Module | Its job |
//! |---|---|
//! | [`driver`] | From a plan to a status: feeds a run's events to their consumers |
//! | `backend` | Runs a plan in this process, or has `remote` do so on a coordinator |
//! | `shipping` | Chooses the files and variables that go to the agents |
//! | [`launch`] | Starts agents for one run |
//! | [`attach`] | Reaches into a running test |
//! | `hooks`, [`otlp`] | Tell the user's commands and a trace collector about the run |

pub mod attach;
mod backend;
pub mod credentials;
pub mod driver;
pub mod environment;
mod error_chain;
mod hooks;
pub mod launch;
mod options;
pub mod otlp;
mod remote;
mod shipping;
mod signals;
mod submission;
pub mod user_folders;
mod view;

pub use backend::BackendError;
pub use options::{FleetOptions, Warn};
pub use remote::{Connection, RemoteError, UnpackError};
pub use shipping::{ShippingError, SnapshotError, overview};
pub use signals::Signals;
pub use submission::Shipping;
pub use view::{RoundStart, RunEnd, View};
