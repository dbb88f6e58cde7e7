//! The scheduler: the time and an input go in, and actions come out. It does no I/O.
//!
//! Call [`Scheduler::handle`] for each input, and with [`Input::Tick`] once
//! [`Scheduler::next_deadline`] has passed. The time is any duration that never decreases. A peer's
//! message that makes no sense, or that comes too late, is ignored.
//!
//! The scheduler promises that each test of each run gets exactly one `TestFinished` event, and
//! that the run then gets one `RunFinished`.
//!
//! Each module uses only those above it:
//!
//! | Module | What it knows |
//! |---|---|
//! | `memo` | what must outlast a restart, beside the events |
//! | `messages` | the inputs and the actions |
//! | `order` | partitions, estimates, and which test should go first |
//! | `queue` | which of a run's tests are ready, and what the others wait for |
//! | `limits` | how much of each fleet-wide limit is taken |
//! | `run` | one run: its agents, its verdicts and its deadlines |
//! | `scheduler` | the whole fleet: agents, slots, leases, and which test goes to which slot |
//! | `forecast` | how long a plan should take |

mod forecast;
mod limits;
mod memo;
mod messages;
mod order;
mod queue;
mod run;
mod scheduler;
#[cfg(test)]
mod tests;

pub use forecast::forecast;
pub use memo::{AnswerRecord, KnownAgent, Memo};
pub use messages::{Action, AgentId, Input};
pub use order::{estimates, partitions};
pub use scheduler::{Scheduler, Settings, Waiting};
