//! The file that gets a terminal's raw output, less its secrets and what is over the limit.

use std::cell::Cell;
use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::Path;
use std::rc::Rc;

use relux_files::at_path;

use crate::Mask;

const CUT_MARK: &[u8] = b"\r\n[relux: cut here, at `[limits] output`]\r\n";

/// What may go into the logs of one test's terminals. Clones share the room.
#[derive(Debug, Clone)]
pub struct LogRules {
    pub mask: Mask,
    room: Rc<Cell<u64>>,
    was_cut: Rc<Cell<bool>>,
}

impl LogRules {
    pub fn new(mask: Mask, limit: u64) -> Self {
        Self {
            mask,
            room: Rc::new(Cell::new(limit)),
            was_cut: Rc::default(),
        }
    }

    pub fn was_cut(&self) -> bool {
        self.was_cut.get()
    }
}

pub(crate) struct LogFile {
    file: BufWriter<File>,
    rules: LogRules,
    is_cut: bool,
    /// The end of the output, which is held back until what follows shows whether it is secret: as it came, and masked.
    raw: Vec<u8>,
    shown: Vec<u8>,
}

impl LogFile {
    pub fn create(path: &Path, rules: &LogRules) -> io::Result<Self> {
        let file = BufWriter::with_capacity(32 << 10, File::create(path).map_err(at_path(path))?);
        Ok(Self {
            file,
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

    fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        let kept = self.rules.room.get().min(bytes.len() as u64);
        self.rules.room.update(|room| room - kept);
        self.file.write_all(&bytes[..kept as usize])?;
        if kept < bytes.len() as u64 && !std::mem::replace(&mut self.is_cut, true) {
            self.rules.was_cut.set(true);
            self.file.write_all(CUT_MARK)?;
        }
        Ok(())
    }

    pub fn flush(&mut self) -> io::Result<()> {
        self.file.flush()
    }

    pub fn finish(mut self) -> io::Result<()> {
        let rest = std::mem::take(&mut self.shown);
        self.write(&rest).and_then(|()| self.file.flush())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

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
            output
                .as_bytes()
                .chunks(size)
                .for_each(|read| log.append(read).unwrap());
            log.finish().unwrap();
            assert_eq!(
                std::fs::read_to_string(file.path()).unwrap(),
                wanted,
                "in reads of {size}"
            );
        }
    }
}
