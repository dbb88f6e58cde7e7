//! What a running test can say of itself: `-step`, `-test-status`, `-runstep` and test data.

use std::io;
use std::path::{Path, PathBuf};
use std::process::Command;

use relux_engine::Env;

use crate::logpro::{JudgeError, Rules, RulesError};
use crate::records::{JobKey, JobRecord, RecordStore, RecordsError};
use crate::shell::quote;
use crate::test_data::{add_rows, status_by_data};

/// The variable that tells a call which job it comes from.
pub(crate) const HANDLE: &str = "MT_CMDINFO";

/// Why a call from inside a test has failed.
#[derive(Debug, thiserror::Error)]
pub enum CallError {
    /// The caller is no test.
    #[error("that works only inside a test, which has {HANDLE} set")]
    OutsideATest,
    /// Something else has set the variable that names the job.
    #[error("{HANDLE} is not ours")]
    ForeignHandle,
    /// The shell for a step cannot be started.
    #[error("cannot run bash: {0}")]
    Spawn(io::Error),
    /// The job's record cannot be changed.
    #[error(transparent)]
    Records(#[from] RecordsError),
    /// A step's rules cannot be read.
    #[error(transparent)]
    Rules(#[from] RulesError),
    /// A step's log cannot be judged.
    #[error(transparent)]
    Judge(#[from] JudgeError),
}

/// The value of [`HANDLE`]: JSON in hex, so that a script can pass it on without quotes.
pub(crate) fn encode_handle(root: &Path, key: &JobKey) -> String {
    // This fails for a root that is not UTF-8. Jobs still run there, and their calls are refused.
    let json = serde_json::to_vec(&(root, key)).unwrap_or_default();
    json.iter().map(|byte| format!("{byte:02x}")).collect()
}

fn decode_handle(hex: &str) -> Option<(PathBuf, JobKey)> {
    let mut json = Vec::new();
    for start in (0..hex.len()).step_by(2) {
        json.push(u8::from_str_radix(hex.get(start..start + 2)?, 16).ok()?);
    }
    serde_json::from_slice(&json).ok()
}

/// Sends a command's output to `STEP.log`. It is plain text joining, as in Megatest.
pub(crate) fn with_log(command: &str, step: &str) -> String {
    format!("{command} > {}.log 2>&1", quote(step))
}

/// The job that this process was started from.
pub struct CallingJob {
    /// The root of its area.
    root: PathBuf,
    key: JobKey,
    records: RecordStore,
}

impl CallingJob {
    /// Finds the job from this process's variables.
    pub fn from_env(env: &Env) -> Result<Self, CallError> {
        let handle = env.get(HANDLE).and_then(|value| value.to_str());
        let handle = handle.ok_or(CallError::OutsideATest)?;
        let (root, key) = decode_handle(handle).ok_or(CallError::ForeignHandle)?;
        let records = RecordStore::open(&root)?;
        Ok(Self { root, key, records })
    }

    fn update(&self, change: impl FnOnce(&mut JobRecord)) -> Result<(), CallError> {
        self.records.update(&self.key, change)?;
        Ok(())
    }

    /// Sets the job's comment, for `-m`.
    pub fn set_comment(&self, text: &str) -> Result<(), CallError> {
        self.update(|record| record.comment = text.to_owned())
    }

    /// Records an event of a step, for `-step`. The job's status stays as it is.
    pub fn add_step(&self, name: &str, state: &str, status: &str) -> Result<(), CallError> {
        self.update(|record| record.add_step(name, state, status))
    }

    /// Sets the job's state, its status or both, for `-test-status`. The status `AUTO` stands for
    /// that of the test data, and a number for PASS if it is 0 and else for FAIL.
    pub fn set_status(&self, state: Option<&str>, status: Option<&str>) -> Result<(), CallError> {
        self.update(|record| {
            let status = match status {
                None => &record.status,
                Some("AUTO") => status_by_data(record),
                Some(word) => match word.parse::<f64>() {
                    Ok(0.0) => "PASS",
                    Ok(_) => "FAIL",
                    Err(_) => word,
                },
            };
            let status = status.to_owned();
            let state = state.unwrap_or(&record.state).to_owned();
            record.set(&state, &status);
        })
    }

    /// Runs and records a step, for `-runstep`. Returns the verdict of the file `rules` if that is
    /// given, and else the command's exit code.
    pub fn run_step(
        &self,
        name: &str,
        rules: Option<&Path>,
        command: &str,
    ) -> Result<i32, CallError> {
        let rules = match rules {
            Some(file) => Some(Rules::load(file, &self.root)?),
            None => None,
        };

        self.add_step(name, "start", "-")?;
        let exit = Command::new("bash")
            .arg("-c")
            .arg(with_log(command, name))
            .status()
            .map_err(CallError::Spawn)?;
        let code = match rules {
            Some(rules) => rules.judge(Path::new("."), name)?.code,
            None => exit.code().unwrap_or(1),
        };
        self.add_step(name, "end", &code.to_string())?;
        Ok(code)
    }

    /// Adds test data, and sets the job's status by it. A row has category, variable, value,
    /// expected value, tolerance, units, comment and status.
    pub fn add_data(&self, rows: Vec<Vec<String>>) -> Result<(), CallError> {
        self.update(|record| {
            add_rows(record, rows);
            let status = status_by_data(record).to_owned();
            record.set(&record.state.clone(), &status);
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::records::{NO_STATUS, RUNNING};

    #[test]
    fn a_call_finds_its_job_and_a_number_stands_for_a_status() {
        let area = tempfile::tempdir().unwrap();
        let store = RecordStore::open(area.path()).unwrap();
        let key = JobKey::default().with_item("x/1".to_owned());
        let record = JobRecord::new(key.clone(), RUNNING, NO_STATUS);
        store.put(&record).unwrap();

        let env = Env::new("test", []).with("test", [(HANDLE, encode_handle(area.path(), &key))]);
        let job = CallingJob::from_env(&env).unwrap();
        for (given, wanted) in [("0", "PASS"), ("2", "FAIL"), ("-0", "PASS"), ("odd", "odd")] {
            job.set_status(None, Some(given)).unwrap();
            assert!(store.get(&key).unwrap().unwrap().is(RUNNING, wanted));
        }
    }
}
