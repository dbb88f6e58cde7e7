//! The top level of a file: imports, markers, and the heads of definitions.

use relux_engine::nearest;

use super::SyntaxError;
use super::ast::{
    Comparison, Condition, Definition, DefinitionKind, Function, Import, Marker, MarkerKind, Name,
    Owner, Renamed,
};
use super::blocks::DEFINITION_WORDS;
use super::items::OwnerKind;
use super::names::{is_camel, is_name, is_word_character};
use super::parser::{Parse, Parser};

impl Parser<'_> {
    /// Takes everything up to the end of the file.
    pub(super) fn definitions(&mut self) {
        let mut markers: Vec<Marker> = Vec::new();
        loop {
            self.skip_trivia();
            self.runaway_quote = None;
            self.suspect_brace = None;

            let at_end = self.peek().is_none() || self.has_given_up();
            if let Some(marker) = markers.last()
                && (at_end || self.peek_word() == "import")
            {
                let error = self.expected("a test, effect or function");
                self.report(error.related(marker.span, "for this marker to apply to"));
                markers.clear();
            }
            if at_end {
                self.out.has_gaps |= self.has_given_up();
                return;
            }

            if self.peek() == Some('#') {
                match self.marker() {
                    Ok(marker) => markers.push(marker),
                    Err(error) => {
                        self.recover(error);
                    }
                }
            } else if let Err(error) = self.definition(std::mem::take(&mut markers)) {
                self.skip_bad_definition(error);
            }
        }
    }

    /// Reports `error`, and skips to the next line that begins a definition.
    fn skip_bad_definition(&mut self, error: SyntaxError) {
        self.out.has_gaps = true;
        self.recover(error);
        while self.peek().is_some() && !self.at_definition() {
            self.skip_line();
            self.skip_space();
        }
    }

    /// Takes a definition or an import, and adds it to the result.
    fn definition(&mut self, markers: Vec<Marker>) -> Parse<()> {
        let definition = match self.peek_word() {
            "import" => return self.import(),
            "fn" | "pure" => self.function(markers)?,
            "effect" => self.effect(markers)?,
            "test" => self.test(markers)?,
            _ => return Err(self.not_a_definition()),
        };
        self.out.definitions.push(definition);
        Ok(())
    }

    fn not_a_definition(&self) -> SyntaxError {
        let error = self.expected("`test`, `effect`, `fn`, `pure fn` or `import`");
        let word = self.peek_word();
        match nearest(word, DEFINITION_WORDS) {
            Some(meant) if !word.is_empty() => error.help(format!("did you mean `{meant}`?")),
            _ if self.peek() == Some('}') => error.help("this `}` closes nothing; remove it"),
            _ => error,
        }
    }

    fn import(&mut self) -> Parse<()> {
        self.eat("import");
        let path = self.import_path()?;
        self.skip_blanks();
        let names = if self.eat("{") {
            Some(self.list(Self::imported_name)?)
        } else {
            None
        };

        self.out.imports.push(Import { path, names });
        self.end_of_line()
    }

    fn import_path(&mut self) -> Parse<Name> {
        let start = self.at;
        loop {
            let segment = self.take_while(|c| is_word_character(c) || c == '-');
            if segment.is_empty() {
                let error = self.expected("an import path");
                return Err(error.help("`import a/b` loads `relux/lib/a/b.relux`"));
            }
            let has_more = self.peek() == Some('/') && !self.rest().starts_with("//");
            if !has_more {
                break;
            }
            self.advance(1);
        }

        if self.rest().starts_with(".relux") {
            let error = self.expected("the end of the import path");
            return Err(error.help("leave out the `.relux`"));
        }
        Ok(Name {
            text: self.text[start..self.at].to_owned(),
            span: self.span_from(start),
        })
    }

    /// Takes `name [as alias]`. The alias must be in the same case as the name.
    fn imported_name(&mut self) -> Parse<Renamed> {
        let read_name = if is_camel(self.peek_word()) {
            Self::effect_name
        } else {
            Self::function_name
        };
        let name = read_name(self)?;
        let alias = self.optional_alias(read_name)?;
        Ok(Renamed { name, alias })
    }

    fn marker(&mut self) -> Parse<Marker> {
        let start = self.at;
        self.eat("#");
        let kind = if self.eat_word("skip") {
            MarkerKind::Skip
        } else if self.eat_word("run") {
            MarkerKind::Run
        } else if self.eat_word("flaky") {
            MarkerKind::Flaky
        } else {
            let error = self.expected("`skip`, `run` or `flaky`");
            return Err(error.help("`#` starts a marker; comments start with `//`"));
        };

        let condition = self.condition()?;
        self.end_of_line()?;
        Ok(Marker {
            span: self.span_from(start),
            kind,
            condition,
        })
    }

    /// Takes the rest of a marker, from its `if` or `unless` on.
    fn condition(&mut self) -> Parse<Option<Condition>> {
        if self.at_line_end() {
            return Ok(None);
        }
        let negated = self.eat_word("unless");
        if !negated && !self.eat_word("if") {
            return Err(self.expected("`if`, `unless` or the end of the line"));
        }

        let subject = self.expr()?;
        self.refuse_double_equals()?;
        let comparison = if self.eat("=") {
            Comparison::Equals(self.expr()?)
        } else if self.eat("?") {
            Comparison::Matches(self.regex_pattern())
        } else if self.rest().starts_with("!=") {
            let error = self.expected("`=` or `?`");
            return Err(error.help("there is no `!=`; swap `if` and `unless` instead"));
        } else {
            Comparison::NotEmpty
        };
        Ok(Some(Condition {
            negated,
            subject,
            comparison,
        }))
    }

    fn function(&mut self, markers: Vec<Marker>) -> Parse<Definition> {
        let pure = self.eat_word("pure");
        if !self.eat_word("fn") {
            return Err(self.expected("`fn`"));
        }
        let name = self.function_name()?;
        self.expect("(")?;
        let params = self.parenthesised(|parser| parser.name("a parameter name"))?;
        let body = self.block()?;
        Ok(Definition {
            markers,
            name,
            kind: DefinitionKind::Function(Function { pure, params, body }),
        })
    }

    fn effect(&mut self, markers: Vec<Marker>) -> Parse<Definition> {
        self.eat("effect");
        let name = self.effect_name()?;
        let body = self.owner(OwnerKind::Effect)?;
        Ok(Definition {
            markers,
            name,
            kind: DefinitionKind::Effect(body),
        })
    }

    fn test(&mut self, markers: Vec<Marker>) -> Parse<Definition> {
        self.eat("test");
        let name = self.test_name()?;
        let limit = self.timeout()?;
        let body = self.owner(OwnerKind::Test)?;
        Ok(Definition {
            markers,
            name,
            kind: DefinitionKind::Test(Owner { limit, ..body }),
        })
    }

    /// Takes a bare name, or a string on one line whose text is taken as it is written.
    fn test_name(&mut self) -> Parse<Name> {
        if is_name(self.peek_word()) {
            return self.name("a test name");
        }

        if self.peek() == Some('"')
            && let Some(length) = self.quoted_length()
            && length < self.rest_of_line().len()
        {
            let start = self.at;
            let with_quotes = self.advance(length + 2);
            let name = Name {
                text: with_quotes[1..=length].to_owned(),
                span: self.span_from(start),
            };
            self.skip_blanks();
            return Ok(name);
        }

        let error = self.expected("a plain string for the test's name");
        Err(error.help("write `test \"what it checks\" {`, with both quotes on this line"))
    }
}
