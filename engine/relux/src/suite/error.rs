//! Why a suite cannot be loaded at all. An error in a `.relux` file is a diagnostic instead.

use std::path::PathBuf;

use relux_engine::dotenv::DotenvError;
use relux_engine::rules::RuleError;
use relux_engine::text::TextError;
use relux_model::{Blame, Fault, RelPathError};

/// The reason why no test of a suite can be planned.
#[derive(Debug, thiserror::Error)]
pub enum LoadError {
    /// A `.env` file exists, but cannot be read as text.
    #[error("{}: {cause}", file.display())]
    UnreadableDotenv {
        /// The file's path.
        file: PathBuf,
        /// The reason why it cannot be read.
        cause: TextError,
    },
    /// A `.env` file has a syntax error.
    #[error("{}: {cause}", file.display())]
    BadDotenv {
        /// The file's path.
        file: PathBuf,
        /// The syntax error.
        cause: DotenvError,
    },
    /// An agent's copy of the suite is not the program that the client loaded.
    #[error(
        "the suite's sources differ from those that the client checked. One was edited while the \
         run was being sent, or lies behind a link that leads out of the suite's folder"
    )]
    Differs,
    /// The manifest's `[[rule]]` tables are wrong.
    #[error("invalid Relux.toml: {0}")]
    Rules(RuleError),
    /// The manifest's `[effects.*]` tables do not fit the suite.
    #[error("invalid Relux.toml: {0}")]
    EffectRules(EffectRuleError),
    /// An agent cannot read the client's description of what to load.
    #[error(transparent)]
    MalformedSpec(serde_json::Error),
    /// A test's log folder cannot be named inside a run directory.
    #[error(transparent)]
    BadLogDir(RelPathError),
}

impl Blame for LoadError {
    fn fault(&self) -> Fault {
        match self {
            Self::MalformedSpec(_) | Self::BadLogDir(_) => Fault::Host,
            Self::UnreadableDotenv { .. }
            | Self::BadDotenv { .. }
            | Self::Differs
            | Self::Rules(_)
            | Self::EffectRules(_) => Fault::Test,
        }
    }
}

/// The way in which an `[effects.*]` table of the manifest does not fit the suite.
#[derive(Debug, thiserror::Error)]
pub enum EffectRuleError {
    /// The table's key is the name of several effects.
    #[error(
        "several effects are called `{key}`; write {}",
        table_heads(candidates)
    )]
    Ambiguous {
        /// The table's key.
        key: String,
        /// The qualified names of those effects.
        candidates: Vec<String>,
    },
    /// Two tables name one effect, by its short and its qualified name.
    #[error("two `[effects.*]` tables name `{effect}`; join them")]
    Duplicate {
        /// The effect's qualified name.
        effect: String,
    },
    /// The table's `reset` names no function without parameters in the effect's module.
    #[error(
        "the `reset` of `{key}` must be a function with no parameters, and {file} has no \
         `fn {reset}()`"
    )]
    NoSuchReset {
        /// The table's key.
        key: String,
        /// The file that defines the effect.
        file: String,
        /// The value of `reset`.
        reset: String,
    },
}

fn table_heads(effects: &[String]) -> String {
    let heads: Vec<String> = effects
        .iter()
        .map(|effect| format!("[effects.\"{effect}\"]"))
        .collect();
    heads.join(" or ")
}
