//! One file, as far as it can be understood without any variable.

mod lines;
mod parser;

use std::collections::BTreeSet;
use std::sync::Arc;

use relux_engine::{Source, Span};

pub use parser::parse;

/// The line that Lux reports a statement at, and the text of that line.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct At {
    pub line: usize,
    pub span: Span,
}

pub struct File {
    pub source: Source,
    pub body: Vec<Statement>,
    /// In order, wherever they stand. If the file has an error, that is the last, and `body` is empty.
    pub directives: Vec<(At, Directive)>,
}

impl File {
    pub fn statement_lines(&self) -> BTreeSet<usize> {
        let macros = self.directives.iter().filter_map(|(_, it)| {
            if let Directive::Macro(it) = it {
                Some(&it.body)
            } else {
                None
            }
        });
        let (mut bodies, mut lines) = (Vec::from_iter(macros.chain([&self.body])), BTreeSet::new());
        while let Some(body) = bodies.pop() {
            lines.extend(
                body.iter()
                    .filter(|it| !matches!(it.op, Op::Cleanup(_)))
                    .map(|it| it.at.line),
            );
            bodies.extend(body.iter().filter_map(|it| {
                if let Op::Loop { body, .. } = &it.op {
                    Some(body)
                } else {
                    None
                }
            }));
        }
        lines
    }
}

/// What takes effect when a script is read, and not when it runs.
pub enum Directive {
    Config { name: String, value: Option<String> },
    Include { name: String, is_nested: bool },
    Macro(Arc<Macro>),
    Cleanup,
    NewShell,
    Doc { level: usize, text: String },
    Warning(String),
    Error(String),
}

pub struct Macro {
    pub name: String,
    pub params: Vec<String>,
    pub body: Vec<Statement>,
}

pub struct Statement {
    pub at: At,
    pub op: Op,
}

/// Texts still hold their variables.
pub enum Op {
    Send {
        text: String,
        ends_line: bool,
    },
    Expect(Expect, String),
    Flush,
    /// An empty pattern clears it.
    Watch(Watch, String),
    Shell(Option<String>),
    NewShell(String),
    EndShell(String),
    Cleanup(Option<String>),
    Include,
    Invoke {
        name: String,
        args: Vec<String>,
    },
    /// With its variable and items, unless it goes on until a break.
    Loop {
        over: Option<(String, String)>,
        body: Vec<Statement>,
        end: At,
    },
    Assign {
        scope: Scope,
        name: String,
        value: String,
    },
    Timeout(Option<String>),
    Sleep(String),
    Progress(String),
    PatternMode(Option<String>),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Expect {
    Regex,
    Template,
    Verbatim,
    /// `?+`
    Unordered,
    /// `?++`
    Adjacent,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Watch {
    Fail,
    Success,
    Break,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Scope {
    My,
    Local,
    Global,
}
