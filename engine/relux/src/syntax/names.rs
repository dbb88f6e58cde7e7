//! Words and names, and the rules for their case.

use relux_engine::Span;

use super::SyntaxError;
use super::ast::Name;
use super::parser::{Parse, Parser};

const RESERVED: [&str; 12] = [
    "fn", "pure", "effect", "test", "shell", "let", "start", "expect", "expose", "import",
    "cleanup", "as",
];

/// Whether `word` is a keyword, which cannot be a name.
pub(super) fn is_reserved(word: &str) -> bool {
    RESERVED.contains(&word)
}

/// Whether `c` can be part of a name or a keyword.
pub(super) fn is_word_character(c: char) -> bool {
    c.is_ascii_alphanumeric() || c == '_'
}

/// Whether `word` can be a name.
pub(super) fn is_name(word: &str) -> bool {
    word.starts_with(|c: char| !c.is_ascii_digit())
        && word.chars().all(is_word_character)
        && !is_reserved(word)
}

/// Whether `name` starts with a capital, as those of effects and their aliases do.
pub(super) fn is_camel(name: &str) -> bool {
    name.starts_with(|c: char| c.is_ascii_uppercase())
}

/// Whether `name` has no capitals, as those of functions and shells do.
pub(super) fn is_snake(name: &str) -> bool {
    !name.contains(|c: char| c.is_ascii_uppercase())
}

impl Parser<'_> {
    /// Takes a name, and the blanks after it. `what` says what it would name.
    pub(super) fn name(&mut self, what: &str) -> Parse<Name> {
        let word = self.peek_word();
        if is_reserved(word) {
            let help = format!("choose another name, such as `{word}_name`");
            self.report(self.expected(what).help(help));
        } else if !is_name(word) {
            return Err(self.expected(what));
        }

        let span = Span::new(self.at, self.at + word.len());
        if word == "var" {
            self.out.evidence.only_04.get_or_insert(span);
        }
        self.eat(word);
        Ok(Name {
            text: word.to_owned(),
            span,
        })
    }

    /// Takes the name of a function.
    pub(super) fn function_name(&mut self) -> Parse<Name> {
        let name = self.name("a function name")?;
        self.require_snake(&name);
        Ok(name)
    }

    /// Reports a function's name if it has capitals.
    pub(super) fn require_snake(&mut self, name: &Name) {
        let Name { text, span } = name;
        if !is_snake(text) {
            let message =
                format!("expected a function name, which has no capitals, found `{text}`");
            let help = format!("write it as `{}`", to_snake(text));
            self.report(SyntaxError::new(*span, message).help(help));
        }
    }

    /// Takes the name of an effect.
    pub(super) fn effect_name(&mut self) -> Parse<Name> {
        let name = self.name("an effect name")?;
        let text = &name.text;
        if !is_camel(text) {
            let message =
                format!("expected an effect name, which starts with a capital, found `{text}`");
            let help = format!("write it as `{}`", to_camel(text));
            self.report(SyntaxError::new(name.span, message).help(help));
        }
        Ok(name)
    }

    /// Takes `as` and the name after it, if `as` is next.
    pub(super) fn optional_alias(
        &mut self,
        read_name: impl FnOnce(&mut Self) -> Parse<Name>,
    ) -> Parse<Option<Name>> {
        if self.eat_word("as") {
            read_name(self).map(Some)
        } else {
            Ok(None)
        }
    }

    /// Notes a name that breaks `later_rule` as evidence of 0.4, which alone allowed aliases and
    /// shell names of any case.
    pub(super) fn note_case(&mut self, name: &Name, later_rule: fn(&str) -> bool) {
        if !later_rule(&name.text) {
            self.out.evidence.only_04.get_or_insert(name.span);
        }
    }
}

fn to_snake(name: &str) -> String {
    let mut snake = String::new();
    let mut follows_lowercase = false;
    for c in name.chars() {
        if c.is_ascii_uppercase() && follows_lowercase {
            snake.push('_');
        }
        snake.push(c.to_ascii_lowercase());
        follows_lowercase = c.is_ascii_lowercase();
    }
    snake
}

fn to_camel(name: &str) -> String {
    name.split('_')
        .filter(|word| !word.is_empty())
        .map(|word| word[..1].to_uppercase() + &word[1..])
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_in_the_wrong_case_is_suggested_in_the_right_one() {
        assert_eq!(to_snake("startHTTPServer"), "start_httpserver");
        assert_eq!(to_camel("_my__db"), "MyDb");
    }
}
