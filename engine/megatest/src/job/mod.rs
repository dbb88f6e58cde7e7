//! One job: its runscript and steps, their verdicts, and waivers.

mod commands;
mod setup;

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use relux_engine::{Attempt, AttemptResult, Stop, remark, scale};
use relux_files::copy_folder;
use relux_model::log::{Step, Text};
use relux_model::plan::TestIndex;
use relux_model::verdict::{Failure, StopCause, Verdict};
use relux_terminal::Terminal;
use tokio::task::spawn_blocking;

use crate::config::{Entry, seconds};
use crate::folders::link_or_copy;
use crate::logpro::status_of;
use crate::records::{
    COMPLETED, INCOMPLETE, KILLED, Key, NO_STATUS, RUNNING, Record, Records, now,
};
use crate::shell::quote;
use crate::suite::{JOB_FOLDER, RECORD_FILE};
use crate::{MegatestSuite, calls};
use setup::{Due, Ready};

const LAUNCH_LOG: &str = "mt_launch.log";
const LAST_OUTPUT: u64 = 2048;

struct Running<'a> {
    suite: &'a MegatestSuite,
    attempt: &'a Attempt,
    records: &'a Records,
    key: Key,
    ready: Ready,
    /// With `runtimelim`.
    stop: Stop,
    terminals: Vec<Rc<Terminal>>,
    triggers: Vec<Rc<Terminal>>,
    /// How many of the record's changes the triggers have seen.
    fired: usize,
    /// Why it did not simply pass.
    failure: Failure,
}

/// A state and a status, or why it was stopped.
type Ending = Result<(String, String), StopCause>;

pub(crate) async fn run(
    suite: &Arc<MegatestSuite>,
    job: TestIndex,
    attempt: &Attempt,
) -> Result<AttemptResult> {
    let (shared, run_dir, key) = (suite.clone(), attempt.host.run_dir.clone(), suite.key(job));
    let (due, records) = spawn_blocking(move || {
        let records = Records::open(&shared.area.root)?;
        shared.take_in_inputs(job, &run_dir, &records)?;
        anyhow::Ok((setup::prepare(&shared, job, &records)?, records))
    })
    .await??;
    let (host, owner) = (attempt.host.name.clone(), suite.claim.name.clone());
    let mut record = Record {
        key: key.clone(),
        started: now(),
        host,
        owner,
        attempt: fastrand::u64(1..),
        ..Record::default()
    };
    let (mut failure, mut stopped) = (Failure::default(), None);
    let status = if matches!(due, Due::Skip(_)) {
        "SKIP"
    } else {
        "FAIL"
    };
    match due {
        Due::Skip(why) | Due::Fail(why) => {
            record.set(COMPLETED, status);
            records.put(&record)?;
            failure.summary = why;
        }
        Due::Run(ready) => {
            record.set("LAUNCHED", NO_STATUS);
            record.set(RUNNING, NO_STATUS);
            records.put(&record)?;
            let limit = ready
                .test
                .config
                .get("requirements", "runtimelim")
                .or(suite.area.config.get("setup", "runtimelim"));
            let limit = limit
                .and_then(seconds)
                .map(|it| scale(Duration::from_secs(it), attempt.timeout_multiplier));
            let stop = limit.map_or(attempt.stop.clone(), |limit| attempt.stop.with_limit(limit));
            let (terminals, triggers) = (Vec::new(), Vec::new());
            let mut running = Running {
                suite,
                attempt,
                records: &records,
                key,
                ready: *ready,
                stop,
                terminals,
                triggers,
                fired: 0,
                failure,
            };
            (record, stopped) = running.carry_out().await?;
            failure = running.failure;
            if suite.is_on_an_agent() {
                // What is left running could go on writing.
                attempt.sweep().await;
                let (from, to) = (running.ready.folder, attempt.log.folder().join(JOB_FOLDER));
                spawn_blocking(move || {
                    if from.exists() {
                        copy_folder(&from, &to, link_or_copy)
                    } else {
                        Ok(())
                    }
                })
                .await??;
            }
        }
    }
    std::fs::write(
        attempt.log.folder().join(RECORD_FILE),
        serde_json::to_vec(&record)?,
    )?;
    let facts = vec![
        ("state".to_owned(), record.state.clone()),
        ("status".to_owned(), record.status.clone()),
    ];
    Ok(AttemptResult {
        verdict: verdict(&record, failure, stopped, attempt),
        effects: Vec::new(),
        facts,
    })
}

fn verdict(
    record: &Record,
    mut failure: Failure,
    stopped: Option<StopCause>,
    attempt: &Attempt,
) -> Verdict {
    if let Some(cause) = stopped {
        attempt.log.record(
            0,
            None,
            Step::Cancelled {
                reason: cause.reason(),
            },
        );
        return Verdict::Cancelled { cause, at: None };
    }
    let result = if record.state == COMPLETED {
        record.status.clone()
    } else {
        format!("{}/{}", record.state, record.status)
    };
    let parts = [&result, &failure.summary, &record.comment];
    let summary = Vec::from_iter(
        parts
            .into_iter()
            .filter(|it| !it.is_empty())
            .map(String::as_str),
    )
    .join(": ");
    match record.status.as_str() {
        _ if !record.is_good() => {}
        "PASS" => return Verdict::Pass,
        "SKIP" => return Verdict::Skipped(Box::new(remark(summary))),
        _ => {
            attempt.log.warn(0, None, summary);
            return Verdict::Pass;
        }
    }
    let failed_rows = record
        .data
        .iter()
        .filter(|row| row.has_passed == Some(false))
        .take(20);
    failure.notes.extend(failed_rows.map(|row| {
        format!(
            "test data: {}",
            row.fields.join(", ").trim_end_matches([',', ' '])
        )
    }));
    attempt.log.record(
        0,
        None,
        Step::Failure {
            shell: None,
            text: Text(&summary),
        },
    );
    Verdict::Fail(Box::new(Failure {
        headline: summary.clone(),
        summary,
        ..failure
    }))
}

impl Running<'_> {
    async fn carry_out(&mut self) -> Result<(Record, Option<StopCause>)> {
        self.fire_triggers().await?;
        let mut ending = self.steps().await?;
        if ending
            .as_ref()
            .is_ok_and(|(state, status)| state == COMPLETED && status == "FAIL")
            && self.is_waived().await?
        {
            ending = Ok((COMPLETED.to_owned(), "WAIVED".to_owned()));
        }
        let (state, status) = match &ending {
            Ok((state, status)) => (state.as_str(), status.as_str()),
            Err(StopCause::TestTimeout(_)) => (KILLED, KILLED),
            Err(_) => (INCOMPLETE, NO_STATUS),
        };
        let record = self.records.update(&self.key, |record| {
            record.runtime = now().saturating_sub(record.started);
            record.set(state, status);
        })?;
        self.fire_triggers().await?;
        self.close().await?;
        Ok((record, ending.err()))
    }

    async fn steps(&mut self) -> Result<Ending> {
        let (config, mut status) = (&self.ready.test.config, "PASS".to_owned());
        let (script, steps) = (
            config.get("setup", "runscript").map(str::to_owned),
            Vec::from_iter(config.entries("ezsteps").into_iter().cloned()),
        );
        if let Some(script) = script.filter(|it| !it.is_empty()) {
            let is_own = script
                .split_whitespace()
                .next()
                .is_some_and(|it| !it.contains('/') && self.ready.folder.join(it).is_file());
            let command = if is_own {
                format!("./{script}")
            } else {
                script
            };
            let code = match self
                .command("runscript", "sh", &command, LAUNCH_LOG)
                .await?
            {
                Ok(code) => code,
                Err(cause) => return Ok(Err(cause)),
            };
            let own = self
                .records
                .get(&self.key)?
                .filter(|record| record.state != RUNNING);
            let why = own
                .as_ref()
                .map_or(format!("its runscript exited with {code}"), |_| {
                    "its runscript said so".to_owned()
                });
            let state;
            (state, status) = own
                .map_or((COMPLETED.to_owned(), status_of(code).to_owned()), |it| {
                    (it.state, it.status)
                });
            self.note(&status, why, Vec::new());
            if steps.is_empty() || !matches!(status.as_str(), "PASS" | "WARN") {
                return Ok(Ok((state, status)));
            }
        }
        for step in &steps {
            let result = match self.step(step).await? {
                Ok(result) => result,
                Err(cause) => return Ok(Err(cause)),
            };
            if status != "WARN" || matches!(result, "FAIL" | "ABORT") {
                status = result.to_owned();
            }
            if !matches!(result, "PASS" | "WARN") {
                break;
            }
        }
        Ok(Ok((COMPLETED.to_owned(), status)))
    }

    async fn step(
        &mut self,
        Entry {
            key: name, value, ..
        }: &Entry,
    ) -> Result<Result<&'static str, StopCause>> {
        let command = value
            .strip_prefix('{')
            .and_then(|rest| rest.split_once('}'))
            .map_or(&**value, |(_, rest)| rest.trim_start());
        self.records
            .update(&self.key, |record| record.add_step(name, "start", "-"))?;
        let code = match self
            .command(
                name,
                "bash",
                &calls::logged(command, name),
                &format!("{name}.log"),
            )
            .await?
        {
            Ok(code) => code,
            Err(cause) => return Ok(Err(cause)),
        };
        let (code, status, why, lines) = match self.judge(name).await {
            Ok(None) => (
                code,
                if code == 0 { "PASS" } else { "FAIL" },
                format!("it exited with {code}"),
                Vec::new(),
            ),
            Ok(Some(judged)) => {
                let why = judged
                    .broken
                    .first()
                    .map(|(why, _)| why.clone())
                    .unwrap_or_default();
                let lines = judged
                    .broken
                    .into_iter()
                    .take(10)
                    .flat_map(|(why, lines)| [why].into_iter().chain(lines));
                (judged.code, status_of(judged.code), why, lines.collect())
            }
            Err(error) => (1, "FAIL", format!("{error:#}"), Vec::new()),
        };
        self.records.update(&self.key, |record| {
            record.add_step(name, "end", &code.to_string())
        })?;
        self.attempt.log.record(
            0,
            None,
            Step::Log {
                text: Text(&format!("step {name}: {status}")),
            },
        );
        self.note(status, format!("in step `{name}`, {why}"), lines);
        Ok(Ok(status))
    }

    /// `None` if `NAME.log` has no rules.
    async fn judge(&self, name: &str) -> Result<Option<crate::logpro::Judgement>> {
        let (rules, folder, name) = (
            self.ready
                .test
                .rules(name, &self.ready.folder, &self.ready.folder)?,
            self.ready.folder.clone(),
            name.to_owned(),
        );
        let Some(rules) = rules else { return Ok(None) };
        spawn_blocking(move || rules.judge(&folder, &name).map(Some)).await?
    }

    fn note(&mut self, status: &str, summary: String, notes: Vec<String>) {
        if status != "PASS" {
            notes.iter().for_each(|line| {
                self.attempt
                    .log
                    .record(0, None, Step::Warning { text: Text(line) })
            });
            let last_output = self
                .terminals
                .last()
                .map(|it| it.output().consumed_tail(LAST_OUTPUT))
                .unwrap_or_default();
            self.failure = Failure {
                summary,
                notes,
                last_output,
                ..Failure::default()
            };
        }
    }

    async fn is_waived(&mut self) -> Result<bool> {
        let waivers = Vec::from_iter(
            self.ready
                .test
                .config
                .entries("waivers")
                .into_iter()
                .cloned(),
        );
        let Some(earlier) = waived_before(self.records, &self.key)?.filter(|_| !waivers.is_empty())
        else {
            return Ok(false);
        };
        for Entry {
            key: name, value, ..
        } in &waivers
        {
            let [rule, file] = Vec::from_iter(value.split_whitespace())[..] else {
                return Ok(false);
            };
            // The file may be a glob.
            let [ours, theirs] = [&self.key, &earlier.key].map(|key| {
                format!(
                    "{}/{file}",
                    quote(&self.suite.area.link_of(key).to_string_lossy())
                )
            });
            let own = self
                .ready
                .test
                .config
                .get("waiver_rules", rule)
                .map(str::to_owned);
            let command = own
                .as_deref()
                .unwrap_or("diff %file1% %file2%")
                .replace("%file1%", &ours)
                .replace("%file2%", &theirs);
            let command = calls::logged(
                &format!("({})", command.replace("%waivername%", name)),
                name,
            );
            let holds = match self
                .command(name, "sh", &command, &format!("{name}.log"))
                .await?
            {
                // From diff, 1 means only that they differ.
                Ok(1) if own.is_none() => self
                    .judge(name)
                    .await
                    .is_ok_and(|it| it.is_some_and(|it| matches!(it.code, 0 | 2))),
                Ok(0) if own.is_none() => self
                    .judge(name)
                    .await
                    .is_ok_and(|it| it.is_none_or(|it| matches!(it.code, 0 | 2))),
                code => code == Ok(0),
            };
            if !holds {
                return Ok(false);
            }
        }
        self.failure.summary += &format!("; waived as in run {}", earlier.key.run);
        Ok(true)
    }
}

/// The job in the latest other run of its target, if it was waived there.
pub(crate) fn waived_before(records: &Records, key: &Key) -> Result<Option<Record>> {
    let latest = records
        .elsewhere(key)?
        .into_iter()
        .rfind(|record| record.key.target == key.target);
    Ok(latest.filter(|record| record.state == COMPLETED && record.status == "WAIVED"))
}
