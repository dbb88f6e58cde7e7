//! Reads a test's `events.json` a step at a time, however long it is. The file has a record on
//! each line.
//!
//! [`relux_model::log`] has the types that write the file. Those here read only what reports need,
//! and take a missing key as empty.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Read};
use std::path::{Path, PathBuf};

use relux_model::log::{self, ShellId, SpanId};
use serde::Deserialize;

/// The most that one line may be. The last one is the longest: it lists every source line that ran.
const MAX_LINE: u64 = 16 << 20;

/// What reports need of a record of any kind.
#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Record {
    /// The kind of step, such as `send` or `fail-pattern`.
    pub kind: String,
    /// The microseconds since the test began.
    pub t_us: u64,
    /// The span that holds the step.
    pub span: SpanId,
    /// The statement: a position in the log's list of source files, and a line.
    pub at: Option<(usize, usize)>,
    /// The step's shell, as a position in [`Trailer::shells`].
    pub shell: Option<ShellId>,
    /// The span that an `enter` opens.
    pub id: SpanId,
    /// The kind of that span: `effect`, `shell`, `call` or `cleanup`.
    pub what: String,
    /// The name of a span, a warm effect or a variable.
    pub name: String,
    /// The text that was sent or logged, or that of a warning or a failure.
    pub text: String,
    /// The value that was bound, checked or returned.
    pub value: String,
    /// The pattern that was matched or set.
    pub pattern: Option<String>,
    /// How long a match waited, in microseconds.
    pub waited_us: u64,
    /// Whether a warm effect had been set up already.
    pub reused: bool,
}

/// What follows the records in the file.
#[derive(Deserialize)]
pub struct Trailer {
    /// Where and when the try ran.
    pub info: Info,
    /// How it ended.
    pub outcome: Conclusion,
    /// The shells that it used.
    #[serde(default)]
    pub shells: Vec<LoggedShell>,
}

/// Where and when one try ran.
#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Info {
    /// The name of the host.
    pub host: String,
    /// The microseconds from when the slot took the test up to when this try began.
    pub lead_us: u64,
    /// How long the try took.
    pub duration_ms: u64,
}

/// How one try ended. A pass has neither field.
#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Conclusion {
    /// What went wrong, if it failed.
    pub failure: Option<LoggedFailure>,
    /// Why it was cancelled or skipped.
    pub reason: Option<String>,
}

/// What went wrong in a try.
#[derive(Deserialize)]
pub struct LoggedFailure {
    /// The failure, in one line.
    pub summary: String,
    /// The pattern at which the try failed.
    pub pattern: Option<String>,
}

/// A shell that a try used.
#[derive(Deserialize)]
pub struct LoggedShell {
    /// The shell's name in the test.
    pub name: String,
}

/// Gives `take` each record of the log in `folder`, and returns what follows them. That is `None`
/// for a log that is missing, cut short, or the original tool's.
pub fn read_steps(folder: &Path, mut take: impl FnMut(Record)) -> Option<Trailer> {
    let mut reader = BufReader::new(open_plain(&folder.join(log::FILE_NAME)).ok()?);
    let mut line = String::new();
    loop {
        line.clear();
        if read_line(&mut reader, &mut line).ok()? == 0 {
            return None;
        }
        if let Some(trailer_keys) = line.strip_prefix("],") {
            return serde_json::from_str(&format!("{{{trailer_keys}")).ok();
        }
        // The first line only opens the list, and is no record.
        if let Ok(record) = serde_json::from_str(line.trim_end().trim_end_matches(',')) {
            take(record);
        }
    }
}

/// Appends the next line of a log to `line`, up to a limit, and returns its length.
pub(crate) fn read_line(reader: &mut impl BufRead, line: &mut String) -> io::Result<usize> {
    reader.take(MAX_LINE).read_line(line)
}

#[derive(Debug, thiserror::Error)]
#[error("{} is not a regular file", .0.display())]
struct NotARegularFile(PathBuf);

/// Does as [`File::open`], for a regular file only. A link would let an agent put any file of this
/// machine into a report.
pub(crate) fn open_plain(path: &Path) -> io::Result<File> {
    if !fs::symlink_metadata(path)?.is_file() {
        let refusal = NotARegularFile(path.to_owned());
        return Err(io::Error::new(io::ErrorKind::InvalidInput, refusal));
    }
    File::open(path)
}

#[cfg(test)]
mod tests {
    use super::*;

    const RECORDS: &str = "{\"events\":[\n{\"kind\":\"send\"},\n{\"kind\":\"match\"}\n";
    const TRAILER: &str = r#"],"info":{"host":"h"},"outcome":{}}"#;

    #[test]
    fn only_a_whole_log_has_a_trailer() {
        let folder = tempfile::tempdir().unwrap();
        let file = folder.path().join(log::FILE_NAME);
        fs::write(&file, RECORDS).unwrap();
        assert!(read_steps(folder.path(), |_| ()).is_none());

        fs::write(&file, [RECORDS, TRAILER].concat()).unwrap();
        let mut kinds = Vec::new();
        let trailer = read_steps(folder.path(), |record| kinds.push(record.kind));
        assert_eq!(kinds, ["send", "match"]);
        assert_eq!(trailer.unwrap().info.host, "h");
    }
}
