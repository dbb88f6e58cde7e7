//! The items of a test or an effect, and the order that they must keep.

use relux_engine::{Span, nearest};

use super::SyntaxError;
use super::ast::{
    Cleanup, ExportKind, Expose, Expr, ExprKind, Name, OverlayEntry, Owner, Reference, Renamed,
    ShellBlock, Start, Stmt, StmtKind,
};
use super::names::{is_camel, is_name, is_snake};
use super::parser::{Parse, Parser};

const DOC_QUOTES: &str = "\"\"\"";

/// The two definitions that hold items.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum OwnerKind {
    /// A `test`.
    Test,
    /// An `effect`.
    Effect,
}

/// The kinds of item, in the order that they must keep.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Section {
    Doc,
    Expect,
    Preamble,
    Start,
    Expose,
    Shell,
    Cleanup,
}

impl Section {
    fn describe(self) -> &'static str {
        match self {
            Self::Doc => "a doc string",
            Self::Expect => "`expect`",
            Self::Preamble => "`let` or an assertion",
            Self::Start => "`start`",
            Self::Expose => "`expose`",
            Self::Shell => "a shell block",
            Self::Cleanup => "`cleanup`",
        }
    }

    /// Whether an item of this section may come after one of `earlier`.
    fn may_follow(self, earlier: Self) -> bool {
        self >= earlier && earlier != Self::Cleanup
    }
}

/// The first word of an item, and the section that the item belongs to.
#[derive(Clone, Copy)]
struct ItemHead {
    section: Section,
    span: Span,
}

/// A name that may be that of an effect's export: `[alias.]name`.
struct QualifiedName {
    alias: Option<Name>,
    name: Name,
}

impl Parser<'_> {
    /// Takes the braces of a test or effect, and the items in them.
    pub(super) fn owner(&mut self, kind: OwnerKind) -> Parse<Owner> {
        let open = self.open_brace()?;
        let mut owner = Owner::default();
        // The item that began the furthest section so far.
        let mut furthest: Option<ItemHead> = None;
        loop {
            self.skip_trivia();
            if self.close_definition(open) {
                return Ok(owner);
            }

            let span = self.first_word();
            self.runaway_quote = None;
            let head = match self.item(&mut owner, kind) {
                Ok(section) => ItemHead { section, span },
                Err(error) => {
                    self.out.has_gaps = true;
                    self.skip_bad_line(span.start, error);
                    continue;
                }
            };

            match furthest {
                Some(earlier) if !head.section.may_follow(earlier.section) => {
                    self.report(misplaced(head, earlier, kind));
                }
                Some(earlier) if earlier.section == head.section => {}
                _ => furthest = Some(head),
            }
        }
    }

    /// The place of the word that is next, or else of the next character.
    fn first_word(&self) -> Span {
        let length = self.peek_word().len().max(1);
        Span::new(self.at, self.text.ceil_char_boundary(self.at + length))
    }

    /// Takes one item, adds it to `owner`, and returns its section.
    fn item(&mut self, owner: &mut Owner, kind: OwnerKind) -> Parse<Section> {
        let start = self.at;
        match self.peek_word() {
            word @ ("expect" | "expose") if kind == OwnerKind::Test => {
                let error = self.expected("an item of a test");
                Err(error.help(format!("only an effect can `{word}`")))
            }
            "expect" => {
                self.expect_list(&mut owner.expects)?;
                Ok(Section::Expect)
            }
            "expose" => {
                owner.exposes.push(self.expose()?);
                Ok(Section::Expose)
            }
            "start" => {
                owner.starts.push(self.start()?);
                Ok(Section::Start)
            }
            "shell" => {
                owner.shells.push(self.shell_block()?);
                Ok(Section::Shell)
            }
            "cleanup" => {
                self.eat("cleanup");
                let span = self.span_from(start);
                let body = self.block()?;
                owner.cleanup = Some(Cleanup { span, body });
                Ok(Section::Cleanup)
            }
            _ if self.rest().starts_with(DOC_QUOTES) => {
                self.doc_string(kind)?;
                Ok(Section::Doc)
            }
            word => {
                let statement = if word == "let" {
                    self.let_statement()?
                } else {
                    self.preamble_assertion(kind)?
                };
                owner.preamble.push(Stmt {
                    span: self.span_from(start),
                    kind: statement,
                });
                Ok(Section::Preamble)
            }
        }
    }

    fn doc_string(&mut self, kind: OwnerKind) -> Parse<()> {
        let quotes = Span::new(self.at, self.at + DOC_QUOTES.len());
        let Some(length) = self.text[quotes.end..].find(DOC_QUOTES) else {
            let message = "expected `\"\"\"` to close this doc string";
            return Err(SyntaxError::new(quotes, message));
        };
        self.advance(length + 2 * DOC_QUOTES.len());

        if kind == OwnerKind::Effect {
            let message = "expected an item of an effect, found a doc string";
            let help = "only a test has a doc string; describe an effect with `//` comments";
            self.report(SyntaxError::new(quotes, message).help(help));
        }
        Ok(())
    }

    /// Takes whatever else stands directly in a test or effect, which can only be an assertion.
    fn preamble_assertion(&mut self, kind: OwnerKind) -> Parse<StmtKind> {
        let words = match kind {
            OwnerKind::Test => "`let`, `start`",
            OwnerKind::Effect => "`expect`, `let`, `start`, `expose`",
        };
        let error = self.expected(&format!("{words}, `shell`, `cleanup` or an assertion"));
        let first_word = self.peek_word();

        if self.at_expr() {
            let subject = self.expr()?;
            if self.rest().starts_with(['=', '?']) {
                return self.assertion(subject);
            }
        }

        let keywords = ["shell", "cleanup", "start", "expect", "expose", "let"];
        Err(match nearest(first_word, keywords) {
            Some(meant) => error.help(format!("did you mean `{meant}`?")),
            None if self.peek() == Some('#') => error.help("comments start with `//`"),
            None => error.help("statements go inside a block: `shell name { … }`"),
        })
    }

    fn expect_list(&mut self, names: &mut Vec<Name>) -> Parse<()> {
        self.eat("expect");
        names.push(self.name("a variable name")?);
        while self.eat(",") || !self.peek_word().is_empty() {
            names.push(self.name("a variable name")?);
        }
        self.end_of_line()
    }

    fn start(&mut self) -> Parse<Start> {
        self.eat("start");
        let effect = self.effect_name()?;
        let alias = self.optional_alias(|parser| parser.name("an alias"))?;
        if let Some(alias) = &alias {
            self.note_case(alias, is_camel);
        }
        let overlay = if self.eat("{") {
            self.list(Self::overlay_entry)?
        } else {
            Vec::new()
        };

        self.end_of_line()?;
        Ok(Start {
            effect,
            alias,
            overlay,
        })
    }

    fn overlay_entry(&mut self) -> Parse<OverlayEntry> {
        let key = self.name("a variable name")?;
        let value = if self.eat_binding() {
            self.expr()?
        } else {
            Expr {
                span: key.span,
                kind: ExprKind::Reference(Reference::Name(key.text.clone())),
            }
        };
        Ok(OverlayEntry { key, value })
    }

    fn qualified_name(&mut self, what: &str) -> Parse<QualifiedName> {
        let first = self.name(what)?;
        if !self.eat(".") {
            return Ok(QualifiedName {
                alias: None,
                name: first,
            });
        }

        self.note_case(&first, is_camel);
        Ok(QualifiedName {
            alias: Some(first),
            name: self.name(what)?,
        })
    }

    fn expose(&mut self) -> Parse<Expose> {
        let start = self.at;
        self.eat("expose");
        let kind = self.export_kind();
        let QualifiedName { alias: from, name } =
            self.qualified_name("the name of a shell or variable")?;
        let alias = self.optional_alias(|parser| parser.name("a name to expose it as"))?;

        let span = self.span_from(start);
        if kind.is_some() {
            self.out.evidence.after_04.get_or_insert(span);
        } else {
            self.out.evidence.only_04.get_or_insert(span);
        }

        self.end_of_line()?;
        Ok(Expose {
            kind: kind.unwrap_or(ExportKind::Shell),
            from,
            item: Renamed { name, alias },
        })
    }

    /// Takes the `shell` or `var` after `expose`. In 0.4 there is none, and `var` may be the name
    /// of the shell.
    fn export_kind(&mut self) -> Option<ExportKind> {
        let before = self.checkpoint();
        if self.eat_word("shell") {
            Some(ExportKind::Shell)
        } else if self.eat_word("var") && is_name(self.peek_word()) {
            Some(ExportKind::Variable)
        } else {
            self.rewind(before);
            None
        }
    }

    fn shell_block(&mut self) -> Parse<ShellBlock> {
        let start = self.at;
        self.eat("shell");
        let QualifiedName { alias, name } = self.qualified_name("a shell name")?;
        self.note_case(&name, is_snake);
        Ok(ShellBlock {
            span: self.span_from(start),
            alias,
            name,
            body: self.block()?,
        })
    }
}

/// The error for an `item` that may not come after the `earlier` one.
fn misplaced(item: ItemHead, earlier: ItemHead, kind: OwnerKind) -> SyntaxError {
    if item.section == earlier.section {
        return SyntaxError::new(item.span, "expected one `cleanup`, found a second")
            .related(earlier.span, "the first")
            .help("join the two blocks");
    }

    let message = format!(
        "expected {} before {}, not after it",
        item.section.describe(),
        earlier.section.describe()
    );
    let order = match kind {
        OwnerKind::Test => {
            "a test holds, in this order: a doc string, `let` and assertions, `start`, shell \
             blocks, `cleanup`"
        }
        OwnerKind::Effect => {
            "an effect holds, in this order: `expect`, `let` and assertions, `start`, `expose`, \
             shell blocks, `cleanup`"
        }
    };
    SyntaxError::new(item.span, message)
        .related(earlier.span, "move it above this")
        .help(order)
}
