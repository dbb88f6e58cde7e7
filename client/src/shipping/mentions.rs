//! Finds the words in a suite's sources that may name files.
//!
//! It reads every format as a shell would, roughly. A word that names nothing on disk is dropped
//! later, so a wrong guess costs little.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::path::PathBuf;

use relux_engine::SourceText;

use crate::environment::is_of_the_host;

/// The characters that end a word, beside blanks.
const DELIMITERS: &str = ";|&<>(),=:[]`";

/// A word is longer than any path.
const MAX_WORD: usize = 1024;

/// How many values of one variable are tried, how many readings of one word, and how deep
/// variables are followed. A suite that sets one name in each test must not make this slow.
const MAX_VALUES: usize = 16;
const MAX_READINGS: usize = 64;
const MAX_DEPTH: usize = 4;

/// The parts of the names of variables that lead to what a test writes, or out of the suite.
const LEADING_ELSEWHERE: [&str; 6] = ["ARTIFACTS", "TMP", "TEMP", "LOGS", "RUN_DIR", "LINKTREE"];

/// What a source does with a path.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Usage {
    /// Nothing more is known.
    Plain,
    /// It is the first `cd` of its source, or follows `-C`.
    FirstFolder,
    /// It follows a later `cd`.
    LaterFolder,
    /// It is put on a `PATH`.
    SearchFolder,
    /// A command's output is sent there.
    Output,
}

/// A word of a source, at its first use of this kind.
#[derive(Debug)]
pub(super) struct Mention {
    pub word: String,
    pub usage: Usage,
    pub line: usize,
}

/// The words of one source.
pub(super) struct Mentions {
    pub file: String,
    /// The folders that its relative paths may be from.
    pub folders: Vec<PathBuf>,
    pub words: Vec<Mention>,
}

/// The values that a suite's sources give to variables.
#[derive(Default)]
pub(super) struct Assignments(HashMap<String, BTreeSet<String>>);

/// What a word may come to, once its variables are replaced. `*` stands for an unknown one.
#[derive(Debug, PartialEq)]
pub(super) struct Reading {
    pub path: String,
    pub anchor: Anchor,
}

/// Where the path of a [`Reading`] begins.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Anchor {
    /// As it is written in the sources.
    Written,
    /// In the value of one of the caller's variables, which is made to fit on an agent.
    Variable,
    /// In a folder that is not known, such as `${__RELUX_SUITE_ROOT}` or `$(pwd)`. The path is what
    /// follows that.
    Unknown,
}

/// A word, and the delimiters between it and the word before.
#[derive(Debug, PartialEq)]
struct Word {
    text: String,
    after: String,
}

/// The block of several lines that a scan is in.
#[derive(Clone, Copy)]
enum Block {
    None,
    /// Documentation or a pattern, which ends at a line with this text.
    Inert(&'static str),
    /// A Lux script's send.
    Send,
}

impl Block {
    /// Moves on by a line, and returns whether that names no file.
    fn skips(&mut self, line: &str) -> bool {
        const QUOTES: &str = "\"\"\"";
        let opened = line
            .strip_prefix(QUOTES)
            .filter(|rest| !rest.contains(QUOTES));
        *self = match (*self, opened) {
            (Self::Inert(end), _) if line.contains(end) => Self::None,
            (Self::Inert(_), _) => return true,
            (Self::Send, _) if line.starts_with(QUOTES) => Self::None,
            (Self::None, Some(rest)) if rest.starts_with(['!', '~']) => Self::Send,
            (Self::None, Some(_)) => Self::Inert(QUOTES),
            (Self::None, None) if line.trim_end() == "[doc]" => Self::Inert("[enddoc]"),
            (Self::None | Self::Send, _) => return false,
        };
        true
    }
}

/// Finds the words of `source`, and adds what it sets to `assignments`.
pub(super) fn scan(source: &SourceText<'_>, assignments: &mut Assignments) -> Mentions {
    let mut found = BTreeMap::new();
    let mut has_changed_folder = false;
    let mut block = Block::None;
    for (text, line) in source.text.lines().zip(1..) {
        let text = text.trim_start();
        if block.skips(text) || (source.is_inert)(text) {
            continue;
        }
        // The operator of a send is no redirection.
        let text = text.trim_start_matches(['>', '=', '!', '~']);

        let words = split(text);
        let mut assigned = None;
        for (position, word) in words.iter().enumerate() {
            let previous = position
                .checked_sub(1)
                .map(|before| words[before].text.as_str());
            match word.after.as_str() {
                "=" | ":=" => assigned = previous,
                ":" => {}
                _ => assigned = None,
            }
            if words
                .get(position + 1)
                .is_some_and(|next| matches!(&*next.after, "=" | ":="))
            {
                continue;
            }

            // To make a folder says nothing of the files that are in it already.
            let mut command = words[..position].iter().rev().take(2);
            if word.after.is_empty() && command.any(|word| word.text == "mkdir") {
                continue;
            }

            let usage = match previous {
                _ if word.after.ends_with('>') => Usage::Output,
                _ if assigned == Some("PATH") => Usage::SearchFolder,
                Some("-o" | "touch" | "tee" | "rm" | "-f" | "-rf")
                    if is_output(&words[..position]) =>
                {
                    Usage::Output
                }
                Some("cd" | "pushd") if has_changed_folder => Usage::LaterFolder,
                Some("cd" | "pushd" | "-C") => Usage::FirstFolder,
                _ => Usage::Plain,
            };
            has_changed_folder |= matches!(previous, Some("cd" | "pushd"));

            let mut text = word.text.clone();
            // What a command prints, as in `$(pwd)/build`, is like an unknown variable.
            if text.starts_with('/') && word.after.ends_with([')', '`']) {
                text.insert_str(0, "${}");
            }
            if let Some(name) = assigned.filter(|_| usage != Usage::SearchFolder) {
                assignments.add(name, &text);
            }
            found.entry((text, usage)).or_insert(line);
        }

        // A quoted path may hold blanks.
        for quoted in text.split(['\'', '"']).skip(1).step_by(2) {
            if quoted.contains(' ') && quoted.contains('/') && quoted.len() <= MAX_WORD {
                found
                    .entry((quoted.to_owned(), Usage::Plain))
                    .or_insert(line);
            }
        }
    }

    let words = found
        .into_iter()
        .map(|((word, usage), line)| Mention { word, usage, line });
    Mentions {
        file: source.file.clone(),
        folders: source.folders.clone(),
        words: words.collect(),
    }
}

/// Whether the word that follows `before` is made or removed by its command.
fn is_output(before: &[Word]) -> bool {
    let makes_or_removes = |word: &Word| matches!(&*word.text, "touch" | "tee" | "rm");
    before.last().is_some_and(|last| last.text == "-o")
        || before.iter().rev().take(2).any(makes_or_removes)
}

/// Splits a line into words. Quotes are dropped, and `${…}` is kept whole.
fn split(line: &str) -> Vec<Word> {
    let mut words = Vec::new();
    let mut text = String::new();
    let mut after = String::new();
    let mut is_in_braces = false;
    for next in line.chars().chain([' ']) {
        is_in_braces =
            (is_in_braces || (next == '{' && text.ends_with('$'))) && !next.is_whitespace();
        let is_delimiter = !is_in_braces && DELIMITERS.contains(next);
        if next.is_whitespace() || is_delimiter {
            let word = std::mem::take(&mut text);
            // A lone `$` begins `$(…)`.
            if !word.is_empty() && word != "$" && word.len() <= MAX_WORD {
                words.push(Word {
                    text: word,
                    after: std::mem::take(&mut after),
                });
            }
            if is_delimiter {
                after.push(next);
            }
        } else if next != '"' && next != '\'' && !(next == '$' && text.ends_with('$')) {
            text.push(next);
        }
        is_in_braces &= next != '}';
    }
    words
}

/// The first variable in a word.
struct Reference<'a> {
    before: &'a str,
    name: &'a str,
    /// What stands in for it if it is not set, as in `${NAME:-default}`.
    default: Option<&'a str>,
    after: &'a str,
}

impl<'a> Reference<'a> {
    fn first_in(word: &'a str) -> Option<Self> {
        let (before, rest) = word.split_once('$')?;
        let name_length = |text: &str| {
            text.find(|c: char| !c.is_ascii_alphanumeric() && c != '_')
                .unwrap_or(text.len())
        };
        let Some((inner, after)) = rest.strip_prefix('{').and_then(|rest| rest.split_once('}'))
        else {
            let (name, after) = rest.split_at(name_length(rest));
            return Some(Self {
                before,
                name,
                default: None,
                after,
            });
        };
        let (name, modifier) = inner.split_at(name_length(inner));
        let default = modifier.trim_start_matches(':').strip_prefix('-');
        Some(Self {
            before,
            name,
            default,
            after,
        })
    }
}

impl Assignments {
    fn add(&mut self, name: &str, value: &str) {
        let values = self.0.entry(name.to_owned()).or_default();
        if values.len() < MAX_VALUES {
            values.insert(value.to_owned());
        }
    }

    /// All that `word` may come to, by these values and the caller's variables.
    pub fn readings(&self, word: &str, caller: &dyn Fn(&str) -> Option<String>) -> Vec<Reading> {
        let mut readings = Vec::new();
        let mut pending = vec![(word.to_owned(), Anchor::Written, 0)];
        for _ in 0..MAX_READINGS * MAX_DEPTH {
            let Some((path, anchor, depth)) = pending.pop() else {
                break;
            };
            let Some(Reference {
                before,
                name,
                default,
                after,
            }) = Reference::first_in(&path)
            else {
                readings.push(Reading { path, anchor });
                continue;
            };
            let is_leading = before.is_empty() && anchor != Anchor::Unknown;

            let mut values: Vec<(&str, Anchor)> = Vec::new();
            let callers = caller(name).filter(|_| !is_of_the_host(name.as_ref()));
            if depth < MAX_DEPTH {
                let written = self.0.get(name).into_iter().flatten().map(String::as_str);
                values.extend(written.chain(default).map(|value| (value, anchor)));
                let of_callers = if is_leading { Anchor::Variable } else { anchor };
                values.extend(callers.as_deref().map(|value| (value, of_callers)));
            }
            for &(value, anchor) in &values {
                pending.push((format!("{before}{value}{after}"), anchor, depth + 1));
            }
            if !values.is_empty() {
                continue;
            }

            let leads_elsewhere =
                name == "HOME" || LEADING_ELSEWHERE.iter().any(|part| name.contains(part));
            match after.strip_prefix('/') {
                _ if !is_leading => pending.push((format!("{before}*{after}"), anchor, depth)),
                Some(rest) if !leads_elsewhere => {
                    pending.push((rest.to_owned(), Anchor::Unknown, depth))
                }
                _ => {}
            }
        }
        readings.truncate(MAX_READINGS);
        readings
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The paths that `text` may name, with the caller's `APP` set.
    fn paths(text: &str) -> Vec<(String, Usage, Anchor)> {
        let source = SourceText {
            file: String::new(),
            text: text.into(),
            is_inert: |line| line.starts_with("//"),
            folders: Vec::new(),
        };
        let mut assignments = Assignments::default();
        let mentions = scan(&source, &mut assignments);
        let caller = |name: &str| (name == "APP").then(|| "/r/app".to_owned());

        let mut paths = Vec::new();
        for mention in mentions.words {
            for Reading { path, anchor } in assignments.readings(&mention.word, &caller) {
                paths.push((path, mention.usage, anchor));
            }
        }
        paths
    }

    #[test]
    fn a_path_is_found_however_it_is_written() {
        for (text, path, usage, anchor) in [
            (
                "> build/app --help",
                "build/app",
                Usage::Plain,
                Anchor::Written,
            ),
            (
                "# skip unless which(\"build/app\")",
                "build/app",
                Usage::Plain,
                Anchor::Written,
            ),
            (
                "> run --config=etc/a.conf;echo",
                "etc/a.conf",
                Usage::Plain,
                Anchor::Written,
            ),
            (
                "> 'odd/run me'",
                "odd/run me",
                Usage::Plain,
                Anchor::Written,
            ),
            (
                "> \"${__RELUX_SUITE_ROOT}\"/build/app",
                "build/app",
                Usage::Plain,
                Anchor::Unknown,
            ),
            ("!$(pwd)/../app", "../app", Usage::Plain, Anchor::Unknown),
            (
                "let bin := \"build\"\n> ${bin}/app",
                "build/app",
                Usage::Plain,
                Anchor::Written,
            ),
            (
                "[global bin=../build]\n!$bin/app",
                "../build/app",
                Usage::Plain,
                Anchor::Written,
            ),
            (
                "> $${TOOL:-build/tool} x",
                "build/tool",
                Usage::Plain,
                Anchor::Written,
            ),
            ("> build/${name}", "build/*", Usage::Plain, Anchor::Written),
            ("> $APP", "/r/app", Usage::Plain, Anchor::Variable),
            ("> cd build", "build", Usage::FirstFolder, Anchor::Written),
            ("> cd a; cd ..", "..", Usage::LaterFolder, Anchor::Written),
            (
                "> export PATH=x:$PWD/bin:$PATH",
                "bin",
                Usage::SearchFolder,
                Anchor::Unknown,
            ),
            ("> app >>out.log", "out.log", Usage::Output, Anchor::Written),
            ("> rm -f out.log", "out.log", Usage::Output, Anchor::Written),
            ("> psql -f in.sql", "in.sql", Usage::Plain, Anchor::Written),
        ] {
            let found = paths(text);
            assert!(
                found.contains(&(path.to_owned(), usage, anchor)),
                "{text}: {found:?}"
            );
        }
    }

    #[test]
    fn comments_and_paths_that_lead_elsewhere_name_nothing() {
        assert_eq!(paths("// build/app\n${HOME}/x ${__RELUX_TEST_TMP}/db"), []);
    }

    #[test]
    fn prose_names_nothing_but_a_send_of_several_lines_does() {
        let text = "\"\"\"\ndeploy\n\"\"\"\n[doc]\ndeploy\n[enddoc]\n\"\"\"!\n./app\n\"\"\"";
        assert_eq!(
            paths(text),
            [("./app".to_owned(), Usage::Plain, Anchor::Written)]
        );
    }

    #[test]
    fn variables_that_refer_to_each_other_come_to_an_end() {
        assert!(paths("a=$b$b$b a=$a$a b=$a$a$a b=$b/$a\n$a$b$a$b").len() < 10 * MAX_READINGS);
    }
}
