//! Statements and directives. Like Lux, it stops at a file's first error.

use std::sync::Arc;

use relux_engine::Source;
use relux_model::log::clip;

use super::lines::{BLANKS, Line, Lines, Problem, QUOTES, syntax_error};
use super::{At, Directive, Expect, File, Macro, Op, Scope, Statement, Watch};

/// Of loops and macros in each other.
const MAX_NESTING: usize = 64;

const RESERVED_SHELLS: [&str; 4] = ["lux", "cleanup", "pre_case", "post_case"];

pub fn parse(source: Source) -> File {
    let mut parser = Parser {
        lines: Lines::new(&source.text),
        directives: Vec::new(),
        depth: 0,
    };
    let parsed = parser.block(None);
    let mut directives = parser.directives;
    let (body, _) = parsed.unwrap_or_else(|(at, message)| {
        directives.push((at, Directive::Error(message)));
        Default::default()
    });
    File {
        source,
        body,
        directives,
    }
}

struct Parser<'a> {
    lines: Lines<'a>,
    directives: Vec<(At, Directive)>,
    depth: usize,
}

fn quote(text: &str) -> String {
    format!("'{}'", clip(text, 200))
}

impl Parser<'_> {
    fn warn(&mut self, at: At, text: impl Into<String>) {
        self.directives.push((at, Directive::Warning(text.into())));
    }

    /// Up to the line `[closer]` of the block that opened at the given place, or else to the end. Returns that line too.
    fn block(&mut self, opened: Option<(At, &str)>) -> Result<(Vec<Statement>, At), Problem> {
        let mut body = Vec::new();
        while let Some(line) = self.lines.next() {
            let (at, text) = self.whole_statement(line)?;
            let op = match text.strip_prefix('[') {
                None => self.operator(at, &text)?,
                Some(meta) => {
                    let trimmed = meta.trim_end_matches(BLANKS);
                    let meta_text = trimmed.strip_suffix(']').ok_or_else(|| {
                        syntax_error(at, format!("{}: ']' must end the line", quote(&text)))
                    })?;
                    if trimmed.len() < meta.len() {
                        self.warn(at, "Trailing whitespaces");
                    }
                    if opened.is_some_and(|(_, closer)| closer == meta_text) {
                        return Ok((body, at));
                    }
                    self.meta(at, meta_text)?
                }
            };
            body.extend(op.map(|op| Statement { at, op }));
        }
        opened.map_or(Ok((body, At::default())), |(at, closer)| {
            Err(syntax_error(at, format!("[{closer}] is missing")))
        })
    }

    fn nested(&mut self, at: At, closer: &str) -> Result<(Vec<Statement>, At), Problem> {
        if self.depth >= MAX_NESTING {
            return Err(syntax_error(
                at,
                format!("loops and macros are nested more than {MAX_NESTING} deep"),
            ));
        }
        (self.depth, self.lines.is_nested) = (self.depth + 1, true);
        let block = self.block(Some((at, closer)));
        self.depth -= 1;
        self.lines.is_nested = self.depth > 0;
        block
    }

    /// The statement that begins on this line, with any quote resolved.
    fn whole_statement(&mut self, line: Line) -> Result<(At, String), Problem> {
        let content = line.content();
        if let Some(head) = content.strip_prefix(QUOTES) {
            let (body, at, rest) = self.lines.quoted(&line)?;
            if !rest.trim_matches(BLANKS).is_empty() {
                return Err(syntax_error(
                    at,
                    format!("{} follows the closing '{QUOTES}'", quote(&rest)),
                ));
            } else if !rest.is_empty() {
                self.warn(at, "Trailing whitespaces");
            }
            let mut text = format!("{head}{body}")
                .trim_start_matches(BLANKS)
                .to_owned();
            if text.starts_with('~') {
                text.retain(|character| character != '\n');
            }
            let kind = match text.as_str() {
                "!" | "~" => "send",
                "?" | "??" | "???" | "?+" | "?++" => "expect",
                "-" => "fail",
                "+" => "success",
                "@" => "break",
                _ => return Ok((at, text)),
            };
            self.warn(at, format!("Empty multi-line {kind} command"));
            // It has had its warning, and would do nothing.
            return Ok((at, if text == "~" { String::new() } else { text }));
        }
        let is_assignment = ["[global ", "[local ", "[my ", "[config "]
            .iter()
            .any(|it| content.starts_with(it));
        if is_assignment && !content.trim_end_matches(BLANKS).ends_with(']') {
            let mut ahead = self.lines.clone();
            if let Some(opening) = ahead
                .next()
                .filter(|next| next.content().trim_end_matches(BLANKS) == QUOTES)
            {
                let (body, at, rest) = ahead.quoted(&opening)?;
                self.lines = ahead;
                return match rest.trim_end_matches(BLANKS) {
                    "]" => Ok((at, format!("{content}{body}{rest}"))),
                    _ => Err(syntax_error(
                        at,
                        format!("a quoted value ends with '{QUOTES}]'"),
                    )),
                };
            }
        }
        Ok((line.at, content.to_owned()))
    }

    fn operator(&mut self, at: At, text: &str) -> Result<Option<Op>, Problem> {
        let expects = [
            ("?++", Expect::Adjacent),
            ("?+", Expect::Unordered),
            ("???", Expect::Verbatim),
            ("??", Expect::Template),
            ("?", Expect::Regex),
        ];
        if let Some((kind, pattern)) = expects
            .into_iter()
            .find_map(|(op, kind)| Some((kind, text.strip_prefix(op)?)))
        {
            let flushes =
                pattern.is_empty() && !matches!(kind, Expect::Adjacent | Expect::Unordered);
            return Ok(Some(if flushes {
                Op::Flush
            } else {
                Op::Expect(kind, pattern.to_owned())
            }));
        }
        let mut characters = text.chars();
        let (first, rest) = (characters.next(), characters.as_str().to_owned());
        if text == "~" {
            self.warn(at, "Empty send command");
        }
        Ok(Some(match first {
            None | Some('#') => return Ok(None),
            Some(op @ ('!' | '~')) => Op::Send {
                text: rest,
                ends_line: op == '!',
            },
            Some('-') => Op::Watch(Watch::Fail, rest),
            Some('+') => Op::Watch(Watch::Success, rest),
            Some('@') => Op::Watch(Watch::Break, rest),
            Some(_) => return Err(syntax_error(at, quote(text))),
        }))
    }

    fn meta(&mut self, at: At, text: &str) -> Result<Option<Op>, Problem> {
        let (keyword, rest) = text
            .split_once(' ')
            .map_or((text, None), |(keyword, rest)| (keyword, Some(rest)));
        let owned = rest.map(str::to_owned);
        let doc_level = keyword.strip_prefix("doc").and_then(|it| {
            if it.is_empty() {
                Some(1)
            } else {
                it.parse::<u8>().ok()
            }
        });
        Ok(Some(match (keyword, rest) {
            ("shell", None | Some("")) => Op::Shell(None),
            ("shell", Some(name)) => Op::Shell(Some(self.shell_name(at, name)?)),
            ("newshell", Some(name)) => {
                self.directives.push((at, Directive::NewShell));
                Op::NewShell(self.shell_name(at, name)?)
            }
            ("endshell", Some(status)) => Op::EndShell(status.to_owned()),
            ("endshell", None) => {
                return Err(syntax_error(
                    at,
                    "[endshell] needs the exit status, as in [endshell 0]",
                ));
            }
            ("cleanup", _) if self.depth > 0 => {
                return Err(syntax_error(at, "[cleanup] cannot be in a macro or a loop"));
            }
            ("cleanup", _) => {
                self.directives.push((at, Directive::Cleanup));
                Op::Cleanup(owned.filter(|name| !name.is_empty()))
            }
            ("include", Some(name)) => {
                self.directives.push((
                    at,
                    Directive::Include {
                        name: name.to_owned(),
                        is_nested: self.depth > 0,
                    },
                ));
                Op::Include
            }
            ("invoke", Some(words)) => {
                let (name, args) = self.macro_head(at, words)?;
                Op::Invoke { name, args }
            }
            ("macro", Some(words)) => {
                let ((name, params), (body, _)) =
                    (self.macro_head(at, words)?, self.nested(at, "endmacro")?);
                if self.depth == 0 {
                    self.directives
                        .push((at, Directive::Macro(Arc::new(Macro { name, params, body }))));
                }
                return Ok(None);
            }
            ("loop", _) => {
                let head = rest
                    .map(|it| it.trim_start_matches(' '))
                    .filter(|it| !it.is_empty());
                let over = head
                    .map(|it| it.split_once(' ').unwrap_or((it, "")))
                    .map(|(name, items)| (name.into(), items.into()));
                let (body, end) = self.nested(at, "endloop")?;
                Op::Loop { over, body, end }
            }
            ("my", Some(rest)) => self.assignment(at, Scope::My, rest)?,
            ("local", Some(rest)) => self.assignment(at, Scope::Local, rest)?,
            ("global", Some(rest)) => self.assignment(at, Scope::Global, rest)?,
            ("timeout", _) => Op::Timeout(owned.filter(|it| !it.is_empty())),
            ("sleep", Some(seconds)) => Op::Sleep(seconds.to_owned()),
            ("progress", Some(text)) => Op::Progress(text.to_owned()),
            ("pattern_mode", _) => Op::PatternMode(owned.filter(|it| !it.is_empty())),
            ("config", Some(rest)) => {
                let (name, value) = rest
                    .split_once('=')
                    .map_or((rest, None), |(name, it)| (name, Some(it.to_owned())));
                self.directives.push((
                    at,
                    Directive::Config {
                        name: name.to_owned(),
                        value,
                    },
                ));
                return Ok(None);
            }
            ("doc", None) => return self.doc_block(at).map(|()| None),
            (_, Some(text)) if let Some(level) = doc_level.filter(|&level| level > 0) => {
                if text.trim().is_empty() {
                    self.warn(at, "Empty doc text");
                }
                self.directives.push((
                    at,
                    Directive::Doc {
                        level: level.into(),
                        text: text.to_owned(),
                    },
                ));
                return Ok(None);
            }
            _ => {
                return Err(syntax_error(
                    at,
                    format!("Unknown meta command {}", quote(text)),
                ));
            }
        }))
    }

    fn check_name(&mut self, at: At, kind: &str, name: &str) {
        if name.contains(char::is_whitespace) {
            self.warn(at, format!("{kind} name \"{name}\" contains whitespace"));
        }
    }

    fn shell_name(&mut self, at: At, name: &str) -> Result<String, Problem> {
        if let Some(prefix) = RESERVED_SHELLS
            .into_iter()
            .find(|prefix| name.starts_with(prefix))
        {
            return Err(syntax_error(
                at,
                format!("shell names that begin with '{prefix}' are reserved"),
            ));
        } else if name.is_empty() || name.contains("$$") {
            return Err(syntax_error(
                at,
                format!("{} cannot be a shell's name", quote(name)),
            ));
        }
        self.check_name(at, "Shell", name);
        Ok(name.to_owned())
    }

    fn assignment(&mut self, at: At, scope: Scope, text: &str) -> Result<Op, Problem> {
        let (name, value) = text
            .split_once('=')
            .ok_or_else(|| syntax_error(at, format!("{} lacks '=' and a value", quote(text))))?;
        self.check_name(at, "Variable", name);
        Ok(Op::Assign {
            scope,
            name: name.to_owned(),
            value: value.to_owned(),
        })
    }

    fn macro_head(&mut self, at: At, text: &str) -> Result<(String, Vec<String>), Problem> {
        let open = || {
            syntax_error(
                at,
                format!("a double quote is never closed in {}", quote(text)),
            )
        };
        let mut words = split_arguments(text).ok_or_else(open)?.into_iter();
        let name = words
            .next()
            .ok_or_else(|| syntax_error(at, "the macro's name is missing"))?;
        self.check_name(at, "Macro", &name);
        Ok((name, words.collect()))
    }

    fn doc_block(&mut self, at: At) -> Result<(), Problem> {
        let mut lines = Vec::new();
        loop {
            let line = self
                .lines
                .next()
                .ok_or_else(|| syntax_error(at, "[enddoc] is missing"))?;
            match line.text.trim() {
                "[enddoc]" => break,
                text => lines.push(text.to_owned()),
            }
        }
        match Vec::from_iter(lines.iter().map(String::is_empty))[..] {
            [] | [true, ..] => self.warn(at, "Missing summary line"),
            [false] | [false, false, ..] => self.warn(at, "Empty line expected after summary line"),
            [false, true] => self.warn(at, "More documentation lines expected after empty line"),
            _ => {}
        }
        let docs = lines
            .into_iter()
            .enumerate()
            .filter(|(_, text)| !text.is_empty());
        self.directives.extend(docs.map(|(number, text)| {
            (
                at,
                Directive::Doc {
                    level: number.min(1) + 1,
                    text,
                },
            )
        }));
        Ok(())
    }
}

/// `None` if a quote is left open. A quote may open in the middle of a word, and its end ends the word.
fn split_arguments(text: &str) -> Option<Vec<String>> {
    let (mut words, mut word, mut is_quoted) = (Vec::new(), None::<String>, false);
    let mut characters = text.chars().peekable();
    while let Some(character) = characters.next() {
        match character {
            '"' if is_quoted => words.push(word.take().unwrap_or_default()),
            '"' => {}
            ' ' if !is_quoted => words.extend(word.take()),
            '\\' => word.get_or_insert_default().push(
                characters
                    .next_if(|it| matches!(it, '"' | '\\'))
                    .unwrap_or('\\'),
            ),
            other => word.get_or_insert_default().push(other),
        }
        is_quoted ^= character == '"';
    }
    (!is_quoted).then(|| words.into_iter().chain(word).collect())
}

#[test]
fn arguments_split_as_in_lux() {
    let split = split_arguments(r#"a  "" b"c d"e \"f\\ "\n\"""#).unwrap();
    assert_eq!(split, ["a", "", "bc d", "e", r#""f\"#, r#"\n""#]);
}
