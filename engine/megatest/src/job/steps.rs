//! Runs a job's runscript and its ezsteps, and finds the status that they give it.

use relux_model::log::{Step, Text};
use relux_model::verdict::Failure;
use tokio::task::{JoinError, spawn_blocking};

use super::{Interruption, LAUNCH_LOG, RunningJob};
use crate::calls::with_log;
use crate::config::Entry;
use crate::logpro::{JudgeError, Judgement, RulesError, status_of};
use crate::records::{COMPLETED, RUNNING, StateAndStatus};

/// A failure shows this many bytes from the end of the last command's output.
const SHOWN_OUTPUT: u64 = 2048;

/// A failure shows this many of the rules that were broken.
const SHOWN_RULES: usize = 10;

/// Why a step's log has no verdict. The step then fails.
#[derive(Debug, thiserror::Error)]
pub(super) enum StepLogError {
    #[error(transparent)]
    Rules(#[from] RulesError),
    #[error(transparent)]
    Judge(#[from] JudgeError),
    #[error(transparent)]
    Thread(#[from] JoinError),
}

/// What one step has come to.
struct StepResult {
    /// The code that is recorded: the verdict of its rules, or without any its exit code.
    code: i32,
    status: &'static str,
    /// Why it has that status.
    reason: String,
    /// The rules that it broke, each followed by its lines.
    notes: Vec<String>,
}

impl StepResult {
    fn of_exit_code(code: i32) -> Self {
        Self {
            code,
            status: if code == 0 { "PASS" } else { "FAIL" },
            reason: format!("it exited with {code}"),
            notes: Vec::new(),
        }
    }

    fn of_judgement(judgement: Judgement) -> Self {
        let mut notes = Vec::new();
        for rule in judgement.broken.into_iter().take(SHOWN_RULES) {
            notes.push(rule.description);
            notes.extend(rule.lines);
        }
        Self {
            code: judgement.code,
            status: status_of(judgement.code),
            // A step that broke no rule has passed, and needs no reason.
            reason: notes.first().cloned().unwrap_or_default(),
            notes,
        }
    }

    fn of_error(error: &StepLogError) -> Self {
        Self {
            code: 1,
            status: "FAIL",
            reason: error.to_string(),
            notes: Vec::new(),
        }
    }
}

/// Whether the next step runs after one with this status.
fn lets_the_job_go_on(status: &str) -> bool {
    matches!(status, "PASS" | "WARN")
}

impl RunningJob<'_> {
    /// Runs the runscript and then the steps. A job with neither passes.
    pub(super) async fn run_script_and_steps(&mut self) -> Result<StateAndStatus, Interruption> {
        let config = &self.job.test.config;
        let script = config.get("setup", "runscript").map(str::to_owned);
        let steps = Vec::from_iter(config.entries("ezsteps").into_iter().cloned());

        let mut status = "PASS".to_owned();
        if let Some(script) = script.filter(|script| !script.is_empty()) {
            let ending = self.run_script(script).await?;
            if steps.is_empty() || !lets_the_job_go_on(&ending.status) {
                return Ok(ending);
            }
            status = ending.status;
        }

        for step in &steps {
            let step_status = self.run_step(step).await?;
            let keeps_warning = status == "WARN" && !matches!(step_status, "FAIL" | "ABORT");
            if !keeps_warning {
                status = step_status.to_owned();
            }
            if !lets_the_job_go_on(step_status) {
                break;
            }
        }
        Ok(StateAndStatus::new(COMPLETED, &status))
    }

    /// The script's exit code decides, unless the script has changed the job's state by itself.
    async fn run_script(&mut self, script: String) -> Result<StateAndStatus, Interruption> {
        let is_in_folder =
            |program: &str| !program.contains('/') && self.job.folder.join(program).is_file();
        let command = if script.split_whitespace().next().is_some_and(is_in_folder) {
            format!("./{script}")
        } else {
            script
        };
        let code = self
            .run_command("runscript", "sh", &command, LAUNCH_LOG)
            .await?;

        let record = self.context.records.get(self.context.key)?;
        if let Some(record) = record.filter(|record| record.state != RUNNING) {
            let reason = "its runscript said so".to_owned();
            self.explain(&record.status, reason, Vec::new());
            return Ok(StateAndStatus::new(&record.state, &record.status));
        }
        let status = status_of(code);
        let reason = format!("its runscript exited with {code}");
        self.explain(status, reason, Vec::new());
        Ok(StateAndStatus::new(COMPLETED, status))
    }

    /// Runs and records one of `[ezsteps]`, and returns its status.
    async fn run_step(&mut self, step: &Entry) -> Result<&'static str, Interruption> {
        let context = self.context;
        let name = &step.key;
        context.update(|record| record.add_step(name, "start", "-"))?;

        let command = with_log(without_options(&step.value), name);
        let log = format!("{name}.log");
        let exit_code = self.run_command(name, "bash", &command, &log).await?;
        let result = match self.judge_log(name).await {
            Ok(None) => StepResult::of_exit_code(exit_code),
            Ok(Some(judgement)) => StepResult::of_judgement(judgement),
            Err(error) => StepResult::of_error(&error),
        };

        context.update(|record| record.add_step(name, "end", &result.code.to_string()))?;
        let line = format!("step {name}: {}", result.status);
        let text = Text(&line);
        context.attempt.log.record(0, None, Step::Log { text });

        let reason = format!("in step `{name}`, {}", result.reason);
        self.explain(result.status, reason, result.notes);
        Ok(result.status)
    }

    /// Judges `NAME.log`, if that has rules.
    pub(super) async fn judge_log(&self, name: &str) -> Result<Option<Judgement>, StepLogError> {
        let folder = self.job.folder.clone();
        let Some(rules) = self.job.test.rules(name, &folder, &folder)? else {
            return Ok(None);
        };
        let name = name.to_owned();
        let judgement = spawn_blocking(move || rules.judge(&folder, &name)).await??;
        Ok(Some(judgement))
    }

    /// Keeps the reason for any status but PASS, in place of an earlier one.
    fn explain(&mut self, status: &str, reason: String, notes: Vec<String>) {
        if status == "PASS" {
            return;
        }
        let log = &self.context.attempt.log;
        for note in &notes {
            log.record(0, None, Step::Warning { text: Text(note) });
        }
        let last_output = match self.commands.last() {
            Some(terminal) => terminal.output().consumed_tail(SHOWN_OUTPUT),
            None => String::new(),
        };
        self.failure = Failure {
            summary: reason,
            notes,
            last_output,
            ..Failure::default()
        };
    }
}

/// A step's command, less any `{…}` at its start, which Megatest discards too.
fn without_options(step: &str) -> &str {
    match step.strip_prefix('{').and_then(|rest| rest.split_once('}')) {
        Some((_, command)) => command.trim_start(),
        None => step,
    }
}
