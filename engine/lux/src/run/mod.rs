//! The interpreter: one script, from its first statement to its last `post_case`.
//!
//! | Module | Runs |
//! |---|---|
//! | `phases` | the body, the cleanup and the `post_case` files |
//! | `flow` | statements, includes, macros and loops |
//! | `scopes` | variables |
//! | `shell` | a shell's life, and sends |
//! | `expect` | the waits for output |
//! | `watches` | the fail, success and break patterns |
//! | `debug` | pauses for the debugger, and for a held script |
//! | `failure`, `diff` | the wording of what went wrong |
//! | `result` | warnings, and the verdict |

mod debug;
mod diff;
mod expect;
mod failure;
mod flow;
mod phases;
mod result;
mod scopes;
mod shell;
mod watches;

use std::collections::HashMap;
use std::fs;
use std::path::PathBuf;
use std::time::Duration;

use relux_engine::{Attempt, AttemptResult, EngineError, Env, Stop};
use relux_files::FileError;
use relux_model::log::{SpanId, Step};
use relux_model::verdict::StackFrame;
use relux_model::{Blame, Fault};

use crate::facts::{EXTRA_LOGS, SETTINGS_LOG};
use crate::script::Script;
use crate::syntax::{ParsedFile, SourceLine};
use expect::OpenGroup;
use failure::ScriptFailure;
use result::Warning;
use shell::{ScriptShell, ShellIndex};
use watches::BreakPattern;

/// What a script runs with, beside its own settings.
pub struct ScriptContext {
    /// The caller's environment, without the variables that Lux gives a shell.
    pub env: Env,
    /// The main script's folder, where shells start.
    pub folder: PathBuf,
    /// `LUX_BIN`: a folder with a runnable `lux`.
    pub bin_folder: PathBuf,
    /// The factor for all timeouts, on top of Lux's own multiplier.
    pub timeout_multiplier: f64,
    /// The longest that a send waits for its terminal to come to rest.
    pub settle: Duration,
}

/// A script that was admitted, and cannot be linked when its turn comes.
#[derive(Debug, thiserror::Error)]
#[error("the script has changed since it was read")]
struct ScriptChanged;

impl Blame for ScriptChanged {
    fn fault(&self) -> Fault {
        Fault::Host
    }
}

/// Why statements were left out.
enum Halt {
    /// The script has failed, or has been stopped.
    Failed(Box<ScriptFailure>),
    /// A success pattern has matched.
    Succeeded,
    /// The break pattern of the loop at this depth has matched.
    Break(usize),
    /// Something is wrong with the host, and not with the script.
    Host(Box<EngineError>),
}

/// The errors of a terminal, and of reading its output back, are the host's.
impl<E: Blame> From<E> for Halt {
    fn from(error: E) -> Self {
        Self::Host(Box::new(EngineError::host(error)))
    }
}

/// How some statements have ended.
type Flow<T = ()> = Result<T, Halt>;

/// A statement, and the way by which the script got there.
#[derive(Clone)]
struct Position<'a> {
    file: &'a ParsedFile,
    at: SourceLine,
    /// The lines that lead here, outermost first. A loop's round stands as a negative number.
    callers: Vec<i64>,
    /// The includes, macros and loops that lead here, outermost first.
    stack: Vec<StackFrame>,
}

/// One attempt at one script, while it runs.
struct Interpreter<'a> {
    script: &'a Script,
    context: &'a ScriptContext,
    attempt: &'a Attempt,
    /// What ends the present phase early. A cleanup has one of its own.
    stop: Stop,
    /// The statement that is running.
    here: Position<'a>,
    /// The span of the test's log that steps are recorded in.
    log_span: SpanId,
    statements_run: u64,
    is_cleaning_up: bool,

    /// `$1` and so on, from the last match in any shell.
    captures: Vec<Option<String>>,
    /// Macro arguments, `[my]` and loop variables.
    my_variables: HashMap<String, String>,
    globals: HashMap<String, String>,

    /// Every shell that has been started, in order.
    shells: Vec<ScriptShell>,
    active: Option<ShellIndex>,
    /// The break patterns of each loop that is running, outermost loop first.
    loops: Vec<Vec<BreakPattern>>,
    open_group: Option<OpenGroup<'a>>,
    /// `LUX_START_REASON`, for the shells that start from now on.
    start_reason: &'static str,
    /// The timeout for those shells, before any multiplier. `None` is for ever.
    default_timeout_ms: Option<u64>,
    warnings: Vec<Warning>,
}

/// Runs a script to its verdict. An error is the host's fault.
pub async fn run(
    script: &Script,
    context: &ScriptContext,
    attempt: &Attempt,
) -> Result<AttemptResult, EngineError> {
    let main = script.main.as_deref().ok_or(ScriptChanged)?;
    if let Some(refusal) = &script.refusal {
        return Ok(result::unmet_requirement(refusal));
    }
    let mut interpreter = Interpreter::new(script, main, context, attempt);
    if script.settings.text("mode") != "execute" {
        return Ok(interpreter.conclude(None));
    }
    write_settings_log(script, attempt)?;

    let ending = interpreter.run_script(main).await;
    interpreter.hold_if_failed(&ending).await;
    let closed = interpreter.close_shells().await;
    match ending.and(closed) {
        Err(Halt::Host(error)) => Err(*error),
        Err(Halt::Failed(failure)) => Ok(interpreter.conclude(Some(*failure))),
        Ok(()) | Err(Halt::Succeeded | Halt::Break(_)) => Ok(interpreter.conclude(None)),
    }
}

fn write_settings_log(script: &Script, attempt: &Attempt) -> Result<(), FileError> {
    let mut text = script.settings.describe();
    attempt.host.mask.apply(vec![&mut text]);
    let folder = attempt.log.folder();
    fs::write(folder.join(SETTINGS_LOG), text).map_err(FileError::at(folder))
}

/// The folder that `LUX_EXTRA_LOGS` names.
fn extra_logs(attempt: &Attempt) -> PathBuf {
    attempt.log.artifacts().join(EXTRA_LOGS)
}

impl<'a> Interpreter<'a> {
    fn new(
        script: &'a Script,
        main: &'a ParsedFile,
        context: &'a ScriptContext,
        attempt: &'a Attempt,
    ) -> Self {
        let settings = &script.settings;
        let mut globals = HashMap::new();
        for (name, value) in settings.variables() {
            globals.insert(name.to_owned(), value.to_owned());
        }
        let extra_logs = extra_logs(attempt).display().to_string();
        globals.insert("LUX_EXTRA_LOGS".to_owned(), extra_logs);

        let limit = settings.scaled(settings.number("case_timeout"), context.timeout_multiplier);
        Self {
            script,
            context,
            attempt,
            stop: attempt.stop.with_limit(limit),
            here: Position {
                file: main,
                at: SourceLine::default(),
                callers: Vec::new(),
                stack: Vec::new(),
            },
            log_span: 0,
            statements_run: 0,
            is_cleaning_up: false,
            captures: Vec::new(),
            my_variables: HashMap::new(),
            globals,
            shells: Vec::new(),
            active: None,
            loops: Vec::new(),
            open_group: None,
            start_reason: "normal",
            default_timeout_ms: settings.number("timeout"),
            warnings: script.warnings.iter().map(Warning::from).collect(),
        }
    }

    /// Adds a step of the present statement to the test's log.
    fn record(&self, step: Step<'_>) {
        self.record_at(&self.here, step);
    }

    fn record_at(&self, position: &Position<'_>, step: Step<'_>) {
        let at = (&position.file.source, position.at.span);
        self.attempt.log.record(self.log_span, Some(at), step);
    }

    /// Scales milliseconds by every multiplier. `None` is for ever.
    fn scaled(&self, ms: Option<u64>) -> Duration {
        self.script
            .settings
            .scaled(ms, self.context.timeout_multiplier)
    }
}

/// Cuts a duration down to one that can be added to an instant.
fn capped(duration: Duration) -> Duration {
    relux_engine::scale(duration, 1.0)
}
