//! Reaching into a running test: to watch its terminals, type into them, or debug it.

mod local_server;
mod session;

pub use local_server::LocalAttachClient;
pub(crate) use local_server::serve_locally;
pub use session::{AttachSession, AttachTarget, Gone, find_shell};
