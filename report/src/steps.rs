//! Reads a test's `events.json` a step at a time, however long it is. It has a record on each line.

use std::io::{BufRead, BufReader, Read};
use std::path::Path;

use relux_model::log::{self, ShellId, SpanId};
use serde::Deserialize;

use crate::pages::{MAX_EVENT_LINE, open_plain};

/// What reports need of any kind of record.
#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Record {
    pub kind: String,
    pub t_us: u64,
    pub span: SpanId,
    pub at: Option<(usize, usize)>,
    pub shell: Option<ShellId>,
    pub id: SpanId,
    pub what: String,
    pub name: String,
    pub text: String,
    pub value: String,
    pub pattern: Option<String>,
    pub waited_us: u64,
    pub reused: bool,
}

#[derive(Deserialize)]
pub struct Trailer {
    pub info: Info,
    pub outcome: Conclusion,
    #[serde(default)]
    pub shells: Vec<Shell>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Info {
    pub host: String,
    pub lead_us: u64,
    pub duration_ms: u64,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Conclusion {
    pub failure: Option<Failure>,
    pub reason: Option<String>,
}

#[derive(Deserialize)]
pub struct Failure {
    pub summary: String,
    pub pattern: Option<String>,
}

#[derive(Deserialize)]
pub struct Shell {
    pub name: String,
}

/// `None` for a log that is missing, cut short, or the original tool's.
pub fn read_steps(folder: &Path, mut take: impl FnMut(Record)) -> Option<Trailer> {
    let (mut reader, mut line) = (
        BufReader::new(open_plain(&folder.join(log::FILE_NAME)).ok()?),
        String::new(),
    );
    loop {
        line.clear();
        reader
            .by_ref()
            .take(MAX_EVENT_LINE)
            .read_line(&mut line)
            .ok()
            .filter(|&length| length > 0)?;
        if let Some(rest) = line.strip_prefix("],") {
            return serde_json::from_str(&format!("{{{rest}")).ok();
        } else if let Ok(record) = serde_json::from_str(line.trim_end().trim_end_matches(',')) {
            take(record);
        }
    }
}
