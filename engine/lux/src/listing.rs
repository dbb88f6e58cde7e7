//! The modes that print something about the scripts, and run none of them.

use std::collections::BTreeSet;

use relux_engine::{Admission, Suite};
use relux_model::output::visible;

use crate::script::DocLine;
use crate::settings::Settings;
use crate::suite::LuxSuite;

/// A `--mode` that only prints.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ListMode {
    /// `list`: the scripts' paths.
    Scripts,
    /// `list_dir`: the scripts' folders.
    Folders,
    /// `expand`: the scripts' texts, with their includes in place.
    Expanded,
    /// `doc`: the scripts' documentation.
    Docs {
        /// The deepest level to print, from `--doc`. Level 0 is the first summary line alone.
        deepest: Option<u64>,
    },
}

impl ListMode {
    /// The mode that the settings ask for, if it is one that only prints.
    pub fn of(settings: &Settings) -> Option<Self> {
        match settings.text("mode") {
            "list" => Some(Self::Scripts),
            "list_dir" => Some(Self::Folders),
            "expand" => Some(Self::Expanded),
            "doc" => Some(Self::Docs {
                deepest: settings.number("doc"),
            }),
            _ => None,
        }
    }
}

/// What a [`ListMode`] has to say.
#[derive(Default)]
pub struct ListOutput {
    /// The bytes for standard output.
    pub text: Vec<u8>,
    /// A message for each script that is broken.
    pub errors: Vec<String>,
}

/// Lists the scripts of a suite, but for those that are skipped.
pub fn list(suite: &LuxSuite, mode: ListMode) -> ListOutput {
    let mut output = ListOutput::default();
    let mut names = BTreeSet::new();
    for (index, test) in suite.tests().iter().enumerate() {
        let path = test.path.as_str();
        match suite.admission(index) {
            Admission::Skip(_) => continue,
            Admission::Invalid(error) => output.errors.push(format!("{path}: {}", error.message)),
            Admission::Run(_) => {}
        }

        match mode {
            ListMode::Scripts => {
                names.insert(path);
            }
            ListMode::Folders => {
                names.insert(path.rsplit_once('/').map_or(".", |(folder, _)| folder));
            }
            ListMode::Expanded => output.text.extend(suite.expanded(index)),
            ListMode::Docs { deepest } => {
                let docs = format_docs(&suite.docs(index), deepest);
                output
                    .text
                    .extend(format!("{}:\n{docs}", visible(path)).bytes());
            }
        }
    }

    for name in names {
        output.text.extend(name.bytes());
        output.text.push(b'\n');
    }
    output
}

/// Formats documentation with one tab for each level. `deepest` is as in [`ListMode::Docs`].
pub fn format_docs(docs: &[DocLine], deepest: Option<u64>) -> String {
    let mut text = String::new();
    for DocLine { level, text: line } in docs {
        if deepest.is_some_and(|deepest| *level as u64 > deepest.max(1)) {
            continue;
        }
        text += &format!("{}{}\n", "\t".repeat(*level), visible(line));
        if deepest == Some(0) {
            break;
        }
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn docs_are_cut_at_a_level() {
        let line = |level, text: &str| DocLine {
            level,
            text: text.to_owned(),
        };
        let docs = [line(2, "a"), line(1, "b"), line(1, "c")];
        assert_eq!(format_docs(&docs, None), "\t\ta\n\tb\n\tc\n");
        assert_eq!(format_docs(&docs, Some(1)), "\tb\n\tc\n");
        assert_eq!(format_docs(&docs, Some(0)), "\tb\n");
    }
}
