//! `--no-tests`, which `run`, `lux` and `megatest` share.

use clap::ValueEnum;

/// What a filter that selects no test means for the run.
#[derive(Clone, Copy, Default, PartialEq, Eq, ValueEnum)]
pub enum NoTests {
    /// Fail the run
    #[default]
    Fail,
    /// Only warn
    Pass,
}
