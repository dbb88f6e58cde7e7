//! Rewrites a pattern of PCRE 8 twice: for PCRE2, which is stricter, and for the streaming engine, if it can mean
//! exactly the same there. Whatever is not known for certain to do so is left to PCRE2.

use std::fmt::Write;

/// Any line end, and never half of a CRLF: after a CR, a line begins only if no LF follows.
const LINE_END: &str = r"\r\n|\r(?mR:^)|\n";

/// PCRE's `$` also holds between a CR and its LF.
const BEFORE_LINE_END: &str = "(?:$|(?-R:$))";

pub struct Translation {
    pub pcre2: String,
    pub streaming: Option<String>,
}

/// A regex for the streaming engine that finds the text, with any kind of line end for each of its own.
pub fn literal(text: &[u8]) -> String {
    let (mut regex, mut rest) = (String::new(), text);
    while let Some((&byte, after)) = rest.split_first() {
        rest = if byte == b'\r' {
            after.strip_prefix(b"\n").unwrap_or(after)
        } else {
            after
        };
        regex += &if matches!(byte, b'\r' | b'\n') {
            format!("(?:{LINE_END})")
        } else {
            plain(byte)
        };
    }
    regex
}

fn plain(byte: u8) -> String {
    if byte.is_ascii_alphanumeric() {
        char::from(byte).into()
    } else {
        format!("\\x{byte:02x}")
    }
}

pub fn translate(pattern: &[u8]) -> Translation {
    let mut translator = Translator {
        rest: pattern,
        pcre2: String::new(),
        streaming: Some(String::new()),
        may_repeat: false,
    };
    while let Some(byte) = translator.next() {
        translator.item(byte);
    }
    Translation {
        pcre2: translator.pcre2,
        streaming: translator.streaming,
    }
}

struct Translator<'a> {
    rest: &'a [u8],
    pcre2: String,
    streaming: Option<String>,
    /// Whether what came last is something that both engines repeat alike.
    may_repeat: bool,
}

/// What a backslash and what follows it come to.
enum Escape {
    Byte(u8),
    /// `\d`, `\s`, `\w` and their opposites.
    Class(char),
    Quoted(Vec<u8>),
    Other(String),
}

impl<'a> Translator<'a> {
    fn next(&mut self) -> Option<u8> {
        self.rest.split_off_first().copied()
    }

    fn eat(&mut self, prefix: &str) -> bool {
        self.rest
            .strip_prefix(prefix.as_bytes())
            .map(|rest| self.rest = rest)
            .is_some()
    }

    fn take_while(&mut self, most: usize, wanted: impl Fn(&u8) -> bool) -> String {
        let (taken, rest) = self.rest.split_at(
            self.rest
                .iter()
                .take(most)
                .take_while(|it| wanted(it))
                .count(),
        );
        self.rest = rest;
        String::from_utf8_lossy(taken).into_owned()
    }

    fn emit(&mut self, pcre2: &str, streaming: Option<&str>, may_repeat: bool) {
        self.pcre2 += pcre2;
        self.streaming = self
            .streaming
            .take()
            .zip(streaming)
            .map(|(so_far, more)| so_far + more);
        self.may_repeat = may_repeat;
    }

    fn both(&mut self, text: &str, may_repeat: bool) {
        self.emit(text, Some(text), may_repeat);
    }

    fn item(&mut self, byte: u8) {
        match byte {
            b'\\' => match self.escape(false) {
                Escape::Byte(byte) => self.both(&plain(byte), true),
                Escape::Class(letter) => self.both(&format!("\\{letter}"), true),
                Escape::Quoted(bytes) => bytes
                    .into_iter()
                    .for_each(|byte| self.both(&plain(byte), true)),
                Escape::Other(text) if text == r"\R" => self.line_end(),
                Escape::Other(text) if [r"\b", r"\B", r"\A", r"\z"].contains(&&*text) => {
                    // In the other syntax a brace would make it another assertion.
                    self.emit(&text, Some(&format!("(?:{text})")), false)
                }
                Escape::Other(text) => self.emit(&text, None, true),
            },
            b'\r' | b'\n' => {
                _ = byte == b'\r' && self.eat("\n");
                self.line_end();
            }
            b'[' => self.class(),
            b'(' => self.group(),
            b')' | b'.' => self.both(&char::from(byte).to_string(), true),
            b'|' => self.both("|", false),
            b'^' => self.emit("^", (!self.may_end_here()).then_some("^"), false),
            b'$' => self.emit("$", Some(BEFORE_LINE_END), false),
            b'*' | b'+' | b'?' => self.quantifier(char::from(byte).into()),
            b'{' if let Some(counts) = self.counts() => self.quantifier(counts),
            // These mean something under `(?x)`.
            b' ' | b'\t' | b'#' => {
                self.emit(&char::from(byte).to_string(), Some(&plain(byte)), true)
            }
            other => self.both(&plain(other), true),
        }
    }

    /// Whether a match could end at the `^` that has just been read. PCRE's does not hold at the very end of the output.
    fn may_end_here(&self) -> bool {
        let after_one_character = match self.rest {
            [b'\\', escaped, after @ ..]
                if b"dsw".contains(escaped) || escaped.is_ascii_punctuation() =>
            {
                Some(after)
            }
            [first, after @ ..] if !br"\^$()[|*+?{".contains(first) => Some(after),
            _ => None,
        };
        let must_go_on = after_one_character.is_some_and(|after| {
            !["*", "?", "{", r"\E"]
                .iter()
                .any(|it| after.starts_with(it.as_bytes()))
        });
        !must_go_on && !["", "(?i)", "(?s)"].contains(&&*self.pcre2)
    }

    fn line_end(&mut self) {
        self.emit(
            r"\R",
            Some(&format!(r"(?:{LINE_END}|[\x0b\x0c\x85])")),
            true,
        );
    }

    /// `{n}`, `{n,}` or `{n,m}`. Any other brace is a plain character.
    fn counts(&mut self) -> Option<String> {
        let before = self.rest;
        let least = self.take_while(usize::MAX, u8::is_ascii_digit);
        let most = if self.eat(",") {
            format!(",{}", self.take_while(usize::MAX, u8::is_ascii_digit))
        } else {
            String::new()
        };
        let counts = (!least.is_empty() && self.eat("}")).then(|| format!("{{{least}{most}}}"));
        self.rest = if counts.is_some() { self.rest } else { before };
        counts
    }

    fn quantifier(&mut self, mut text: String) {
        // The engines treat a round that matches nothing, and what the groups in it then hold, in different ways.
        let repeats_group = self.pcre2.ends_with(')') && text != "?" && self.may_match_nothing();
        text += if self.eat("?") { "?" } else { "" };
        let is_alike = self.may_repeat && !repeats_group;
        self.emit(&text, is_alike.then_some(&text), false);
    }

    /// For the group that has just closed.
    fn may_match_nothing(&self) -> bool {
        let Some(so_far) = &self.streaming else {
            return true;
        };
        // Every bracket that is a plain character has been spelt out.
        let mut depth = 0;
        let start = so_far.rfind(|it| {
            depth += i32::from(it == ')') - i32::from(it == '(');
            depth == 0
        });
        start
            .and_then(|at| relux_terminal::Pattern::byte_regex(&so_far[at..]).ok())
            .is_none_or(|it| it.can_match_nothing())
    }

    fn group(&mut self) {
        if self.eat("?#") {
            self.take_while(usize::MAX, |byte| *byte != b')');
            let is_closed = self.eat(")");
            return self.emit(if is_closed { "(?#)" } else { "(?#" }, None, false);
        } else if self.rest.starts_with(b"*") {
            let verb = self.take_while(usize::MAX, |byte| *byte != b')');
            return self.emit(&format!("({verb}"), None, false);
        } else if !self.eat("?") {
            return self.both("(", false);
        }
        let before = self.rest;
        let flags = self.take_while(usize::MAX, |byte| b"is-".contains(byte));
        if let Some(end) = [")", ":"].into_iter().find(|end| self.eat(end)) {
            return self.both(&format!("(?{flags}{end}"), false);
        }
        self.rest = before;
        let opener = ["<=", "<!", "=", "!", ">", "|"]
            .into_iter()
            .find(|it| self.eat(it))
            .map(str::to_owned);
        let opener = opener.unwrap_or_else(|| {
            // A name, a condition, a recursion or other flags, up to and with the character that ends it.
            let first = self.take_while(1, u8::is_ascii_graphic);
            let inner = self.take_while(usize::MAX, |byte| {
                byte.is_ascii_alphanumeric() || b"_-+&<=".contains(byte)
            });
            let end = self.take_while(1, |byte| b">':)".contains(byte));
            let is_reference = end == ">" && (first == "(" || first == "P" && inner.is_empty());
            let name = if is_reference {
                self.take_while(usize::MAX, |byte| {
                    byte.is_ascii_alphanumeric() || *byte == b'_'
                })
            } else {
                String::new()
            };
            first + &inner + &end + &name
        });
        self.emit(&format!("(?{opener}"), None, false);
    }

    fn escape(&mut self, is_in_class: bool) -> Escape {
        let Some(letter) = self.next() else {
            return Escape::Other("\\".to_owned());
        };
        let code = |digits: String, radix| u8::from_str_radix(&format!("0{digits}"), radix).ok();
        let is_octal = |byte: &u8| (b'0'..b'8').contains(byte);
        Escape::Byte(match letter {
            b'a' => 7,
            b'b' if is_in_class => 8,
            b't' => b'\t',
            b'n' => b'\n',
            b'f' => 12,
            b'r' => b'\r',
            b'e' => 27,
            b'0' => code(self.take_while(2, is_octal), 8).unwrap_or(0),
            b'x' if !self.rest.starts_with(b"{") => {
                code(self.take_while(2, u8::is_ascii_hexdigit), 16).unwrap_or(0)
            }
            b'c' if let Some(key) = self.rest.first().filter(|key| key.is_ascii()) => {
                self.next();
                key.to_ascii_uppercase() ^ 0x40
            }
            b'd' | b'D' | b's' | b'S' | b'w' | b'W' => return Escape::Class(char::from(letter)),
            b'E' => return Escape::Quoted(Vec::new()),
            b'Q' => {
                let length = self
                    .rest
                    .windows(2)
                    .position(|pair| pair == br"\E")
                    .unwrap_or(self.rest.len());
                return Escape::Quoted(self.rest.split_off(..length).unwrap_or_default().to_vec());
            }
            b'A' | b'B' | b'C' | b'G' | b'K' | b'R' | b'X' | b'Z' | b'g' | b'k' | b'z'
                if is_in_class =>
            {
                letter
            }
            b'g' | b'k' | b'o' | b'p' | b'P' | b'x' => {
                let closer = [("{", b'}'), ("<", b'>'), ("'", b'\'')]
                    .into_iter()
                    .find(|(opener, _)| self.eat(opener));
                let argument = match closer {
                    Some((opener, closer)) => {
                        opener.to_owned()
                            + &self.take_while(usize::MAX, |it| *it != closer)
                            + &self.take_while(1, |_| true)
                    }
                    None => self.take_while(1, |byte| *byte == b'-'),
                };
                return Escape::Other(format!("\\{}{argument}", char::from(letter)));
            }
            // PCRE2 refuses a letter that means nothing.
            b'F' | b'I' | b'J' | b'M' | b'O' | b'T' | b'Y' | b'i' | b'j' | b'm' | b'q' | b'y' => {
                letter
            }
            _ if letter.is_ascii_alphanumeric() => {
                return Escape::Other(format!("\\{}", char::from(letter)));
            }
            _ => letter,
        })
    }

    fn class(&mut self) {
        let is_misplaced = matches!(self.rest.first(), Some(b':' | b'.' | b'='));
        let mut text = if self.eat("^") { "[^" } else { "[" }.to_owned();
        // PCRE takes `[:alpha:]` outside a class for a mistake, and must be the one to say so.
        let (mut is_alike, mut is_first, mut may_start_range, mut in_range) =
            (!is_misplaced, true, false, false);
        loop {
            let member = match self.next() {
                None => return self.emit(&text, None, true),
                Some(b']') if !is_first => {
                    return self.emit(
                        &format!("{text}]"),
                        is_alike.then_some(&format!("{text}]")),
                        true,
                    );
                }
                Some(b'-') if may_start_range && !self.rest.starts_with(b"]") => {
                    (may_start_range, in_range) = (false, true);
                    continue;
                }
                Some(b'[') if let Some(name) = self.posix_name() => Escape::Other(name),
                Some(b'\\') => self.escape(true),
                Some(byte) => Escape::Byte(byte),
            };
            is_first = false;
            let ends_range = std::mem::take(&mut in_range);
            may_start_range = !ends_range && matches!(member, Escape::Byte(_));
            let _ = match member {
                Escape::Byte(byte @ b':') if is_misplaced => {
                    write!(
                        text,
                        "{}{}",
                        if ends_range { "-" } else { "" },
                        char::from(byte)
                    )
                }
                Escape::Byte(byte) => {
                    write!(text, "{}{}", if ends_range { "-" } else { "" }, plain(byte))
                }
                // A hyphen beside a class is a plain one.
                Escape::Class(letter) => {
                    write!(text, "{}\\{letter}", if ends_range { r"\x2d" } else { "" })
                }
                Escape::Quoted(bytes) => write!(
                    text,
                    "{}{}",
                    if ends_range { "-" } else { "" },
                    String::from_iter(bytes.into_iter().map(plain))
                ),
                Escape::Other(other) => {
                    // Case folding and a negated name do not go together alike.
                    is_alike &= other.starts_with("[:") && !other.contains('^');
                    write!(
                        text,
                        "{}{other}",
                        if !ends_range {
                            ""
                        } else if other.starts_with('[') {
                            r"\x2d"
                        } else {
                            "-"
                        }
                    )
                }
            };
        }
    }

    /// Such as `[:alpha:]`, after its first bracket.
    fn posix_name(&mut self) -> Option<String> {
        const NAMES: [&str; 14] = [
            "alnum", "alpha", "ascii", "blank", "cntrl", "digit", "graph", "lower", "print",
            "punct", "space", "upper", "word", "xdigit",
        ];
        let mut written = NAMES
            .into_iter()
            .flat_map(|name| [format!(":{name}:]"), format!(":^{name}:]")]);
        written.find(|it| self.eat(it)).map(|it| format!("[{it}"))
    }
}
