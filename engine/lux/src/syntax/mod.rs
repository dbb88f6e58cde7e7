//! One file, as far as it can be understood without any variable.
//!
//! A file has statements, which run, and directives, which take effect when a script is read.

mod lines;
mod meta;
mod parser;

use std::collections::BTreeSet;
use std::sync::Arc;

use relux_engine::{Source, Span};

pub use parser::parse;

/// The line at which Lux reports a statement.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct SourceLine {
    /// Its number, from 1. The default, 0, is no line.
    pub line: usize,
    /// Where its text is in the file, without the indentation.
    pub span: Span,
}

/// A mistake in a file's syntax.
#[derive(Debug, Clone, thiserror::Error)]
#[error("Syntax error at line {}: {message}", at.line)]
pub struct SyntaxError {
    at: SourceLine,
    message: String,
}

impl SyntaxError {
    /// Makes the error for a line.
    pub fn new(at: SourceLine, message: impl Into<String>) -> Self {
        Self {
            at,
            message: message.into(),
        }
    }

    /// Makes the error for a `[cleanup]` that is not at the top level of a script.
    pub fn nested_cleanup(at: SourceLine) -> Self {
        Self::new(at, "[cleanup] cannot be in a macro or a loop")
    }
}

/// A script, an included file or a configuration file, once it has been parsed.
pub struct ParsedFile {
    /// Its name and text.
    pub source: Source,
    /// The statements at its top level. It has none if it has an error.
    pub body: Vec<Statement>,
    /// Its directives in order, wherever they stand. If the file has an error, that is the last.
    pub directives: Vec<(SourceLine, Directive)>,
}

impl ParsedFile {
    /// The numbers of the lines whose statements run, also those in macros and loops.
    pub fn statement_lines(&self) -> BTreeSet<usize> {
        let mut bodies = vec![&self.body];
        for (_, directive) in &self.directives {
            if let Directive::Macro(definition) = directive {
                bodies.push(&definition.body);
            }
        }

        let mut lines = BTreeSet::new();
        while let Some(body) = bodies.pop() {
            for statement in body {
                match &statement.op {
                    Op::Cleanup(_) => continue,
                    Op::Loop(inner) => bodies.push(&inner.body),
                    _ => {}
                }
                lines.insert(statement.at.line);
            }
        }
        lines
    }
}

/// Something that takes effect when a script is read, and not when it runs.
pub enum Directive {
    /// `[config name=value]`.
    Config { name: String, value: Option<String> },
    /// `[include name]`. It is nested if it stands in a macro or a loop.
    Include { name: String, is_nested: bool },
    /// A macro's definition at the top level.
    Macro(Arc<Macro>),
    /// `[cleanup]`, of which a script may have only one.
    Cleanup,
    /// `[newshell]`, which puts the whole script in newshell mode.
    NewShell,
    /// A line of documentation.
    Doc(DocLine),
    /// Something that earns the script a warning.
    Warning(String),
    /// The mistake at which parsing ended.
    Error(SyntaxError),
}

/// A line of a script's documentation, from `[doc]`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct DocLine {
    /// Its level of detail. Level 1 is a summary.
    pub level: usize,
    /// Its text.
    pub text: String,
}

/// A macro's definition.
pub struct Macro {
    /// Its name.
    pub name: String,
    /// The names of its parameters.
    pub params: Vec<String>,
    /// Its statements.
    pub body: Vec<Statement>,
}

/// One step of a script.
pub struct Statement {
    /// Where it is.
    pub at: SourceLine,
    /// What it does.
    pub op: Op,
}

/// What a statement does. Its texts still hold their variables.
pub enum Op {
    /// `!text`, which ends the line, or `~text`, which does not.
    Send { text: String, ends_line: bool },
    /// `?pattern` and its like.
    Expect(ExpectKind, String),
    /// A bare `?`, which discards the unread output.
    Flush,
    /// `-pattern`, `+pattern` or `@pattern`. An empty pattern clears the one that is set.
    Watch(WatchKind, String),
    /// `[shell name]`. With no name, it leaves no shell active.
    Shell(Option<String>),
    /// `[newshell name]`.
    NewShell(String),
    /// `[endshell status]`, where the status is a regex.
    EndShell(String),
    /// `[cleanup name]`, which divides a file's body from its cleanup.
    Cleanup(Option<String>),
    /// `[include]`. The linked script knows which file it names.
    Include,
    /// `[invoke name args]`.
    Invoke { name: String, args: Vec<String> },
    /// `[loop]`, up to its `[endloop]`.
    Loop(Loop),
    /// `[my name=value]`, `[local name=value]` or `[global name=value]`.
    Assign {
        scope: Scope,
        name: String,
        value: String,
    },
    /// `[timeout seconds]`. With no value, it restores the default.
    Timeout(Option<String>),
    /// `[sleep seconds]`.
    Sleep(String),
    /// `[progress text]`.
    Progress(String),
    /// `[pattern_mode mode]`. With no value, it restores the default.
    PatternMode(Option<String>),
}

/// A loop, with all that is in it.
pub struct Loop {
    /// What it goes over. With nothing, it goes on until a break pattern matches.
    pub over: Option<LoopItems>,
    /// Its statements.
    pub body: Vec<Statement>,
    /// Its `[endloop]`.
    pub end: SourceLine,
}

/// The head of a loop that goes over a list.
pub struct LoopItems {
    /// The name of the loop's variable.
    pub variable: String,
    /// The items, with spaces between them.
    pub items: String,
}

/// The ways to wait for output.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ExpectKind {
    /// `?`: a regex.
    Regex,
    /// `??`: a literal text with variables.
    Template,
    /// `???`: a literal text without variables.
    Verbatim,
    /// `?+`: one of several regexes that match in any order.
    Unordered,
    /// `?++`: as `?+`, with nothing between the matches.
    Adjacent,
}

impl ExpectKind {
    /// Whether its patterns are collected until a `?` closes the group.
    pub fn collects(self) -> bool {
        matches!(self, Self::Unordered | Self::Adjacent)
    }
}

/// What happens when a watched pattern matches.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum WatchKind {
    /// `-`: the script fails.
    Fail,
    /// `+`: the script succeeds.
    Success,
    /// `@`: the loop ends.
    Break,
}

/// Where an assignment holds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Scope {
    /// In the present invocation of a macro, or else at the top level.
    My,
    /// While the present shell is active.
    Local,
    /// Everywhere.
    Global,
}
