//! The coordinator: it connects the agents and clients of a fleet to the scheduler.
//!
//! - `relux_scheduler` makes every decision. It does no I/O and has no clock.
//! - A [`SchedulerHandle`] gives it both: a task that feeds it from channels and a timer. A local
//!   run needs no more than this.
//! - The [`State`] is what outlasts the process: runs and their events, files, tokens and
//!   durations.
//! - The [`Server`] joins the scheduler to links and to the state, and the [`Dashboard`] shows all
//!   three over HTTP.
//!
//! Nothing here knows a test language.

#[cfg(test)]
mod fixtures;
mod scheduler_task;
mod server;
mod state;
mod util;

pub use scheduler_task::{Journal, SchedulerHandle, in_memory_journal};
pub use server::{Certificate, Config, Dashboard, DashboardError, Server, ServerError};
pub use state::{DatabaseError, Durability, State, StateError, TokenError};
