//! The syntax tree. It is also what the checker and the interpreter walk.

use std::time::Duration;

use relux_engine::Span;

#[derive(Debug, Clone, PartialEq)]
pub struct Name {
    pub text: String,
    pub span: Span,
}

#[derive(Debug)]
pub struct Import {
    /// Below `relux/lib`, without the extension.
    pub path: Name,
    /// `None` imports everything.
    pub names: Option<Vec<Renamed>>,
}

/// `name [as alias]`
#[derive(Debug)]
pub struct Renamed {
    pub name: Name,
    pub alias: Option<Name>,
}

impl Renamed {
    pub fn new_name(&self) -> &Name {
        self.alias.as_ref().unwrap_or(&self.name)
    }
}

#[derive(Debug)]
pub struct Definition {
    pub markers: Vec<Marker>,
    pub name: Name,
    pub kind: DefinitionKind,
}

#[derive(Debug)]
pub enum DefinitionKind {
    Function(Function),
    Effect(Owner),
    Test(Owner),
}

impl DefinitionKind {
    /// Its statements, and the heads of its shell blocks.
    pub fn steps(&self) -> Vec<Span> {
        let (bodies, blocks) = match self {
            Self::Function(function) => (vec![&function.body], &[][..]),
            Self::Effect(owner) | Self::Test(owner) => (
                [&owner.preamble]
                    .into_iter()
                    .chain(owner.cleanup.iter().map(|it| &it.body))
                    .collect(),
                &owner.shells[..],
            ),
        };
        let statements = bodies
            .into_iter()
            .chain(blocks.iter().map(|block| &block.body))
            .flatten();
        let statements = statements.filter(|it| !matches!(it.kind, StmtKind::Comment));
        statements
            .map(|it| it.span)
            .chain(blocks.iter().map(|block| block.span))
            .collect()
    }
}

#[derive(Debug)]
pub struct Function {
    pub pure: bool,
    pub params: Vec<Name>,
    pub body: Vec<Stmt>,
}

/// A test or an effect: something that owns variables, effects and shells.
#[derive(Debug, Default)]
pub struct Owner {
    /// A test's own limit.
    pub limit: Option<Timeout>,
    /// Empty in a test, as is `exposes`.
    pub expects: Vec<Name>,
    pub preamble: Vec<Stmt>,
    pub starts: Vec<Start>,
    pub exposes: Vec<Expose>,
    pub shells: Vec<ShellBlock>,
    pub cleanup: Option<Cleanup>,
}

#[derive(Debug)]
pub struct Marker {
    pub span: Span,
    pub kind: MarkerKind,
    pub condition: Option<Condition>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum MarkerKind {
    Skip,
    Run,
    Flaky,
}

#[derive(Debug)]
pub struct Condition {
    /// `unless`
    pub negated: bool,
    pub subject: Expr,
    pub comparison: Comparison,
}

#[derive(Debug)]
pub enum Comparison {
    NotEmpty,
    Equals(Expr),
    Matches(Pattern),
}

#[derive(Debug)]
pub struct Start {
    pub effect: Name,
    pub alias: Option<Name>,
    pub overlay: Vec<(Name, Expr)>,
}

#[derive(Debug)]
pub struct Expose {
    pub kind: ExportKind,
    /// The alias of the dependency that it is passed on from.
    pub from: Option<Name>,
    pub item: Renamed,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ExportKind {
    Shell,
    Variable,
}

#[derive(Debug)]
pub struct ShellBlock {
    /// From the keyword through the name.
    pub span: Span,
    pub alias: Option<Name>,
    pub name: Name,
    pub body: Vec<Stmt>,
}

#[derive(Debug)]
pub struct Cleanup {
    pub span: Span,
    pub body: Vec<Stmt>,
}

#[derive(Debug)]
pub struct Stmt {
    pub span: Span,
    pub kind: StmtKind,
}

#[derive(Debug)]
pub enum StmtKind {
    Send {
        text: Template,
        newline: bool,
    },
    /// `None` clears it.
    FailPattern(Option<Pattern>),
    Match {
        timeout: Option<Timeout>,
        pattern: Pattern,
    },
    MultiMatch {
        timeout: Option<Timeout>,
        patterns: Vec<Pattern>,
    },
    /// A match operator with no pattern.
    Discard,
    Timeout(Timeout),
    Let {
        name: Name,
        value: Option<Expr>,
    },
    Assign {
        name: Name,
        value: Expr,
    },
    Assert {
        subject: Expr,
        pattern: Pattern,
    },
    Expr(Expr),
    /// It is a statement: it has a value, and the fail pattern is checked before it.
    Comment,
}

#[derive(Debug, Clone, Copy)]
pub struct Timeout {
    /// `~` is scaled by the run's multiplier; `@` is not.
    pub tolerance: bool,
    pub duration: Duration,
}

#[derive(Debug)]
pub struct Pattern {
    pub regex: bool,
    pub text: Template,
}

#[derive(Debug)]
pub struct Template {
    pub span: Span,
    pub parts: Vec<Part>,
}

#[derive(Debug)]
pub enum Part {
    Text(String),
    /// Depending on the dialect, some of these are plain text after all.
    Reference(Reference, Span),
}

#[derive(Debug, Clone)]
pub enum Reference {
    Name(String),
    Capture(usize),
    /// `Alias.name`
    Export(String, String),
}

#[derive(Debug)]
pub struct Expr {
    pub span: Span,
    pub kind: ExprKind,
}

#[derive(Debug)]
pub enum ExprKind {
    Text(Template),
    Reference(Reference),
    Call { name: Name, args: Vec<Expr> },
}
