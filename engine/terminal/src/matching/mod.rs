//! Finding patterns in output that is still arriving.
//!
//! The answer is always the one that the `regex` crate would give for the whole unconsumed text, but no byte is
//! searched twice, and none needs to be in memory. `tests/matching.rs` holds it to that.

mod near_miss;
mod pattern;
mod scan;

use std::io;
use std::ops::Range;

pub use pattern::{Pattern, PatternError};

use crate::Buffer;
use pattern::Kind;
use scan::{Goal, Scan};

/// Looks for the leftmost occurrence of a pattern. The buffer's cursor must stay where it is meanwhile.
#[derive(Debug)]
pub struct Search {
    pattern: Pattern,
    scan: Scan,
}

impl Search {
    pub fn new(pattern: Pattern, buffer: &Buffer) -> Self {
        Self {
            pattern,
            scan: Scan::new(Goal::Leftmost, buffer.cursor()),
        }
    }

    /// For a match that begins in `range`, as if the output ended where that does.
    pub fn within(pattern: Pattern, range: Range<u64>) -> Self {
        Self {
            pattern,
            scan: Scan::new(Goal::Leftmost, range.start).ending_at(range.end),
        }
    }

    pub fn pattern(&self) -> &Pattern {
        &self.pattern
    }

    /// The match in what has arrived so far. More output may change one that reaches the buffer's end.
    pub fn find(&mut self, buffer: &Buffer) -> io::Result<Option<Range<u64>>> {
        self.scan.find(&self.pattern, buffer)
    }
}

/// Looks for any occurrence of a pattern in the unconsumed output, for as long as it lives, as the cursor moves on.
#[derive(Debug)]
pub struct Watch {
    pattern: Pattern,
    scan: Scan,
    /// The buffer's cursor and end when it was last found free of the pattern.
    clean: Option<(u64, u64)>,
}

impl Watch {
    pub fn new(pattern: Pattern) -> Self {
        Self {
            pattern,
            scan: Scan::new(Goal::Any, 0),
            clean: None,
        }
    }

    pub fn pattern(&self) -> &Pattern {
        &self.pattern
    }

    /// The leftmost occurrence, if there is one.
    pub fn check(&mut self, buffer: &Buffer) -> io::Result<Option<Range<u64>>> {
        let now = (buffer.cursor(), buffer.end());
        match self.clean.take() {
            Some(before) if before == now => {
                self.clean = Some(now);
                return Ok(None);
            }
            Some((cursor, _)) if cursor == buffer.cursor() => {}
            Some(_) => self.scan.move_origin(&self.pattern, buffer)?,
            None => self.scan = Scan::new(Goal::Any, buffer.cursor()),
        }
        match self.scan.find(&self.pattern, buffer)? {
            None => {
                self.clean = Some(now);
                Ok(None)
            }
            Some(found) if matches!(self.pattern.kind(), Kind::Literal(_)) => Ok(Some(found)),
            Some(_) => Search::new(self.pattern.clone(), buffer).find(buffer),
        }
    }
}
