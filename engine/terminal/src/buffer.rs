//! A program's output, decoded, from the cursor on.

use std::borrow::Cow;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use relux_model::output::Decoder;
use relux_model::{Blame, Fault};

/// Unconsumed output beyond this goes to disk. Each live shell may hold this much.
const MEMORY_LIMIT: usize = 1 << 20;

/// How much of the output on disk a search reads at a time.
const DISK_WINDOW: u64 = 16 << 10;

/// The unnamed file that holds a buffer's older output could not be made, written or read.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub struct BufferError(#[from] io::Error);

impl Blame for BufferError {
    fn fault(&self) -> Fault {
        Fault::Host
    }
}

/// A program's output, as valid UTF-8 or [as it came](Self::undecoded). Offsets count bytes from
/// the first one ever pushed, and never shift.
///
/// The newest output is in memory. When too much is unconsumed, the older part moves to an unnamed
/// file.
#[derive(Debug)]
pub struct Buffer {
    /// Where the unconsumed output begins.
    cursor: u64,
    /// The output from `recent_start` on.
    recent: Vec<u8>,
    recent_start: u64,
    /// The output from `spill_start` to `recent_start`.
    spill: Option<File>,
    spill_start: u64,
    spill_folder: PathBuf,
    memory_limit: usize,
    /// The decoder of UTF-8. `None` keeps the output as it came.
    decoder: Option<Decoder>,
}

impl Buffer {
    /// Makes an empty buffer. `spill_folder` should be on a real disk: `/tmp` is often memory.
    pub fn new(spill_folder: PathBuf) -> Self {
        Self::with_memory_limit(spill_folder, MEMORY_LIMIT)
    }

    /// As [`Self::new`], with the number of unconsumed bytes beyond which they go to disk.
    pub fn with_memory_limit(spill_folder: PathBuf, memory_limit: usize) -> Self {
        Self {
            cursor: 0,
            recent: Vec::new(),
            recent_start: 0,
            spill: None,
            spill_start: 0,
            spill_folder,
            memory_limit,
            decoder: Some(Decoder::default()),
        }
    }

    /// Has the buffer keep bytes as they come, even those that are not UTF-8.
    pub fn undecoded(self) -> Self {
        Self {
            decoder: None,
            ..self
        }
    }

    /// Has the buffer leave escape sequences out.
    pub fn stripping_escapes(self) -> Self {
        Self {
            decoder: Some(Decoder::stripping_escapes()),
            ..self
        }
    }

    /// Where the unconsumed output begins.
    pub fn cursor(&self) -> u64 {
        self.cursor
    }

    /// The offset just after the newest output.
    pub fn end(&self) -> u64 {
        self.recent_start + self.recent.len() as u64
    }

    /// Whether there is unconsumed output, and its last byte is a line feed.
    pub fn ends_with_line_feed(&self) -> bool {
        self.cursor < self.end() && self.recent.last() == Some(&b'\n')
    }

    /// Appends raw output.
    pub fn push(&mut self, raw: &[u8]) -> Result<(), BufferError> {
        self.make_room()?;
        match &mut self.decoder {
            Some(decoder) => decoder.push(raw, &mut self.recent),
            None => self.recent.extend_from_slice(raw),
        }
        Ok(())
    }

    /// Marks the end of the output, so that an unfinished character is no longer held back.
    pub fn finish(&mut self) {
        if let Some(decoder) = &mut self.decoder {
            decoder.finish(&mut self.recent);
        }
    }

    /// Moves the cursor on to `offset`.
    pub fn consume(&mut self, offset: u64) {
        self.cursor = offset.clamp(self.cursor, self.end());
    }

    /// Halves what is in memory once that is over the limit, so each byte is moved at most once.
    fn make_room(&mut self) -> Result<(), BufferError> {
        if self.recent.len() <= self.memory_limit {
            return Ok(());
        }
        let leaving = self.recent.len() - self.memory_limit / 2;
        let new_start = self.recent_start + leaving as u64;

        // Once all that is on disk has been consumed, the file can go.
        if self.cursor >= self.recent_start {
            self.spill = None;
            self.spill_start = self.recent_start;
        }
        if self.cursor < new_start {
            let spill = match &self.spill {
                Some(spill) => spill,
                None => self
                    .spill
                    .insert(tempfile::tempfile_in(&self.spill_folder)?),
            };
            spill.write_all_at(
                &self.recent[..leaving],
                self.recent_start - self.spill_start,
            )?;
        }

        self.recent.drain(..leaving);
        self.recent_start = new_start;
        Ok(())
    }

    /// The unconsumed bytes within `range`.
    pub fn read(&self, range: Range<u64>) -> Result<Cow<'_, [u8]>, BufferError> {
        let start = range.start.clamp(self.cursor, self.end());
        let end = range.end.clamp(start, self.end());
        let in_memory = |offset: u64| offset.saturating_sub(self.recent_start) as usize;
        let recent = &self.recent[in_memory(start)..in_memory(end)];

        let Some(spill) = self.spill.as_ref().filter(|_| start < self.recent_start) else {
            return Ok(Cow::Borrowed(recent));
        };
        let mut bytes = vec![0; (end.min(self.recent_start) - start) as usize];
        spill.read_exact_at(&mut bytes, start - self.spill_start)?;
        bytes.extend_from_slice(recent);
        Ok(Cow::Owned(bytes))
    }

    /// How far a search at `offset` should read in one go: all that is in memory, or a modest piece
    /// of the disk.
    pub(crate) fn window_end(&self, offset: u64) -> u64 {
        if offset >= self.recent_start {
            self.end()
        } else {
            self.end().min(offset + DISK_WINDOW)
        }
    }

    /// The unconsumed text within `range`, less any character that its ends would cut.
    pub fn text(&self, range: Range<u64>) -> Result<String, BufferError> {
        Ok(whole_characters(&self.read(range)?))
    }

    /// At most the last `length` bytes before the cursor, as far as they are still in memory.
    pub fn consumed_tail(&self, length: u64) -> String {
        let end = self.cursor.saturating_sub(self.recent_start);
        let bytes = &self.recent[end.saturating_sub(length) as usize..end as usize];
        whole_characters(bytes)
    }

    /// The newest output, consumed or not, and the offset at which it begins.
    pub fn in_memory(&self) -> (u64, &[u8]) {
        (self.recent_start, &self.recent)
    }

    /// Whether the output is valid UTF-8, and not [as it came](Self::undecoded).
    pub fn is_decoded(&self) -> bool {
        self.decoder.is_some()
    }

    /// At most the last `length` bytes of the unconsumed text.
    pub fn tail(&self, length: u64) -> Result<String, BufferError> {
        self.text(self.end().saturating_sub(length)..self.end())
    }
}

/// The text in `bytes`, less whatever is not a whole character.
fn whole_characters(bytes: &[u8]) -> String {
    bytes.utf8_chunks().map(|chunk| chunk.valid()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn memory_stays_bounded_and_nothing_is_lost() {
        let mut buffer = Buffer::with_memory_limit(std::env::temp_dir(), 64);
        let mut all = String::new();
        for number in 0..2000 {
            let line = format!("line é {number}\n");
            buffer.push(line.as_bytes()).unwrap();
            all += &line;
            assert!(buffer.recent.len() <= 64 + line.len());
        }
        assert_eq!(buffer.text(0..u64::MAX).unwrap(), all);
        buffer.consume(10);
        assert_eq!(buffer.text(0..u64::MAX).unwrap(), all[10..]);
    }

    #[test]
    fn consumed_output_never_reaches_the_disk() {
        let mut buffer = Buffer::with_memory_limit("/nonexistent".into(), 64);
        for _ in 0..100 {
            buffer.push(b"twenty bytes of text").unwrap();
            buffer.consume(buffer.end());
        }
        assert_eq!(buffer.end(), 2000);
        assert_eq!(buffer.tail(100).unwrap(), "");
    }

    #[test]
    fn output_that_cannot_go_to_disk_is_the_hosts_fault() {
        let mut buffer = Buffer::with_memory_limit("/nonexistent".into(), 8);
        buffer.push(b"twenty bytes of text").unwrap();
        assert_eq!(buffer.push(b"more").unwrap_err().fault(), Fault::Host);
    }
}
