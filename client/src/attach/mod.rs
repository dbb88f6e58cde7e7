//! Reaching into a running test: to watch its terminals, type into them, or debug it.

mod error;
mod local_server;
mod session;
mod target;

pub use error::AttachError;
pub use local_server::LocalAttachClient;
pub(crate) use local_server::serve_locally;
pub use session::{AttachSession, find_shell};
pub use target::AttachTarget;
