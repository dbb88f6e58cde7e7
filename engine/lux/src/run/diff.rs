//! How a shell's output differs from the pattern that it did not match.

use crate::pattern::Pattern;

/// The most lines of output times lines of the pattern that are compared.
const MAX_WORK: usize = 100_000;

/// The pattern that a script was waiting for.
pub(super) struct Expected {
    pub text: String,
    pub is_regex: bool,
}

impl Expected {
    /// Compares line by line. `-` marks a line of the pattern that no line of output fits, and `+`
    /// marks output that no line of the pattern asked for.
    pub fn diff(&self, actual: &str) -> String {
        let actual: Vec<&str> = actual.lines().collect();
        let mut rest = &actual[..];
        let mut lines = Vec::new();
        for wanted in self.text.lines().take(MAX_WORK / actual.len().max(1)) {
            let Some(position) = self.position_of(wanted, rest) else {
                lines.push(format!("- {wanted}"));
                continue;
            };
            lines.extend(rest[..position].iter().map(|line| format!("+ {line}")));
            lines.push(format!("  {}", rest[position]));
            rest = &rest[position + 1..];
        }
        lines.extend(rest.iter().map(|line| format!("+ {line}")));
        lines.join("\n")
    }

    /// Finds the first of `lines` that fits one line of the pattern.
    fn position_of(&self, wanted: &str, lines: &[&str]) -> Option<usize> {
        if wanted.is_empty() {
            return lines.iter().position(|line| line.is_empty());
        }
        let compiled = if self.is_regex {
            Pattern::regex(wanted)
        } else {
            Pattern::literal(wanted)
        };
        // One line of a regex may not be a regex by itself, and then it fits nothing.
        let pattern = compiled.ok()?;
        // The script has failed already, so a search that gives up only makes the diff poorer.
        lines
            .iter()
            .position(|line| pattern.is_in(line).unwrap_or(false))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn diff(text: &str, is_regex: bool, actual: &str) -> String {
        let text = text.to_owned();
        Expected { text, is_regex }.diff(actual)
    }

    #[test]
    fn missing_and_unasked_lines_are_marked() {
        let wanted = "+ x\n  a1\n- (\n+ y\n  \n+ z";
        assert_eq!(diff("a\\d\n(\n\n", true, "x\na1\ny\n\nz"), wanted);
        assert_eq!(diff("a.", false, "ab"), "- a.\n+ ab");
    }
}
