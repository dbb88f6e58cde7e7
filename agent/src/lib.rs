//! Runs the tests that a scheduler hands out.
//!
//! [`serve`] is the whole of an agent, between two channels. A local run joins those straight to a
//! scheduler, with the suite where it is. [`remote`] joins them to a coordinator, and gives each
//! run a private copy of its suite. So there is one way to run a test, and local and remote
//! verdicts cannot drift apart.

mod attach_registry;
mod dispatch;
mod executor;
mod handover;
mod helpers;
mod host;
mod inputs;
mod lease_table;
mod prepared_run;
pub mod remote;
mod run_as;
mod slot;
mod slots;
mod workspace;

pub use attach_registry::{AttachRefusal, AttachRegistry};
pub use dispatch::{Outgoing, serve};
pub use host::{host_labels, host_name};
pub use lease_table::LeaseTable;
pub use prepared_run::{PreparedRun, RunConfig};
pub use run_as::{RunAsError, RunAsUser};
