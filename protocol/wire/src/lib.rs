//! The messages between client, coordinator and agent, and the link that carries them.
//!
//! [`messages`] and [`request`] have the messages, and [`net`] the authenticated QUIC link.

pub mod messages;
pub mod net;
pub mod request;
mod version;

pub use version::Version;
