//! Runs Megatest areas, with no Scheme and no shared file system. `docs/megatest.md` says what is
//! supported.
//!
//! An *area* is a folder with a `megatest.config`. Each of its *tests* is a folder with a
//! `testconfig`, and may be repeated over *items*. A *job* is one item of a test, or a test that
//! has none.
//!
//! | Module | Its job |
//! |---|---|
//! | `config`, `sexp`, `shell` | Reading config files, and the little that they may compute |
//! | `invocation`, `area`, `folders`, `own_folder` | An area's settings, variables and folders |
//! | `test_folders`, `definition`, `items` | Its tests |
//! | `selection`, `pattern` | Which of them a run takes |
//! | `run`, `rounds` | One `-run`: its plans, and the records of what came of them |
//! | `format`, `suite`, `load_spec`, `handover` | A round's jobs, and how they travel |
//! | `job`, `logpro` | Running one job, here or on an agent |
//! | `records`, `calls`, `test_data` | What the area remembers, and how a test adds to that |

mod area;
pub mod calls;
pub mod config;
mod definition;
mod folders;
mod format;
mod handover;
mod invocation;
mod items;
mod job;
mod load_spec;
pub mod logpro;
mod needs;
mod own_folder;
mod pattern;
pub mod records;
mod rounds;
mod run;
mod selection;
mod sexp;
mod shell;
mod suite;
pub mod test_data;
mod test_folders;

pub use area::{Area, AreaError};
pub use definition::DefinitionError;
pub use format::Megatest;
pub use invocation::{Invocation, SetvarsError};
pub use needs::AreaNeeds;
pub use pattern::{TestPattern, Wildcard};
pub use rounds::MegatestRounds;
pub use run::{MegatestRun, PlanError, Rerun, RunSelection};
pub use selection::{Miss, SelectionError};
pub use sexp::SyntaxError;
pub use shell::ShellError;
pub use test_folders::ListingError;
