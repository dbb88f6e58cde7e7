//! Repeated searches for one pattern in a shell's output.

use std::ops::Range;

use relux_terminal::{Buffer, Watch};

use super::{Engine, Pattern, Result};

/// A pattern that is looked for again and again, as output comes and is consumed.
pub struct PatternWatch {
    /// The pattern.
    pub pattern: Pattern,
    /// How far the streaming engine has got. PCRE2 has to start afresh each time.
    progress: Option<Watch>,
}

impl PatternWatch {
    /// Makes a watch that has searched nothing yet.
    pub fn new(pattern: Pattern) -> Self {
        let progress = match &pattern.engine {
            Engine::Streaming(compiled) => Some(Watch::new(compiled.clone())),
            Engine::Backtracking(_) => None,
        };
        Self { pattern, progress }
    }

    /// Finds the first match in the unread output before `end`.
    pub fn check(&mut self, output: &Buffer, end: u64) -> Result<Option<Range<u64>>> {
        match &mut self.progress {
            Some(progress) if end >= output.end() => Ok(progress.check(output)?),
            _ => self.pattern.find(output, output.cursor()..end),
        }
    }
}
