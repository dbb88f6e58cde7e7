//! The values of `--no-tests`.

use clap::ValueEnum;

/// What a run comes to if its filters select no test, or there is no earlier run to repeat.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, ValueEnum)]
pub enum NoTests {
    /// It is an error
    #[default]
    Fail,
    /// It is an empty run, which passes
    Pass,
}
