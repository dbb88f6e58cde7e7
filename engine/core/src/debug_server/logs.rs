//! The files of a running test's log folder, as attached clients read them.

use std::fs::{self, File};
use std::io::{Read, Seek, SeekFrom};

use super::Debuggee;
use super::refusal::Refusal;
use super::shells::Shells;
use crate::TestLog;
use crate::test_log::list_files;

/// The most that is read from the end of a file.
const MAX_TAIL: u64 = 256 << 10;

/// Brings the logs up to date, and returns the name and size of each regular file.
pub(super) fn list(log: &TestLog, shells: &Shells) -> Result<Vec<(String, u64)>, Refusal> {
    log.flush()?;
    for terminal in shells.terminals() {
        terminal.flush_logs()?;
    }

    let mut files = Vec::new();
    for name in list_files(log.folder()) {
        // The test may have removed the file since it was listed.
        if let Ok(metadata) = fs::symlink_metadata(log.folder().join(&name))
            && metadata.is_file()
        {
            files.push((name, metadata.len()));
        }
    }
    Ok(files)
}

/// The last `lines` lines of the file `name`, which must be one that [`list`] gives.
pub(super) fn tail(
    debuggee: Debuggee<'_>,
    shells: &Shells,
    name: &str,
    lines: usize,
) -> Result<String, Refusal> {
    let (_, size) = list(debuggee.log, shells)?
        .into_iter()
        .find(|(listed, _)| listed == name)
        .ok_or(Refusal::NoSuchLog)?;

    let mut file = File::open(debuggee.log.folder().join(name))?;
    file.seek(SeekFrom::Start(size.saturating_sub(MAX_TAIL)))?;
    let mut end = Vec::new();
    file.take(MAX_TAIL).read_to_end(&mut end)?;

    let text = String::from_utf8_lossy(&end);
    let all: Vec<&str> = text.lines().collect();
    let mut tail = all[all.len().saturating_sub(lines)..].join("\n");
    debuggee.mask.apply(vec![&mut tail]);
    Ok(tail)
}
