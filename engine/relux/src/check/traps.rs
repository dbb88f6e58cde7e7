//! Notes the references that are traps if their names turn out to be unset. Whether they are
//! depends on the test that reaches them, so the suite decides that.

use std::collections::BTreeSet;

use relux_engine::Span;

use super::body::Checker;
use crate::dialect::Reading;
use crate::syntax::ast::{Part, Reference, Template};

/// The words that may stand before a command.
const KEYWORDS: [&str; 8] = ["do", "then", "else", "elif", "if", "while", "until", "{"];

/// What one piece of code does with names that no `let` of its own declares.
#[derive(Debug, Default)]
pub(crate) struct OpenNames {
    /// For each pattern that is made of nothing else, its references.
    pub patterns: Vec<Vec<OpenName>>,
    /// The references in its sends.
    pub sent: Vec<OpenName>,
    /// The variables that its sends set in the shell.
    pub set_in_shell: BTreeSet<String>,
}

/// A `${name}` that only the environment can give a value.
#[derive(Debug)]
pub(crate) struct OpenName {
    /// The name.
    pub name: String,
    /// The place of the reference.
    pub span: Span,
}

impl Checker<'_> {
    /// Notes a pattern that would match anything if it were empty.
    pub(super) fn note_if_may_be_empty(&mut self, pattern: &Template) {
        let parts = pattern.parts.iter();
        let names: Option<Vec<_>> = parts.map(|part| self.open_name(part)).collect();
        if let Some(names) = names.filter(|names| !names.is_empty()) {
            self.found.open_names.patterns.push(names);
        }
    }

    /// Notes the names that a send reads, and those that it sets in the shell.
    pub(super) fn note_sent_names(&mut self, command: &Template) {
        for part in &command.parts {
            if let Some(name) = self.open_name(part) {
                self.found.open_names.sent.push(name);
            }
        }
        let set = variables_set_by(self.module.source.slice(command.span));
        let set = set.into_iter().map(str::to_owned);
        self.found.open_names.set_in_shell.extend(set);
    }

    fn open_name(&self, part: &Part) -> Option<OpenName> {
        let Part::Reference(reference @ Reference::Name(name), span) = part else {
            return None;
        };
        let is_declared =
            self.declared.contains(&name.as_str()) || self.maybe_declared.contains(&name.as_str());
        if is_declared || self.module.dialect.reading(reference) != Reading::Reference {
            return None;
        }
        Some(OpenName {
            name: name.clone(),
            span: *span,
        })
    }
}

/// The variables that a line of shell, as it is written in a send, gives a value.
fn variables_set_by(line: &str) -> Vec<&str> {
    let mut names = Vec::new();
    let scripts = line.split(" -c '");
    for command in scripts.flat_map(|script| script.split([';', '&', '|', '('])) {
        let words = command.split_whitespace();
        let mut words = words.skip_while(|word| KEYWORDS.contains(word)).peekable();
        while let Some(assignment) = words.next_if(|word| word.contains('=')) {
            names.extend(assigned_name(assignment));
        }
        match words.next() {
            Some("for") => names.extend(words.next()),
            Some("read") => names.extend(words.take_while(|word| !word.starts_with('<'))),
            Some("export" | "local" | "readonly" | "declare") => {
                names.extend(words.filter_map(assigned_name));
            }
            _ => {}
        }
    }
    names
}

/// The name in `NAME=value`, unless that only passes an optional variable on, as `A=${A}` does.
fn assigned_name(word: &str) -> Option<&str> {
    let (name, value) = word.split_once('=')?;
    let is_passed_on = value.contains(&format!("${{{name}}}"));
    (!is_passed_on).then_some(name)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn assignments_loops_and_reads_set_variables() {
        let line = "a=$(date); export b=2 && for c in 1 2; do read d < file; done";
        assert_eq!(variables_set_by(line), ["a", "b", "c", "d"]);
    }

    #[test]
    fn arguments_and_variables_that_are_passed_on_do_not() {
        assert_eq!(variables_set_by("V=\"${V}\" make DEBUG=1 --x=2"), [""; 0]);
    }
}
