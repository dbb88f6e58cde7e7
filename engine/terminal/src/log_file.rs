//! The file that gets a terminal's raw output, less its secrets and what is over the limit.

use std::cell::Cell;
use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::Path;
use std::rc::Rc;

use relux_files::FileError;

use crate::Mask;

/// The last line of a log that has reached the limit.
const CUT_MARK: &[u8] = b"\r\n[relux: cut here, at `[limits] output`]\r\n";

/// What may go into the logs of one test's terminals. Clones share the room.
#[derive(Debug, Clone)]
pub struct LogRules {
    /// The secrets to hide.
    pub mask: Mask,
    /// How many more bytes the logs may hold.
    room: Rc<Cell<u64>>,
    was_cut: Rc<Cell<bool>>,
}

impl LogRules {
    /// Makes the rules for logs that may hold `limit` bytes between them.
    pub fn new(mask: Mask, limit: u64) -> Self {
        Self {
            mask,
            room: Rc::new(Cell::new(limit)),
            was_cut: Rc::default(),
        }
    }

    /// Whether any log has lost output to the limit.
    pub fn was_cut(&self) -> bool {
        self.was_cut.get()
    }
}

/// An open log of what a terminal printed, or of what was typed into it.
pub(crate) struct LogFile {
    file: BufWriter<File>,
    rules: LogRules,
    is_cut: bool,
    /// The end of the output, which is held back until what follows shows whether it is secret.
    raw: Vec<u8>,
    /// The same bytes as `raw`, with the secrets found so far starred out.
    shown: Vec<u8>,
}

impl LogFile {
    pub fn create(path: &Path, rules: &LogRules) -> Result<Self, FileError> {
        let file = File::create(path).map_err(FileError::at(path))?;
        Ok(Self {
            file: BufWriter::with_capacity(32 << 10, file),
            rules: rules.clone(),
            is_cut: false,
            raw: Vec::new(),
            shown: Vec::new(),
        })
    }

    pub fn append(&mut self, output: &[u8]) -> io::Result<()> {
        if self.rules.mask.is_empty() {
            return self.write(output);
        }
        self.raw.extend_from_slice(output);
        self.shown.extend_from_slice(output);
        self.rules.mask.cover(&self.raw, &mut self.shown);

        let settled = self.raw.len().saturating_sub(self.rules.mask.reach());
        self.raw.drain(..settled);
        let settled: Vec<u8> = self.shown.drain(..settled).collect();
        self.write(&settled)
    }

    /// Writes as much as there is room for.
    fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        let kept = self.rules.room.get().min(bytes.len() as u64);
        self.rules.room.update(|room| room - kept);
        self.file.write_all(&bytes[..kept as usize])?;

        let is_over_limit = kept < bytes.len() as u64;
        if is_over_limit && !self.is_cut {
            self.is_cut = true;
            self.rules.was_cut.set(true);
            self.file.write_all(CUT_MARK)?;
        }
        Ok(())
    }

    pub fn flush(&mut self) -> io::Result<()> {
        self.file.flush()
    }

    /// Writes out what has been held back, and closes the file.
    pub fn finish(mut self) -> io::Result<()> {
        let rest = std::mem::take(&mut self.shown);
        self.write(&rest)?;
        self.file.flush()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn logs_share_one_limit_and_each_says_once_that_it_was_cut() {
        let folder = tempfile::tempdir().unwrap();
        let rules = LogRules::new(Mask::default(), 6);
        let write = |name: &str, reads: &[&str]| {
            let path = folder.path().join(name);
            let mut log = LogFile::create(&path, &rules).unwrap();
            for read in reads {
                log.append(read.as_bytes()).unwrap();
            }
            log.finish().unwrap();
            std::fs::read(path).unwrap()
        };

        assert_eq!(write("first", &["abcd"]), b"abcd");
        assert!(!rules.was_cut());
        assert_eq!(write("second", &["efgh", "ij"]), [b"ef", CUT_MARK].concat());
        assert!(rules.was_cut());
    }

    #[test]
    fn a_secret_is_hidden_however_the_reads_fall() {
        let mask = Mask::new(["pé55", "first-line-of-the-key\nsecond\n}"]).unwrap();
        let output = "a pé55 b first-line-of-the-key\r\nsecond\r\n} line-of-the-k, first-line; pé5";
        let wanted =
            "a ***** b *********************\r\n******\r\n} *************, first-line; pé5";
        for size in 1..output.len() {
            let file = tempfile::NamedTempFile::new().unwrap();
            let mut log =
                LogFile::create(file.path(), &LogRules::new(mask.clone(), u64::MAX)).unwrap();
            for read in output.as_bytes().chunks(size) {
                log.append(read).unwrap();
            }
            log.finish().unwrap();
            assert_eq!(
                std::fs::read_to_string(file.path()).unwrap(),
                wanted,
                "in reads of {size}"
            );
        }
    }
}
