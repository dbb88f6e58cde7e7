//! Finding patterns in output that is still arriving.
//!
//! The answer is always the one that the `regex` crate would give for the whole unconsumed text,
//! but no byte is searched twice, and none needs to be in memory. `tests/matching.rs` holds it to
//! that.

mod captures;
mod near_miss;
mod pattern;
mod scan;

use std::ops::Range;

pub use captures::CaptureError;
pub use pattern::{Pattern, PatternError};

use crate::{Buffer, BufferError};
use pattern::Kind;
use scan::{Goal, Scan};

/// A search for the leftmost occurrence of a pattern. The buffer's cursor must stay where it is
/// meanwhile.
#[derive(Debug)]
pub struct Search {
    pattern: Pattern,
    scan: Scan,
}

impl Search {
    /// Begins a search at the buffer's cursor.
    pub fn new(pattern: Pattern, buffer: &Buffer) -> Self {
        Self {
            pattern,
            scan: Scan::new(Goal::Leftmost, buffer.cursor()),
        }
    }

    /// Begins a search for a match that begins in `range`, as if the output ended where that does.
    pub fn within(pattern: Pattern, range: Range<u64>) -> Self {
        Self {
            pattern,
            scan: Scan::new(Goal::Leftmost, range.start).ending_at(range.end),
        }
    }

    /// The pattern that it looks for.
    pub fn pattern(&self) -> &Pattern {
        &self.pattern
    }

    /// The match in what has arrived so far. More output may change one that reaches the buffer's
    /// end.
    pub fn find(&mut self, buffer: &Buffer) -> Result<Option<Range<u64>>, BufferError> {
        self.scan.find(&self.pattern, buffer)
    }
}

/// A lasting search for any occurrence of a pattern in the unconsumed output. It follows the cursor
/// as that moves on.
#[derive(Debug)]
pub struct Watch {
    pattern: Pattern,
    scan: Scan,
    /// The unconsumed output, when it was last found free of the pattern.
    clean: Option<Range<u64>>,
}

impl Watch {
    /// Begins to watch for `pattern`.
    pub fn new(pattern: Pattern) -> Self {
        Self {
            pattern,
            scan: Scan::new(Goal::Any, 0),
            clean: None,
        }
    }

    /// The pattern that it looks for.
    pub fn pattern(&self) -> &Pattern {
        &self.pattern
    }

    /// The leftmost occurrence, if there is one.
    pub fn check(&mut self, buffer: &Buffer) -> Result<Option<Range<u64>>, BufferError> {
        let unconsumed = buffer.cursor()..buffer.end();
        match self.clean.take() {
            Some(clean) if clean == unconsumed => {
                self.clean = Some(clean);
                return Ok(None);
            }
            Some(clean) if clean.start == unconsumed.start => {}
            Some(_) => self.scan.move_origin(&self.pattern, buffer)?,
            None => self.scan = Scan::new(Goal::Any, buffer.cursor()),
        }

        match self.scan.find(&self.pattern, buffer)? {
            None => {
                self.clean = Some(unconsumed);
                Ok(None)
            }
            Some(found) if matches!(self.pattern.kind(), Kind::Literal(_)) => Ok(Some(found)),
            // The scan has shown only that there is a match, and not which is the leftmost.
            Some(_) => Search::new(self.pattern.clone(), buffer).find(buffer),
        }
    }
}
