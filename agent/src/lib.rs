//! Runs the tests that a scheduler hands out.
//!
//! [`serve`] is the whole of an agent, between two channels. A local run joins those straight to a scheduler, with the
//! suite where it is. [`remote`] joins them to a coordinator, and gives each run a private copy of its suite. So there
//! is one way to run a test, and local and remote verdicts cannot drift apart.

mod account;
mod attach_registry;
mod helpers;
mod inputs;
mod lease_table;
mod orders;
pub mod remote;
mod slot;
mod stage;
mod tenant;
mod workspace;

pub use account::RunAsUser;
pub use attach_registry::AttachRegistry;
pub use lease_table::LeaseTable;
pub use orders::{Outgoing, serve};
pub use stage::{PreparedRun, RunConfig, host_labels, host_name};
