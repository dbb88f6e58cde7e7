//! What a running test can tell about itself: `-step`, `-test-status`, `-runstep` and test data.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use relux_engine::Env;

use crate::logpro::{self, Rules};
use crate::records::{DataRow, Key, Record, Records};
use crate::shell::quote;

pub const HANDLE: &str = "MT_CMDINFO";

/// In hex, so that a script can pass it on without quotes.
pub(crate) fn handle(area: &Path, key: &Key) -> String {
    serde_json::to_vec(&(area, key))
        .unwrap_or_default()
        .iter()
        .map(|byte| format!("{byte:02x}"))
        .collect()
}

/// The command that a step runs. It is plain text joining, as in Megatest.
pub(crate) fn logged(command: &str, step: &str) -> String {
    format!("{command} > {}.log 2>&1", quote(step))
}

pub struct Job {
    area: PathBuf,
    key: Key,
    records: Records,
}

impl Job {
    pub fn of_caller(env: &Env) -> Result<Self> {
        let hex = env
            .get(HANDLE)
            .and_then(|it| it.to_str())
            .with_context(|| format!("that works only inside a test, which has {HANDLE} set"))?;
        let bytes = (0..hex.len())
            .step_by(2)
            .map(|at| u8::from_str_radix(hex.get(at..at + 2)?, 16).ok())
            .collect::<Option<Vec<u8>>>();
        let (area, key): (PathBuf, Key) = bytes
            .and_then(|it| serde_json::from_slice(&it).ok())
            .with_context(|| format!("{HANDLE} is not ours"))?;
        Ok(Self {
            records: Records::open(&area)?,
            area,
            key,
        })
    }

    fn update(&self, change: impl FnOnce(&mut Record)) -> Result<()> {
        self.records.update(&self.key, change).map(drop)
    }

    pub fn comment(&self, text: &str) -> Result<()> {
        self.update(|record| record.comment = text.to_owned())
    }

    pub fn step(&self, name: &str, state: &str, status: &str) -> Result<()> {
        self.update(|record| record.add_step(name, state, status))
    }

    pub fn set_status(&self, state: Option<&str>, status: Option<&str>) -> Result<()> {
        self.update(|record| {
            let status = match status.map(|it| (it, it.parse::<f64>())) {
                Some(("AUTO", _)) => by_data(record),
                Some((_, Ok(number))) => if number == 0.0 { "PASS" } else { "FAIL" }.to_owned(),
                Some((word, _)) => word.to_owned(),
                None => record.status.clone(),
            };
            record.set(&state.map_or(record.state.clone(), str::to_owned), &status);
        })
    }

    /// Returns its exit code or verdict.
    pub fn run_step(&self, name: &str, rules: Option<&Path>, command: &str) -> Result<i32> {
        let rules = rules
            .map(|file| Rules::load(file, &self.area))
            .transpose()?;
        self.step(name, "start", "-")?;
        let status = std::process::Command::new("bash")
            .arg("-c")
            .arg(logged(command, name))
            .status()
            .context("cannot run bash")?;
        let code = rules.map_or(Ok(status.code().unwrap_or(1)), |rules| {
            rules.judge(Path::new("."), name).map(|it| it.code)
        })?;
        self.step(name, "end", &code.to_string()).map(|()| code)
    }

    /// Each row is category, variable, value, expected, tolerance, units, comment and status.
    pub fn add_data(&self, rows: Vec<Vec<String>>) -> Result<()> {
        self.update(|record| {
            let name = |row: &DataRow| row.fields.iter().take(2).cloned().collect::<Vec<_>>();
            let all = std::mem::take(&mut record.data)
                .into_iter()
                .chain(rows.into_iter().map(judge));
            record.data = std::collections::BTreeMap::from_iter(all.map(|row| (name(&row), row)))
                .into_values()
                .collect();
            record.set(&record.state.clone(), &by_data(record));
        })
    }
}

fn judge(mut fields: Vec<String>) -> DataRow {
    fields.resize(8, String::new());
    let [value, expected, tolerance] = [2, 3, 4].map(|at| fields[at].parse::<f64>().ok());
    let has_passed = match fields.pop().unwrap_or_default().to_lowercase().as_str() {
        "" | "n/a" => value
            .zip(expected)
            .and_then(|(value, expected)| match tolerance {
                Some(tolerance) => {
                    Some(expected - tolerance <= value && value <= expected + tolerance)
                }
                None => logpro::compare(value, &fields[4], expected),
            }),
        given => [("pass", true), ("fail", false)]
            .into_iter()
            .find(|it| it.0 == given)
            .map(|it| it.1),
    };
    DataRow { fields, has_passed }
}

fn by_data(record: &Record) -> String {
    let any = |has_passed| {
        record
            .data
            .iter()
            .any(|row| row.has_passed == Some(has_passed))
    };
    match record.status.as_str() {
        _ if any(false) => "FAIL",
        status if any(true) && !matches!(status, "WARN" | "FAIL") => "PASS",
        status => status,
    }
    .to_owned()
}

/// Fields are trimmed, so a quote may follow a blank, which stricter readers do not allow.
pub fn read_csv(text: &str) -> Vec<Vec<String>> {
    let row = |line: &str| {
        let (mut fields, mut field, mut is_quoted, mut chars) =
            (Vec::new(), String::new(), false, line.chars().peekable());
        while let Some(c) = chars.next() {
            match c {
                '"' if is_quoted && chars.next_if_eq(&'"').is_some() => field.push('"'),
                '"' if is_quoted || field.trim().is_empty() => is_quoted = !is_quoted,
                ',' if !is_quoted => fields.push(std::mem::take(&mut field)),
                _ => field.push(c),
            }
        }
        fields
            .iter()
            .chain([&field])
            .map(|field| field.trim().to_owned())
            .collect()
    };
    text.trim_start_matches('\u{feff}')
        .lines()
        .filter(|line| !line.trim().is_empty())
        .map(row)
        .collect()
}
