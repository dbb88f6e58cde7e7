//! The messages between client, coordinator and agent, and the link that carries them.
//!
//! - [`messages`] and [`request`] have the messages as the rest of the program sees them, beside
//!   those in [`relux_model`].
//! - A [`Version`] turns any such [`Message`] into bytes, and back. The private modules `v1` and
//!   `v2` say how.
//! - [`capabilities`] says what a build can do.
//! - [`net`] is the authenticated QUIC link.
//!
//! `docs/protocol.md` describes the protocol, and how to add a field or a kind of message to it.

pub mod capabilities;
mod error;
pub mod messages;
pub mod net;
pub mod request;
#[cfg(test)]
mod tests;
mod token;
mod v1;
mod v2;
mod version;
pub mod workspace;

pub use error::CodecError;
pub use version::{Message, Version};
