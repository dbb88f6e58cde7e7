//! Parses the meta statements, which are those in brackets.

use std::sync::Arc;

use super::parser::{Parser, Result, excerpt};
use super::{Directive, DocLine, Loop, LoopItems, Macro, Op, Scope, SourceLine, SyntaxError};
use crate::settings::split_value;

/// What the names of Lux's own shells begin with.
const RESERVED_SHELLS: [&str; 4] = ["lux", "cleanup", "pre_case", "post_case"];

impl Parser<'_> {
    /// Parses what stands between the brackets. What is only a directive gives `None`.
    pub fn meta(&mut self, at: SourceLine, text: &str) -> Result<Option<Op>> {
        let keyword = text.split(' ').next().unwrap_or(text);
        let argument = text[keyword.len()..].strip_prefix(' ');
        match (keyword, argument) {
            ("macro", Some(head)) => self.macro_definition(at, head)?,
            ("config", Some(setting)) => self.config(at, setting),
            ("doc", None) => self.doc_block(at)?,
            (_, Some(doc)) if let Some(level) = doc_level(keyword) => self.doc_line(at, level, doc),
            _ => {
                let Some(op) = self.meta_op(at, keyword, argument)? else {
                    let message = format!("Unknown meta command {}", excerpt(text));
                    return Err(SyntaxError::new(at, message));
                };
                return Ok(Some(op));
            }
        }
        Ok(None)
    }

    /// Parses a meta statement that runs. It gives `None` if there is no such statement.
    fn meta_op(
        &mut self,
        at: SourceLine,
        keyword: &str,
        argument: Option<&str>,
    ) -> Result<Option<Op>> {
        let unless_empty = || argument.filter(|text| !text.is_empty()).map(str::to_owned);
        let op = match (keyword, argument) {
            ("shell", None | Some("")) => Op::Shell(None),
            ("shell", Some(name)) => Op::Shell(Some(self.shell_name(at, name)?)),
            ("newshell", Some(name)) => {
                self.add_directive(at, Directive::NewShell);
                Op::NewShell(self.shell_name(at, name)?)
            }
            ("endshell", Some(status)) => Op::EndShell(status.to_owned()),
            ("endshell", None) => {
                let message = "[endshell] needs the exit status, as in [endshell 0]";
                return Err(SyntaxError::new(at, message));
            }
            ("cleanup", _) if self.is_nested() => return Err(SyntaxError::nested_cleanup(at)),
            ("cleanup", _) => {
                self.add_directive(at, Directive::Cleanup);
                Op::Cleanup(unless_empty())
            }
            ("include", Some(name)) => {
                let name = name.to_owned();
                let is_nested = self.is_nested();
                self.add_directive(at, Directive::Include { name, is_nested });
                Op::Include
            }
            ("invoke", Some(words)) => {
                let (name, args) = self.macro_head(at, words)?;
                Op::Invoke { name, args }
            }
            ("loop", head) => Op::Loop(self.loop_block(at, head.unwrap_or(""))?),
            ("my", Some(text)) => self.assignment(at, Scope::My, text)?,
            ("local", Some(text)) => self.assignment(at, Scope::Local, text)?,
            ("global", Some(text)) => self.assignment(at, Scope::Global, text)?,
            ("timeout", _) => Op::Timeout(unless_empty()),
            ("sleep", Some(seconds)) => Op::Sleep(seconds.to_owned()),
            ("progress", Some(text)) => Op::Progress(text.to_owned()),
            ("pattern_mode", _) => Op::PatternMode(unless_empty()),
            _ => return Ok(None),
        };
        Ok(Some(op))
    }

    fn config(&mut self, at: SourceLine, setting: &str) {
        let (name, value) = split_value(setting);
        let name = name.to_owned();
        let value = value.map(str::to_owned);
        self.add_directive(at, Directive::Config { name, value });
    }

    /// Parses a macro up to its end. Only one at the top level is defined.
    fn macro_definition(&mut self, at: SourceLine, head: &str) -> Result<()> {
        let (name, params) = self.macro_head(at, head)?;
        let body = self.nested_block(at, "endmacro")?.body;
        if !self.is_nested() {
            let definition = Macro { name, params, body };
            self.add_directive(at, Directive::Macro(Arc::new(definition)));
        }
        Ok(())
    }

    fn loop_block(&mut self, at: SourceLine, head: &str) -> Result<Loop> {
        let head = head.trim_start_matches(' ');
        let mut over = None;
        if !head.is_empty() {
            let (variable, items) = head.split_once(' ').unwrap_or((head, ""));
            over = Some(LoopItems {
                variable: variable.to_owned(),
                items: items.to_owned(),
            });
        }
        let block = self.nested_block(at, "endloop")?;
        Ok(Loop {
            over,
            body: block.body,
            end: block.end,
        })
    }

    fn warn_of_whitespace(&mut self, at: SourceLine, kind: &str, name: &str) {
        if name.contains(char::is_whitespace) {
            self.warn(at, format!("{kind} name \"{name}\" contains whitespace"));
        }
    }

    fn shell_name(&mut self, at: SourceLine, name: &str) -> Result<String> {
        if let Some(prefix) = RESERVED_SHELLS
            .iter()
            .find(|prefix| name.starts_with(**prefix))
        {
            let message = format!("shell names that begin with '{prefix}' are reserved");
            return Err(SyntaxError::new(at, message));
        }
        if name.is_empty() || name.contains("$$") {
            let message = format!("{} cannot be a shell's name", excerpt(name));
            return Err(SyntaxError::new(at, message));
        }
        self.warn_of_whitespace(at, "Shell", name);
        Ok(name.to_owned())
    }

    fn assignment(&mut self, at: SourceLine, scope: Scope, text: &str) -> Result<Op> {
        let Some((name, value)) = text.split_once('=') else {
            let message = format!("{} lacks '=' and a value", excerpt(text));
            return Err(SyntaxError::new(at, message));
        };
        self.warn_of_whitespace(at, "Variable", name);
        Ok(Op::Assign {
            scope,
            name: name.to_owned(),
            value: value.to_owned(),
        })
    }

    /// Splits what follows `[macro` or `[invoke` into the macro's name and the other words.
    fn macro_head(&mut self, at: SourceLine, text: &str) -> Result<(String, Vec<String>)> {
        let Some(mut words) = split_arguments(text) else {
            let message = format!("a double quote is never closed in {}", excerpt(text));
            return Err(SyntaxError::new(at, message));
        };
        if words.is_empty() {
            return Err(SyntaxError::new(at, "the macro's name is missing"));
        }
        let name = words.remove(0);
        self.warn_of_whitespace(at, "Macro", &name);
        Ok((name, words))
    }

    fn doc_line(&mut self, at: SourceLine, level: usize, text: &str) {
        if text.trim().is_empty() {
            self.warn(at, "Empty doc text");
        }
        let text = text.to_owned();
        self.add_directive(at, Directive::Doc(DocLine { level, text }));
    }

    /// Parses the lines from `[doc]` to `[enddoc]`: a summary, an empty line, and the details.
    fn doc_block(&mut self, at: SourceLine) -> Result<()> {
        let mut lines = Vec::new();
        loop {
            let Some(line) = self.lines.next() else {
                return Err(SyntaxError::new(at, "[enddoc] is missing"));
            };
            match line.text.trim() {
                "[enddoc]" => break,
                text => lines.push(text.to_owned()),
            }
        }

        if lines.first().is_none_or(String::is_empty) {
            self.warn(at, "Missing summary line");
        } else if !lines.get(1).is_some_and(String::is_empty) {
            self.warn(at, "Empty line expected after summary line");
        } else if lines.len() == 2 {
            self.warn(at, "More documentation lines expected after empty line");
        }

        for (index, text) in lines.into_iter().enumerate() {
            if !text.is_empty() {
                let level = if index == 0 { 1 } else { 2 };
                self.add_directive(at, Directive::Doc(DocLine { level, text }));
            }
        }
        Ok(())
    }
}

/// The level of a keyword such as `doc` or `doc2`.
fn doc_level(keyword: &str) -> Option<usize> {
    let digits = keyword.strip_prefix("doc")?;
    if digits.is_empty() {
        return Some(1);
    }
    let level: u8 = digits.parse().ok()?;
    (level > 0).then_some(level.into())
}

/// Splits a macro's arguments at spaces, or gives `None` if a quote is left open. A quote may open
/// in the middle of a word, and its end ends the word.
fn split_arguments(text: &str) -> Option<Vec<String>> {
    let mut words = Vec::new();
    let mut word = String::new();
    let mut is_quoted = false;
    let mut characters = text.chars().peekable();
    while let Some(character) = characters.next() {
        match character {
            '"' => {
                if is_quoted {
                    words.push(std::mem::take(&mut word));
                }
                is_quoted = !is_quoted;
            }
            ' ' if !is_quoted => {
                if !word.is_empty() {
                    words.push(std::mem::take(&mut word));
                }
            }
            '\\' => {
                let escaped = characters.next_if(|next| matches!(next, '"' | '\\'));
                word.push(escaped.unwrap_or('\\'));
            }
            other => word.push(other),
        }
    }

    if is_quoted {
        return None;
    }
    if !word.is_empty() {
        words.push(word);
    }
    Some(words)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn arguments_split_as_in_lux() {
        let split = split_arguments(r#"a  "" b"c d"e \"f\\ "\n\"""#).unwrap();
        assert_eq!(split, ["a", "", "bc d", "e", r#""f\"#, r#"\n""#]);
        assert_eq!(split_arguments(r#"a "b"#), None);
    }
}
