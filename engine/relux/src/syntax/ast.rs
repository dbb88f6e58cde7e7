//! The syntax tree. It is also what the checker and the interpreter walk.

use std::time::Duration;

use relux_engine::Span;

/// A name, and where it is written.
#[derive(Debug, Clone, PartialEq)]
pub struct Name {
    /// The name itself, without any quotes.
    pub text: String,
    /// Its place in the file.
    pub span: Span,
}

/// An `import` line.
#[derive(Debug)]
pub struct Import {
    /// The module's path below `relux/lib`, without the extension.
    pub path: Name,
    /// The names listed in braces. `None` imports everything.
    pub names: Option<Vec<Renamed>>,
}

/// A name that may be given another: `name [as alias]`.
#[derive(Debug)]
pub struct Renamed {
    /// The original name.
    pub name: Name,
    /// The name after `as`.
    pub alias: Option<Name>,
}

impl Renamed {
    /// The name that the item goes by from here on.
    pub fn new_name(&self) -> &Name {
        self.alias.as_ref().unwrap_or(&self.name)
    }
}

/// A function, effect or test, with the markers above it.
#[derive(Debug)]
pub struct Definition {
    /// The `# skip`, `# run` and `# flaky` lines above it.
    pub markers: Vec<Marker>,
    /// The name that it defines.
    pub name: Name,
    /// What it defines.
    pub kind: DefinitionKind,
}

/// The three things that a file can define.
#[derive(Debug)]
pub enum DefinitionKind {
    /// A `fn` or `pure fn`.
    Function(Function),
    /// An `effect`: a fixture that tests and other effects start.
    Effect(Owner),
    /// A `test`.
    Test(Owner),
}

impl DefinitionKind {
    /// The places where a debugger can stop: the statements, and the heads of shell blocks.
    pub fn steps(&self) -> Vec<Span> {
        match self {
            Self::Function(function) => statement_spans(&function.body).collect(),
            Self::Effect(owner) | Self::Test(owner) => {
                let mut steps: Vec<Span> = statement_spans(&owner.preamble).collect();
                if let Some(cleanup) = &owner.cleanup {
                    steps.extend(statement_spans(&cleanup.body));
                }
                for block in &owner.shells {
                    steps.extend(statement_spans(&block.body));
                }
                steps.extend(owner.shells.iter().map(|block| block.span));
                steps
            }
        }
    }
}

/// The places of the statements that are not comments.
fn statement_spans(body: &[Stmt]) -> impl Iterator<Item = Span> {
    body.iter()
        .filter(|statement| !matches!(statement.kind, StmtKind::Comment))
        .map(|statement| statement.span)
}

/// A function's signature and body.
#[derive(Debug)]
pub struct Function {
    /// Whether it is a `pure fn`, which may not touch a shell.
    pub pure: bool,
    /// The names of its parameters.
    pub params: Vec<Name>,
    /// Its statements. The last one gives the function's value.
    pub body: Vec<Stmt>,
}

/// The body of a test or an effect: something that owns variables, effects and shells.
#[derive(Debug, Default)]
pub struct Owner {
    /// A test's own time limit.
    pub limit: Option<Timeout>,
    /// The variables that an effect must be given. It is empty in a test.
    pub expects: Vec<Name>,
    /// The `let`s and assertions that run before anything is started.
    pub preamble: Vec<Stmt>,
    /// The effects that it starts.
    pub starts: Vec<Start>,
    /// The shells and variables that an effect publishes. It is empty in a test.
    pub exposes: Vec<Expose>,
    /// Its shell blocks, in the order that they run.
    pub shells: Vec<ShellBlock>,
    /// The block that runs when it is torn down.
    pub cleanup: Option<Cleanup>,
}

/// One `${Alias.name}` in an overlay, which makes its start wait for another of the same owner.
pub(crate) struct SiblingRead {
    /// The position, among the owner's starts, of the start that has the alias.
    pub sibling: usize,
    /// Where the variable is read.
    pub span: Span,
}

impl Owner {
    /// The position of the start that has this alias. Of two, the later counts.
    pub(crate) fn aliased(&self, alias: &str) -> Option<usize> {
        self.starts
            .iter()
            .rposition(|start| start.alias.as_ref().is_some_and(|name| name.text == alias))
    }

    /// The names that the preamble declares with `let`.
    pub(crate) fn variables(&self) -> impl Iterator<Item = &Name> {
        self.preamble
            .iter()
            .filter_map(|statement| match &statement.kind {
                StmtKind::Let { name, .. } => Some(name),
                _ => None,
            })
    }

    /// The names in its blocks for its own shells, as against those for shells of its effects.
    pub(crate) fn own_shells(&self) -> impl Iterator<Item = &Name> {
        self.shells
            .iter()
            .filter(|block| block.alias.is_none())
            .map(|block| &block.name)
    }

    /// Each place where the overlay of `start` reads a variable of another of this owner's starts.
    pub(crate) fn sibling_reads(&self, start: &Start) -> Vec<SiblingRead> {
        let mut reads = Vec::new();
        let mut note = |reference: &Reference, span: Span| {
            if let Reference::Export { alias, .. } = reference
                && let Some(sibling) = self.aliased(alias)
            {
                reads.push(SiblingRead { sibling, span });
            }
        };

        for OverlayEntry { value, .. } in &start.overlay {
            match &value.kind {
                ExprKind::Reference(reference) => note(reference, value.span),
                ExprKind::Text(template) => {
                    for part in &template.parts {
                        if let Part::Reference(reference, span) = part {
                            note(reference, *span);
                        }
                    }
                }
                ExprKind::Call { .. } => {}
            }
        }
        reads
    }
}

/// A line such as `# skip unless CI`, above a definition.
#[derive(Debug)]
pub struct Marker {
    /// The whole line.
    pub span: Span,
    /// What it does when its condition holds.
    pub kind: MarkerKind,
    /// The part from `if` or `unless` on. A marker without one always holds.
    pub condition: Option<Condition>,
}

/// What a marker does to the tests that reach its definition.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum MarkerKind {
    /// They are skipped if the condition holds.
    Skip,
    /// They are skipped unless the condition holds.
    Run,
    /// They are retried after a failure if the condition holds.
    Flaky,
}

/// The condition of a marker.
#[derive(Debug)]
pub struct Condition {
    /// Whether it is written with `unless` and not `if`.
    pub negated: bool,
    /// The value that is tested.
    pub subject: Expr,
    /// How that value is tested.
    pub comparison: Comparison,
}

/// The test that a marker's condition makes of a value.
#[derive(Debug)]
pub enum Comparison {
    /// No operator: the value is not empty.
    NotEmpty,
    /// `= expr`: the two values are equal.
    Equals(Expr),
    /// `? regex`: the regex occurs in the value.
    Matches(Pattern),
}

/// A line `start Effect [as Alias] [{ overlay }]`.
#[derive(Debug)]
pub struct Start {
    /// The name of the effect.
    pub effect: Name,
    /// The name by which the starter reaches what the effect exposes.
    pub alias: Option<Name>,
    /// The variables that are added to the effect's environment.
    pub overlay: Vec<OverlayEntry>,
}

/// One `KEY := value` of an overlay. `KEY` alone stands for `KEY := KEY`.
#[derive(Debug)]
pub struct OverlayEntry {
    /// The name of the variable in the effect.
    pub key: Name,
    /// Its value, which is computed in the starter.
    pub value: Expr,
}

/// An `expose` line of an effect.
#[derive(Debug)]
pub struct Expose {
    /// Whether it publishes a shell or a variable.
    pub kind: ExportKind,
    /// The alias of the dependency that the item is passed on from.
    pub from: Option<Name>,
    /// The item's name, and any other that it is published under.
    pub item: Renamed,
}

/// The kinds of thing that an effect can publish.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ExportKind {
    /// A running shell.
    Shell,
    /// The value of a variable.
    Variable,
}

/// A block `shell [Alias.]name { … }`.
#[derive(Debug)]
pub struct ShellBlock {
    /// Its head, from the keyword through the name.
    pub span: Span,
    /// The alias of the effect that exposes the shell, if the shell is not the owner's own.
    pub alias: Option<Name>,
    /// The name of the shell.
    pub name: Name,
    /// The statements that run in that shell.
    pub body: Vec<Stmt>,
}

/// A block `cleanup { … }`.
#[derive(Debug)]
pub struct Cleanup {
    /// The place of the keyword.
    pub span: Span,
    /// The statements, which run in a fresh shell.
    pub body: Vec<Stmt>,
}

/// A statement, and where it is written.
#[derive(Debug)]
pub struct Stmt {
    /// Its place in the file.
    pub span: Span,
    /// What it does.
    pub kind: StmtKind,
}

/// The kinds of statement.
#[derive(Debug)]
pub enum StmtKind {
    /// `> text` or `=> text`, which types into the shell.
    Send {
        /// The text to type.
        text: Template,
        /// Whether a line feed follows, as it does after `>`.
        newline: bool,
    },
    /// `!= text` or `!? regex`, which sets the shell's fail pattern. `None` clears it.
    FailPattern(Option<Pattern>),
    /// `<= text` or `<? regex`, which waits for output.
    Match {
        /// A timeout for this match alone.
        timeout: Option<Timeout>,
        /// What to wait for.
        pattern: Pattern,
    },
    /// `<{ … }`, which waits for several patterns in any order.
    MultiMatch {
        /// A timeout for this block alone.
        timeout: Option<Timeout>,
        /// What to wait for.
        patterns: Vec<Pattern>,
    },
    /// A match operator with no pattern, which consumes all the output so far.
    Discard,
    /// `~5s` or `@5s`, which sets the timeout of the shell's later matches.
    Timeout(Timeout),
    /// `let name [:= value]`, which declares a variable.
    Let {
        /// The variable's name.
        name: Name,
        /// Its first value. Without one it is empty.
        value: Option<Expr>,
    },
    /// `name := value`, which changes a variable.
    Assign {
        /// The variable's name.
        name: Name,
        /// Its new value.
        value: Expr,
    },
    /// `value = text` or `value ? regex`, which fails the test unless the value matches.
    Assert {
        /// The value that is tested.
        subject: Expr,
        /// What it must match.
        pattern: Pattern,
    },
    /// An expression alone, usually a call.
    Expr(Expr),
    /// A comment. It is a statement: it has a value, and the fail pattern is checked before it.
    Comment,
}

/// A duration with its sign, such as `~5s` or `@5s`.
#[derive(Debug, Clone, Copy)]
pub struct Timeout {
    /// Whether the sign is `~`, which the run's multiplier scales. `@` is not scaled.
    pub tolerance: bool,
    /// The duration as written.
    pub duration: Duration,
}

/// The text after a `=` or `?` operator.
#[derive(Debug)]
pub struct Pattern {
    /// Whether it is a regex and not plain text.
    pub regex: bool,
    /// The pattern, before its references are filled in.
    pub text: Template,
}

/// A string or a payload: text that may hold `${references}`.
#[derive(Debug)]
pub struct Template {
    /// Its place in the file, without any quotes.
    pub span: Span,
    /// Its pieces, in order.
    pub parts: Vec<Part>,
}

/// One piece of a [`Template`].
#[derive(Debug)]
pub enum Part {
    /// Plain text, with its escapes resolved.
    Text(String),
    /// A `${…}` and its place. Depending on the dialect, some of these are plain text after all.
    Reference(Reference, Span),
}

/// A use of a value by its name.
#[derive(Debug, Clone)]
pub enum Reference {
    /// A variable, or failing that an environment variable.
    Name(String),
    /// A group of the latest regex match, by its number.
    Capture(usize),
    /// `Alias.name`, a variable that an effect exposes.
    Export {
        /// The alias that the effect was started under.
        alias: String,
        /// The name that the variable is exposed under.
        name: String,
    },
}

/// An expression, and where it is written. Every value is a string.
#[derive(Debug)]
pub struct Expr {
    /// Its place in the file.
    pub span: Span,
    /// What it computes.
    pub kind: ExprKind,
}

/// The kinds of expression.
#[derive(Debug)]
pub enum ExprKind {
    /// A string or a number.
    Text(Template),
    /// A variable or a capture.
    Reference(Reference),
    /// A call of a function or a built-in.
    Call {
        /// The function's name.
        name: Name,
        /// The arguments.
        args: Vec<Expr>,
    },
}
