//! A file's definitions, and the items of tests and effects.

use relux_engine::{Span, nearest};

use super::SyntaxError;
use super::ast::{
    Cleanup, Comparison, Condition, Definition, DefinitionKind, ExportKind, Expose, Expr, ExprKind,
    Function, Import, Marker, MarkerKind, Name, Owner, Reference, Renamed, ShellBlock, Start, Stmt,
};
use super::parser::{Parse, Parser, is_camel, is_name, is_snake, is_word_character};

/// The items of a test or effect, in the order that they must keep.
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
}

impl Parser<'_> {
    pub(super) fn definitions(&mut self) {
        let mut markers: Vec<Marker> = Vec::new();
        loop {
            self.skip_trivia();
            (self.runaway_quote, self.suspect_brace) = (None, None);
            let at_end = self.peek().is_none() || self.has_given_up();
            if let Some(marker) = markers
                .last()
                .filter(|_| at_end || self.peek_word() == "import")
            {
                let error = self
                    .expected("a test, effect or function")
                    .related(marker.span, "for this marker to apply to");
                self.report(error);
                markers.clear();
            }
            if at_end {
                self.out.has_gaps |= self.has_given_up();
                return;
            } else if self.peek() == Some('#') {
                match self.marker() {
                    Ok(marker) => markers.push(marker),
                    Err(error) => drop(self.recover(error)),
                }
            } else if let Err(error) = self.definition(std::mem::take(&mut markers)) {
                self.out.has_gaps = true;
                self.recover(error);
                while self.peek().is_some() && !self.at_definition() {
                    self.skip_line();
                    self.skip_space();
                }
            }
        }
    }

    fn definition(&mut self, markers: Vec<Marker>) -> Parse<()> {
        let (name, kind) = match self.peek_word() {
            "import" => return self.import(),
            "fn" | "pure" => self.function()?,
            "effect" => {
                self.eat("effect");
                (
                    self.effect_name()?,
                    DefinitionKind::Effect(self.owner(false)?),
                )
            }
            "test" => {
                self.eat("test");
                let (name, limit) = (self.test_name()?, self.timeout()?);
                (
                    name,
                    DefinitionKind::Test(Owner {
                        limit,
                        ..self.owner(true)?
                    }),
                )
            }
            word => {
                let error = self.expected("`test`, `effect`, `fn`, `pure fn` or `import`");
                return Err(
                    match nearest(word, ["test", "effect", "fn", "pure", "import"]) {
                        Some(meant) if !word.is_empty() => {
                            error.help(format!("did you mean `{meant}`?"))
                        }
                        _ if self.peek() == Some('}') => {
                            error.help("this `}` closes nothing; remove it")
                        }
                        _ => error,
                    },
                );
            }
        };
        self.out.definitions.push(Definition {
            markers,
            name,
            kind,
        });
        Ok(())
    }

    fn import(&mut self) -> Parse<()> {
        self.eat("import");
        let start = self.at;
        loop {
            if self
                .take_while(|c| is_word_character(c) || c == '-')
                .is_empty()
            {
                return Err(self
                    .expected("an import path")
                    .help("`import a/b` loads `relux/lib/a/b.relux`"));
            } else if self.peek() != Some('/') || self.rest().starts_with("//") {
                break;
            }
            self.advance(1);
        }
        let path = Name {
            text: self.text[start..self.at].to_owned(),
            span: self.span_from(start),
        };
        if self.rest().starts_with(".relux") {
            return Err(self
                .expected("the end of the import path")
                .help("leave out the `.relux`"));
        }
        self.skip_blanks();
        let names = if self.eat("{") {
            Some(self.list(Self::imported_name)?)
        } else {
            None
        };
        self.out.imports.push(Import { path, names });
        self.end_of_line()
    }

    fn imported_name(&mut self) -> Parse<Renamed> {
        let read = if is_camel(self.peek_word()) {
            Self::effect_name
        } else {
            Self::function_name
        };
        let name = read(self)?;
        Ok(Renamed {
            name,
            alias: if self.eat_word("as") {
                Some(read(self)?)
            } else {
                None
            },
        })
    }

    fn marker(&mut self) -> Parse<Marker> {
        let start = self.at;
        self.eat("#");
        let kinds = [
            ("skip", MarkerKind::Skip),
            ("run", MarkerKind::Run),
            ("flaky", MarkerKind::Flaky),
        ];
        let Some((_, kind)) = kinds.into_iter().find(|(word, _)| self.eat_word(word)) else {
            let error = self.expected("`skip`, `run` or `flaky`");
            return Err(error.help("`#` starts a marker; comments start with `//`"));
        };
        let negated = self.eat_word("unless");
        let condition = if negated || self.eat_word("if") {
            let subject = self.expr()?;
            self.refuse_double_equals()?;
            let comparison = if self.eat("=") {
                Comparison::Equals(self.expr()?)
            } else if self.eat("?") {
                Comparison::Matches(self.pattern(true))
            } else if self.rest().starts_with("!=") {
                return Err(self
                    .expected("`=` or `?`")
                    .help("there is no `!=`; swap `if` and `unless` instead"));
            } else {
                Comparison::NotEmpty
            };
            Some(Condition {
                negated,
                subject,
                comparison,
            })
        } else if !self.at_line_end() {
            return Err(self.expected("`if`, `unless` or the end of the line"));
        } else {
            None
        };
        self.end_of_line().map(|()| Marker {
            span: self.span_from(start),
            kind,
            condition,
        })
    }

    fn function(&mut self) -> Parse<(Name, DefinitionKind)> {
        let pure = self.eat_word("pure");
        if !self.eat_word("fn") {
            return Err(self.expected("`fn`"));
        }
        let name = self.function_name()?;
        self.expect("(")?;
        let params = self.parenthesised(|parser| parser.name("a parameter name"))?;
        Ok((
            name,
            DefinitionKind::Function(Function {
                pure,
                params,
                body: self.block()?,
            }),
        ))
    }

    fn test_name(&mut self) -> Parse<Name> {
        if is_name(self.peek_word()) {
            return self.name("a test name");
        }
        let start = self.at;
        let length = (self.peek() == Some('"'))
            .then(|| self.quoted_length())
            .flatten();
        let Some(length) = length.filter(|&length| length < self.rest_of_line().len()) else {
            let error = self.expected("a plain string for the test's name");
            return Err(
                error.help("write `test \"what it checks\" {`, with both quotes on this line")
            );
        };
        let text = self.advance(length + 2)[1..=length].to_owned();
        let name = Name {
            text,
            span: self.span_from(start),
        };
        self.skip_blanks();
        Ok(name)
    }

    fn owner(&mut self, is_test: bool) -> Parse<Owner> {
        let open = self.open_brace()?;
        let mut owner = Owner::default();
        let mut latest: Option<(Section, Span)> = None;
        loop {
            self.skip_trivia();
            if self.close_brace(open, self.at_definition()) {
                return Ok(owner);
            }
            let start = self.at;
            let head = Span::new(
                start,
                self.text
                    .ceil_char_boundary(start + self.peek_word().len().max(1)),
            );
            self.runaway_quote = None;
            match (self.item(&mut owner, is_test), latest) {
                (Err(error), _) => {
                    self.out.has_gaps = true;
                    self.skip_bad_line(start, error);
                }
                (Ok(section), Some((later, at)))
                    if section < later || later == Section::Cleanup =>
                {
                    self.report(misplaced(section, head, later, at, is_test));
                }
                (Ok(section), Some((same, _))) if section == same => {}
                (Ok(section), _) => latest = Some((section, head)),
            }
        }
    }

    fn item(&mut self, owner: &mut Owner, is_test: bool) -> Parse<Section> {
        let start = self.at;
        match self.peek_word() {
            word @ ("expect" | "expose") if is_test => Err(self
                .expected("an item of a test")
                .help(format!("only an effect can `{word}`"))),
            "expect" => self
                .expect_list(&mut owner.expects)
                .map(|()| Section::Expect),
            "expose" => self
                .expose()
                .map(|expose| owner.exposes.push(expose))
                .map(|()| Section::Expose),
            "start" => self
                .start()
                .map(|start| owner.starts.push(start))
                .map(|()| Section::Start),
            "shell" => self
                .shell_block()
                .map(|block| owner.shells.push(block))
                .map(|()| Section::Shell),
            "cleanup" => {
                self.eat("cleanup");
                owner.cleanup = Some(Cleanup {
                    span: self.span_from(start),
                    body: self.block()?,
                });
                Ok(Section::Cleanup)
            }
            _ if self.rest().starts_with("\"\"\"") => {
                self.doc_string(is_test).map(|()| Section::Doc)
            }
            word => {
                let kind = if word == "let" {
                    self.let_statement()?
                } else {
                    self.preamble_assertion(is_test)?
                };
                owner.preamble.push(Stmt {
                    span: self.span_from(start),
                    kind,
                });
                Ok(Section::Preamble)
            }
        }
    }

    fn doc_string(&mut self, is_test: bool) -> Parse<()> {
        let quotes = Span::new(self.at, self.at + 3);
        let unclosed = || SyntaxError::new(quotes, "expected `\"\"\"` to close this doc string");
        self.advance(self.rest()[3..].find("\"\"\"").ok_or_else(unclosed)? + 6);
        if !is_test {
            let error =
                SyntaxError::new(quotes, "expected an item of an effect, found a doc string");
            self.report(
                error.help("only a test has a doc string; describe an effect with `//` comments"),
            );
        }
        Ok(())
    }

    /// Whatever else stands directly in a test or effect can only be an assertion.
    fn preamble_assertion(&mut self, is_test: bool) -> Parse<super::ast::StmtKind> {
        let words = if is_test {
            "`let`, `start`"
        } else {
            "`expect`, `let`, `start`, `expose`"
        };
        let error = self.expected(&format!("{words}, `shell`, `cleanup` or an assertion"));
        let misspelt = nearest(
            self.peek_word(),
            ["shell", "cleanup", "start", "expect", "expose", "let"],
        );
        let subject = if self.at_expr() {
            Some(self.expr()?)
        } else {
            None
        };
        match (subject, misspelt) {
            (Some(subject), _) if self.rest().starts_with(['=', '?']) => self.assertion(subject),
            (_, Some(meant)) => Err(error.help(format!("did you mean `{meant}`?"))),
            _ if self.peek() == Some('#') => Err(error.help("comments start with `//`")),
            _ => Err(error.help("statements go inside a block: `shell name { … }`")),
        }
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
        let alias = if self.eat_word("as") {
            Some(self.alias()?)
        } else {
            None
        };
        let overlay = if self.eat("{") {
            self.list(Self::overlay_entry)?
        } else {
            Vec::new()
        };
        self.end_of_line().map(|()| Start {
            effect,
            alias,
            overlay,
        })
    }

    fn alias(&mut self) -> Parse<Name> {
        let alias = self.name("an alias")?;
        self.note_case(&alias, is_camel);
        Ok(alias)
    }

    /// Only 0.4 allowed aliases and shell names of any case.
    fn note_case(&mut self, name: &Name, later_rule: fn(&str) -> bool) {
        if !later_rule(&name.text) {
            self.out.evidence.only_04.get_or_insert(name.span);
        }
    }

    fn overlay_entry(&mut self) -> Parse<(Name, Expr)> {
        let key = self.name("a variable name")?;
        let value = match self.eat_binding() {
            true => self.expr()?,
            false => Expr {
                span: key.span,
                kind: ExprKind::Reference(Reference::Name(key.text.clone())),
            },
        };
        Ok((key, value))
    }

    /// `name` or `alias.name`.
    fn qualified_name(&mut self, what: &str) -> Parse<(Option<Name>, Name)> {
        let first = self.name(what)?;
        if !self.eat(".") {
            return Ok((None, first));
        }
        self.note_case(&first, is_camel);
        Ok((Some(first), self.name(what)?))
    }

    fn expose(&mut self) -> Parse<Expose> {
        let start = self.at;
        self.eat("expose");
        let before_kind = self.checkpoint();
        // In 0.4, `var` may be the name of the shell.
        let kind = if self.eat_word("shell") {
            Some(ExportKind::Shell)
        } else if self.eat_word("var") && is_name(self.peek_word()) {
            Some(ExportKind::Variable)
        } else {
            self.rewind(before_kind);
            None
        };
        let (from, name) = self.qualified_name("the name of a shell or variable")?;
        let alias = if self.eat_word("as") {
            Some(self.name("a name to expose it as")?)
        } else {
            None
        };
        let span = self.span_from(start);
        let evidence = &mut self.out.evidence;
        if kind.is_some() {
            &mut evidence.after_04
        } else {
            &mut evidence.only_04
        }
        .get_or_insert(span);
        self.end_of_line().map(|()| Expose {
            kind: kind.unwrap_or(ExportKind::Shell),
            from,
            item: Renamed { name, alias },
        })
    }

    fn shell_block(&mut self) -> Parse<ShellBlock> {
        let start = self.at;
        self.eat("shell");
        let (alias, name) = self.qualified_name("a shell name")?;
        self.note_case(&name, is_snake);
        Ok(ShellBlock {
            span: self.span_from(start),
            alias,
            name,
            body: self.block()?,
        })
    }
}

fn misplaced(section: Section, span: Span, later: Section, at: Span, is_test: bool) -> SyntaxError {
    if section == later {
        let error = SyntaxError::new(span, "expected one `cleanup`, found a second");
        return error.related(at, "the first").help("join the two blocks");
    }
    let order = match is_test {
        true => {
            "a test holds, in this order: a doc string, `let` and assertions, `start`, shell blocks, `cleanup`"
        }
        false => {
            "an effect holds, in this order: `expect`, `let` and assertions, `start`, `expose`, shell blocks, `cleanup`"
        }
    };
    let message = format!(
        "expected {} before {}, not after it",
        section.describe(),
        later.describe()
    );
    SyntaxError::new(span, message)
        .related(at, "move it above this")
        .help(order)
}
