//! Why a selection of scripts cannot be loaded at all.
//!
//! A mistake in one script is not among these errors: that script alone becomes invalid.

use std::error::Error;

use relux_engine::NearestNames;
use relux_engine::rules::RuleError;
use relux_files::FileError;
use relux_model::{Blame, Fault, RelPathError};

use crate::settings::SettingError;

/// An error that stops a [`LuxSuite`](crate::LuxSuite) from loading.
#[derive(Debug, thiserror::Error)]
pub enum LoadError {
    /// The `--config_dir` cannot be listed.
    #[error("Bad argument: config_dir; {0}")]
    ConfigDir(FileError),
    /// A configuration file that applies to this host has a mistake.
    #[error("{file}:{lines}: {cause}")]
    ConfigFile {
        /// The file, as the user would name it.
        file: String,
        /// The chain of lines that leads to the mistake, such as `8:3`.
        lines: String,
        /// The mistake.
        cause: Box<dyn Error + Send + Sync>,
    },
    /// The rules in the manifest have a mistake.
    #[error("invalid Relux.toml: {0}")]
    Rules(RuleError),
    /// The flags in the manifest's `[lux]` table have a mistake.
    #[error("invalid Relux.toml: [lux] flags: {0}")]
    ManifestFlags(SettingError),
    /// A script's log folder would not lie inside the run directory.
    #[error("{0}")]
    LogDir(RelPathError),
    /// The description of the suite that came with the run cannot be read.
    #[error("{0}")]
    Spec(serde_json::Error),
}

impl Blame for LoadError {
    fn fault(&self) -> Fault {
        Fault::Test
    }
}

/// A `case_subset` that skips every script.
#[derive(Debug, thiserror::Error)]
#[error("the case_subset `{regex}` selects no script{nearest}")]
pub struct EmptySubset {
    /// The regex, or the strongest of several.
    pub regex: String,
    /// The paths that are most like it.
    pub nearest: NearestNames,
}
