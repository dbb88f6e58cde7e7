//! Decides which agent runs which test, and connects the agents and clients of a fleet.
//!
//! - The [`scheduler`] makes every decision. It does no I/O and has no clock.
//! - The [`SchedulerHandle`] gives it both: a task that feeds it from channels and a timer. A local run needs no more than this.
//! - The [`State`] is what outlasts the process: runs and their events, files, tokens and durations.
//! - The [`Server`] joins the hub to links and to the state, and the [`Dashboard`] shows all three over HTTP.
//!
//! Nothing here knows a test language.

mod hub;
mod server;
mod state;

pub use hub::{Journal, SchedulerHandle, passing_journal};
pub use server::{Certificate, Config, Dashboard, Server};
pub use state::{Durability, State};
