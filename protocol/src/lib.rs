//! The vocabulary that every part of Relux Fleet shares, and the means to carry it between hosts.
//!
//! - A [`plan`] says what to run, in terms that know no test language.
//! - A [`verdict`] says how a test ended; [`event`]s tell a run's consumers what happens.
//! - [`log`] is the record of one test's steps, and [`output`] says how its shells' bytes read as text.
//! - [`wire`] and [`request`] have the messages, [`net`] the authenticated QUIC link, and [`files`] moves folders over it.
//! - A [`visit`] looks into a test while it runs.
//!
//! Everything but [`log`] travels as postcard, which is positional: a change to one of these types needs a new
//! [`wire::VERSION`].

pub mod diagnostic;
pub mod event;
pub mod files;
pub mod frame;
pub mod log;
pub mod lux;
pub mod net;
pub mod output;
pub mod plan;
pub mod request;
pub mod trace;
pub mod verdict;
pub mod visit;
pub mod wire;
