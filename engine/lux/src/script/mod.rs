//! A script with its includes, macros and settings resolved, as they are on this host.
//!
//! | Module | Job |
//! |---|---|
//! | `linker` | follows a script's directives through its includes |
//! | `conditions` | decides `skip`, `require`, `unstable` and `case_subset` |
//! | `configuration` | picks and reads the `.luxcfg` files |

mod conditions;
mod configuration;
mod linker;

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use relux_model::diagnostic::Label;

pub use conditions::Condition;
pub use configuration::configure;
pub use linker::Linker;

use crate::settings::Settings;
pub use crate::syntax::DocLine;
use crate::syntax::{Directive, Macro, ParsedFile, SourceLine};

/// A line, after the includes that lead to it. The chain is empty for what a flag says.
#[derive(Clone, Default)]
pub struct IncludeChain(Vec<(Arc<ParsedFile>, SourceLine)>);

impl IncludeChain {
    /// The numbers of the lines, outermost first, such as `8:3`.
    pub fn lines(&self) -> String {
        if self.0.is_empty() {
            return "0".to_owned();
        }
        let numbers: Vec<String> = self.0.iter().map(|(_, at)| at.line.to_string()).collect();
        numbers.join(":")
    }

    /// The labels for a diagnostic. The line itself comes first, and is labelled `text`.
    pub fn labels(&self, text: &str) -> Vec<Label> {
        let mut labels = Vec::new();
        for (file, at) in self.0.iter().rev() {
            let text = if labels.is_empty() {
                text
            } else {
                "included here"
            };
            labels.push(file.source.label(at.span, text));
        }
        labels
    }
}

/// The result of a script that does not run.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum RefusalKind {
    /// It cannot be read or parsed.
    Error,
    /// It is skipped.
    Skip,
    /// It fails, because a `require` is not met.
    Fail,
}

/// Why a script does not run.
#[derive(Clone)]
pub struct Refusal {
    /// The script's result.
    pub kind: RefusalKind,
    /// The line that decided it.
    pub chain: IncludeChain,
    /// The reason for an error, and otherwise the whole result, such as `SKIP as variable X is
    /// set`.
    pub text: String,
}

/// A warning that a script earns before it runs.
pub struct ParseWarning {
    /// The line that earns it.
    pub chain: IncludeChain,
    /// What it says.
    pub text: String,
}

/// A macro that a script can invoke.
pub struct LinkedMacro {
    /// The file that defines it.
    pub file: Arc<ParsedFile>,
    /// Its definition.
    pub definition: Arc<Macro>,
}

/// What an `[include]` statement comes to.
pub struct Include {
    /// The name as it was written, with its variables expanded.
    pub name: String,
    /// The file of that name.
    pub file: Arc<ParsedFile>,
}

/// Identifies an `[include]` statement among all the files of a script.
#[derive(PartialEq, Eq, Hash)]
struct IncludeKey {
    /// The address of the including file, which is parsed once and never moves.
    file: usize,
    at: SourceLine,
}

impl IncludeKey {
    fn new(file: &ParsedFile, at: SourceLine) -> Self {
        Self {
            file: std::ptr::from_ref(file).addr(),
            at,
        }
    }
}

/// A script that is ready to run, or has a [`Refusal`].
#[derive(Default)]
pub struct Script {
    /// The script's own file, unless it or one of its includes has an error.
    pub main: Option<Arc<ParsedFile>>,
    /// The `--post_case` files, in order.
    pub post_cases: Vec<Arc<ParsedFile>>,
    /// The settings, with those of the script's `[config]` statements.
    pub settings: Settings,
    /// The macros of all its files, by name.
    pub macros: HashMap<String, LinkedMacro>,
    includes: HashMap<IncludeKey, Include>,
    /// Whether a new shell has to be started with `[newshell]`.
    pub is_newshell: bool,
    /// Why the script counts as unstable, such as `variable X is set`.
    pub unstable: Option<String>,
    /// Whether there are `case_subset` settings, and none of them picks it.
    pub is_outside_subset: bool,
    /// Its documentation, in order.
    pub docs: Vec<DocLine>,
    /// The warnings that reading it has earned.
    pub warnings: Vec<ParseWarning>,
    /// The first reason not to run it. Reading goes on after a skip, because another host may get
    /// further.
    pub refusal: Option<Refusal>,
    /// All that could make hosts disagree on whether to skip it.
    pub conditions: BTreeSet<String>,
}

impl Script {
    /// What the `[include]` at this line of `file` comes to.
    pub fn included(&self, file: &ParsedFile, at: SourceLine) -> Option<&Include> {
        self.includes.get(&IncludeKey::new(file, at))
    }

    /// The script's text, with each included file in place of its `[include]`.
    pub fn expanded(&self) -> String {
        let mut text = String::new();
        if let Some(main) = &self.main {
            self.expand_into(main, &mut text);
        }
        text
    }

    fn expand_into(&self, file: &ParsedFile, text: &mut String) {
        let mut includes = HashMap::new();
        for (at, directive) in &file.directives {
            if matches!(directive, Directive::Include { .. })
                && let Some(include) = self.included(file, *at)
            {
                includes.insert(at.line, include);
            }
        }

        for (line, number) in file.source.text.lines().zip(1..) {
            match includes.get(&number) {
                Some(include) => {
                    *text += &format!("### Include file: {}\n", include.name);
                    self.expand_into(&include.file, text);
                }
                None => text.extend([line, "\n"]),
            }
        }
    }
}
