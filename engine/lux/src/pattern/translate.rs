//! Rewrites a pattern of PCRE 8 twice: for PCRE2, which is stricter, and for the streaming engine,
//! if it can mean exactly the same there. Whatever is not known for certain to do so is left to
//! PCRE2.
//!
//! Escapes are read in `escape`, and character classes in `class`.

use super::escape::Escape;

/// Any line end, and never half of a CRLF: after a CR, a line begins only if no LF follows.
const LINE_END: &str = r"\r\n|\r(?mR:^)|\n";

/// PCRE's `$` also holds between a CR and its LF.
const BEFORE_LINE_END: &str = "(?:$|(?-R:$))";

/// The escapes that both engines have for an assertion.
const ASSERTIONS: [&str; 4] = [r"\b", r"\B", r"\A", r"\z"];

/// One pattern, in the syntax of each engine.
pub struct Translation {
    /// The pattern for PCRE2.
    pub pcre2: String,
    /// The pattern for the streaming engine, if it can mean the same there.
    pub streaming: Option<String>,
}

/// Writes a regex for the streaming engine that finds `text`, with any kind of line end for each
/// of the text's own.
pub fn literal(text: &[u8]) -> String {
    let mut regex = String::new();
    let mut rest = text;
    while let Some(&byte) = rest.split_off_first() {
        if byte == b'\r' {
            rest = rest.strip_prefix(b"\n").unwrap_or(rest);
        }
        if matches!(byte, b'\r' | b'\n') {
            regex += &format!("(?:{LINE_END})");
        } else {
            regex += &plain(byte);
        }
    }
    regex
}

/// Spells a byte so that it stands for itself in both engines, also in a class.
pub(super) fn plain(byte: u8) -> String {
    if byte.is_ascii_alphanumeric() {
        char::from(byte).into()
    } else {
        format!("\\x{byte:02x}")
    }
}

/// Translates a regex of PCRE 8. One that is not valid stays so, for PCRE2 to refuse.
pub fn translate(pattern: &[u8]) -> Translation {
    let mut translator = Translator {
        rest: pattern,
        pcre2: String::new(),
        streaming: Some(String::new()),
        last: Piece::Marker,
    };
    while let Some(byte) = translator.next() {
        translator.item(byte);
    }
    Translation {
        pcre2: translator.pcre2,
        streaming: translator.streaming,
    }
}

/// What a piece of a pattern is to a quantifier that follows it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Piece {
    /// Something that both engines repeat alike, such as a character, a class or a whole group.
    Atom,
    /// Anything else, such as an anchor, an opening bracket or another quantifier.
    Marker,
}

/// A translation that is under way.
pub(super) struct Translator<'a> {
    /// The part of the pattern that has not been read.
    pub rest: &'a [u8],
    pcre2: String,
    /// It is `None` from the first piece that only PCRE2 can have.
    streaming: Option<String>,
    /// What was written last.
    last: Piece,
}

impl Translator<'_> {
    /// Reads one byte.
    pub fn next(&mut self) -> Option<u8> {
        self.rest.split_off_first().copied()
    }

    /// Reads `prefix` if it comes next, and says whether it did.
    pub fn eat(&mut self, prefix: &str) -> bool {
        let Some(rest) = self.rest.strip_prefix(prefix.as_bytes()) else {
            return false;
        };
        self.rest = rest;
        true
    }

    /// Reads the first of `prefixes` that comes next.
    pub fn eat_any(&mut self, prefixes: &[&'static str]) -> Option<&'static str> {
        let prefix = prefixes
            .iter()
            .find(|prefix| self.rest.starts_with(prefix.as_bytes()))?;
        self.rest = &self.rest[prefix.len()..];
        Some(prefix)
    }

    /// Reads bytes for as long as they are wanted, but no more than `most`.
    pub fn take_up_to(&mut self, most: usize, is_wanted: impl Fn(&u8) -> bool) -> String {
        let candidates = self.rest.iter().take(most);
        let length = candidates.take_while(|byte| is_wanted(byte)).count();
        let (taken, rest) = self.rest.split_at(length);
        self.rest = rest;
        String::from_utf8_lossy(taken).into_owned()
    }

    /// Reads bytes for as long as they are wanted.
    pub fn take_while(&mut self, is_wanted: impl Fn(&u8) -> bool) -> String {
        self.take_up_to(usize::MAX, is_wanted)
    }

    /// Writes a piece that each engine spells in its own way.
    fn emit_each(&mut self, pcre2: &str, streaming: &str, piece: Piece) {
        self.pcre2 += pcre2;
        if let Some(so_far) = &mut self.streaming {
            *so_far += streaming;
        }
        self.last = piece;
    }

    /// Writes a piece that both engines spell alike.
    pub fn emit(&mut self, text: &str, piece: Piece) {
        self.emit_each(text, text, piece);
    }

    /// Writes a piece that leaves the whole pattern to PCRE2.
    pub fn emit_pcre2_only(&mut self, text: &str) {
        self.pcre2 += text;
        self.streaming = None;
    }

    /// Translates the item that begins with `byte`, which has been read.
    fn item(&mut self, byte: u8) {
        let mut buffer = [0; 4];
        let text = &*char::from(byte).encode_utf8(&mut buffer);
        match byte {
            b'\\' => self.escaped_item(),
            b'\r' => {
                self.eat("\n");
                self.line_end();
            }
            b'\n' => self.line_end(),
            b'[' => self.class(),
            b'(' => self.group(),
            b')' | b'.' => self.emit(text, Piece::Atom),
            b'^' if self.may_end_here() => self.emit_pcre2_only(text),
            b'^' | b'|' => self.emit(text, Piece::Marker),
            b'$' => self.emit_each(text, BEFORE_LINE_END, Piece::Marker),
            b'*' | b'+' | b'?' => self.quantifier(text.to_owned()),
            b'{' => match self.counts() {
                Some(counts) => self.quantifier(counts),
                None => self.emit(&plain(byte), Piece::Atom),
            },
            // These mean something under `(?x)`.
            b' ' | b'\t' | b'#' => self.emit_each(text, &plain(byte), Piece::Atom),
            _ => self.emit(&plain(byte), Piece::Atom),
        }
    }

    /// Translates what follows a backslash outside a class.
    fn escaped_item(&mut self) {
        match self.escape() {
            Escape::Byte(byte) => self.emit(&plain(byte), Piece::Atom),
            Escape::Class(letter) => self.emit(&format!("\\{letter}"), Piece::Atom),
            Escape::Quoted(bytes) => {
                for byte in bytes {
                    self.emit(&plain(byte), Piece::Atom);
                }
            }
            Escape::Other(text) if text == r"\R" => self.line_end(),
            Escape::Other(text) if ASSERTIONS.contains(&&*text) => {
                // In the streaming engine's syntax a brace would make it another assertion.
                self.emit_each(&text, &format!("(?:{text})"), Piece::Marker);
            }
            Escape::Other(text) => self.emit_pcre2_only(&text),
        }
    }

    /// Whether a match could end at the `^` that has just been read. PCRE's `^` does not hold at
    /// the very end of the output.
    fn may_end_here(&self) -> bool {
        let is_one_character =
            |escaped: &u8| b"dsw".contains(escaped) || escaped.is_ascii_punctuation();
        let after_one_character = match self.rest {
            [b'\\', escaped, after @ ..] if is_one_character(escaped) => Some(after),
            [first, after @ ..] if !br"\^$()[|*+?{".contains(first) => Some(after),
            _ => None,
        };
        let must_go_on = after_one_character.is_some_and(|after| {
            let may_be_optional = matches!(after, [b'*' | b'?' | b'{', ..] | [b'\\', b'E', ..]);
            !may_be_optional
        });
        let begins_the_pattern = matches!(&*self.pcre2, "" | "(?i)" | "(?s)");
        !must_go_on && !begins_the_pattern
    }

    fn line_end(&mut self) {
        let streaming = format!(r"(?:{LINE_END}|[\x0b\x0c\x85])");
        self.emit_each(r"\R", &streaming, Piece::Atom);
    }

    /// Reads the rest of `{n}`, `{n,}` or `{n,m}`. Any other brace is a plain character, and then
    /// nothing is read.
    fn counts(&mut self) -> Option<String> {
        let before = self.rest;
        let least = self.take_while(u8::is_ascii_digit);
        let mut most = String::new();
        if self.eat(",") {
            most = format!(",{}", self.take_while(u8::is_ascii_digit));
        }
        if least.is_empty() || !self.eat("}") {
            self.rest = before;
            return None;
        }
        Some(format!("{{{least}{most}}}"))
    }

    fn quantifier(&mut self, mut text: String) {
        // The engines treat a round that matches nothing, and what the groups in it then hold, in
        // different ways.
        let may_repeat_nothing =
            self.pcre2.ends_with(')') && text != "?" && self.last_group_may_match_nothing();
        if self.eat("?") {
            text.push('?');
        }
        if self.last == Piece::Atom && !may_repeat_nothing {
            self.emit(&text, Piece::Marker);
        } else {
            self.emit_pcre2_only(&text);
        }
    }

    /// Whether the group that has just closed may match nothing, for all that is known.
    fn last_group_may_match_nothing(&self) -> bool {
        let Some(so_far) = &self.streaming else {
            return true;
        };
        let Some(start) = start_of_last_group(so_far) else {
            return true;
        };
        match relux_terminal::Pattern::byte_regex(&so_far[start..]) {
            Ok(group) => group.can_match_nothing(),
            Err(_) => true,
        }
    }

    /// Translates what opens a group, after its bracket.
    fn group(&mut self) {
        if self.eat("?#") {
            self.take_while(|byte| *byte != b')');
            let is_closed = self.eat(")");
            self.emit_pcre2_only(if is_closed { "(?#)" } else { "(?#" });
        } else if self.rest.starts_with(b"*") {
            let verb = self.take_while(|byte| *byte != b')');
            self.emit_pcre2_only(&format!("({verb}"));
        } else if !self.eat("?") {
            self.emit("(", Piece::Marker);
        } else if let Some(flags) = self.common_flags() {
            self.emit(&format!("(?{flags}"), Piece::Marker);
        } else {
            let opener = self.pcre_opener();
            self.emit_pcre2_only(&format!("(?{opener}"));
        }
    }

    /// Reads flags that both engines have, after `(?`, with the `)` or `:` that ends them. If
    /// anything else comes, nothing is read.
    fn common_flags(&mut self) -> Option<String> {
        let before = self.rest;
        let flags = self.take_while(|byte| b"is-".contains(byte));
        let Some(end) = self.eat_any(&[")", ":"]) else {
            self.rest = before;
            return None;
        };
        Some(flags + end)
    }

    /// Reads what follows `(?` in a group that only PCRE has.
    fn pcre_opener(&mut self) -> String {
        if let Some(opener) = self.eat_any(&["<=", "<!", "=", "!", ">", "|"]) {
            return opener.to_owned();
        }

        // A name, a condition, a recursion or other flags, up to and with the closing character.
        let first = self.take_up_to(1, u8::is_ascii_graphic);
        let inner =
            self.take_while(|byte| byte.is_ascii_alphanumeric() || b"_-+&<=".contains(byte));
        let end = self.take_up_to(1, |byte| b">':)".contains(byte));
        let is_reference = end == ">" && (first == "(" || (first == "P" && inner.is_empty()));

        let mut opener = first + &inner + &end;
        if is_reference {
            opener += &self.take_while(|byte| byte.is_ascii_alphanumeric() || *byte == b'_');
        }
        opener
    }
}

/// Finds the bracket that opens the group with which a translation ends. Every bracket that is a
/// plain character has been spelt out, so counting will do.
fn start_of_last_group(regex: &str) -> Option<usize> {
    let mut depth = 0;
    for (at, character) in regex.char_indices().rev() {
        match character {
            ')' => depth += 1,
            '(' => depth -= 1,
            _ => {}
        }
        if depth == 0 {
            return Some(at);
        }
    }
    None
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_pcre_8_tolerated_is_spelt_out() {
        for (regex, wanted) in [
            (r"a{,2}", r"a\x7b\x2c2\x7d"),
            (r"a{1,2}?", r"a{1,2}?"),
            (r"\<\y\Q*\E", r"\x3cy\x2a"),
            (r"[]a-\d[:upper:]]", r"[\x5da\x2d\d[:upper:]]"),
        ] {
            let translation = translate(regex.as_bytes());
            assert_eq!(translation.pcre2, wanted);
            assert_eq!(translation.streaming.as_deref(), Some(wanted));
        }
    }

    #[test]
    fn what_the_engines_may_disagree_on_is_left_to_pcre2() {
        for regex in [r"(?=a)", r"(a)\1", r"(a*)+", r"a++", r"a^", r"[[:^upper:]]"] {
            let translation = translate(regex.as_bytes());
            assert_eq!(translation.pcre2, regex);
            assert_eq!(translation.streaming, None, "{regex}");
        }
    }
}
