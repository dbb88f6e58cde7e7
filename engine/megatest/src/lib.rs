//! Megatest areas, with no Scheme and no shared file system. `docs/megatest.md` says what is supported.
//!
//! | Module | Its job |
//! |---|---|
//! | `config`, `scheme`, `sexp`, `shell` | reading config files, and the little that they may compute |
//! | `area`, `folders` | an area's settings, variables, disks and link tree |
//! | `definition`, `items`, `selection`, `pattern` | its tests, and which of them and their items a run takes |
//! | `campaign` | one `-run`: the plans for the scheduler, and the records of what came of them |
//! | `suite`, `job`, `logpro` | running one job, here or on an agent |
//! | `records`, `calls` | what the area remembers, and how a running test adds to that |

mod area;
pub mod calls;
mod campaign;
pub mod config;
mod definition;
mod folders;
mod format;
mod items;
mod job;
pub mod logpro;
mod pattern;
pub mod records;
mod scheme;
mod selection;
mod sexp;
mod shell;
mod suite;

pub use area::{Area, Invocation};
use campaign::Round;
pub use campaign::{MegatestRun, Rerun};
pub use format::{Megatest, MegatestRounds};
pub use pattern::{TestPattern, Wildcard};
pub use suite::MegatestSuite;
