//! Version 1 of the protocol: the messages of the first release, frozen.
//!
//! Each type here is plain postcard, so its bytes follow from the order and types of its fields and
//! variants. **Never change either.** A rename in the model needs only the same rename here.
//!
//! Any other change to the model stops this module from compiling, until somebody decides what it
//! means to a peer of version 1:
//! - A new field goes under `lacks`, with the value that such a peer implies. It is not sent.
//! - A new variant goes under `instead`, with the old variant that is sent in its place. That must
//!   never turn a failure into a pass.

mod agent;
mod attach;
mod client;
mod freeze;
mod results;

pub(crate) use agent::capabilities;
pub use freeze::Freeze;
