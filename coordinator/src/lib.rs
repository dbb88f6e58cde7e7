//! Decides which agent runs which test, and connects the agents and clients of a fleet.
//!
//! - The [`scheduler`] makes every decision. It does no I/O and has no clock.
//! - The [`Hub`] gives it both: a task that feeds it from channels and a timer. A local run needs no more than this.
//! - The [`Server`] joins the hub's channels to QUIC links, and keeps the files in transit.
//!
//! Nothing here knows a test language.

mod durations;
mod hub;
pub mod scheduler;
mod server;
mod state;

pub use hub::Hub;
pub use server::Server;
pub use state::State;
