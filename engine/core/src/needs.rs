//! What a suite needs of the caller's machine, so that a fleet can be sent the same.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::path::PathBuf;

use relux_model::plan::Capabilities;

use crate::capabilities;

/// What a suite's tests need of the caller's machine. Files are paths from the suite's root.
#[derive(Default)]
pub struct Needs<'a> {
    /// The files that the tests are loaded from. They are sent whatever the rules say.
    pub sources: BTreeSet<String>,
    /// The files that the engine reads only once a test runs.
    pub read_later: BTreeSet<String>,
    /// The texts in which programs and other files may be named.
    pub texts: Vec<SourceText<'a>>,
    /// The variables that the tests may read from the environment.
    pub env_names: BTreeSet<&'a str>,
    /// The variables that commands leave for the shell to expand.
    pub shell_names: BTreeSet<&'a str>,
}

/// A source or a config, as text that names files.
#[derive(Clone)]
pub struct SourceText<'a> {
    /// What messages call the file.
    pub file: String,
    /// Its text. A variable is set by `NAME=value` or `NAME := value`, and used as `$NAME` or
    /// `${NAME}`.
    pub text: Cow<'a, str>,
    /// Whether a line, less its indentation, is a comment, a pattern or the like, and so names no
    /// file.
    pub is_inert: fn(&str) -> bool,
    /// The folders that its relative paths may be from. They are absolute.
    pub folders: Vec<PathBuf>,
}

impl<'a> Needs<'a> {
    /// Adds the needs of other tests.
    pub fn extend(&mut self, other: Needs<'a>) {
        self.sources.extend(other.sources);
        self.read_later.extend(other.read_later);
        self.texts.extend(other.texts);
        self.env_names.extend(other.env_names);
        self.shell_names.extend(other.shell_names);
    }
}

/// The capabilities to set those of the variables `names` that occur in `texts`. An agent that
/// left one unset would turn `rm -r $FOLDER/*` into something else.
pub fn variables_in_use<'a>(
    names: &[&str],
    texts: impl IntoIterator<Item = &'a str>,
) -> Capabilities {
    let mut needed = Capabilities::new();
    for text in texts {
        let used = names.iter().filter(|name| text.contains(*name));
        needed.extend(used.map(|name| capabilities::of_variable(name)));
    }
    needed
}
