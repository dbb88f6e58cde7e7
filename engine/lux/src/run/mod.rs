//! The interpreter: one script, from its first statement to its last `post_case`.
//!
//! | Module | Runs |
//! |---|---|
//! | `flow` | files, cleanups, macros, loops and variables |
//! | `shell` | a shell's life, and sends |
//! | `expect` | the waits for output, and the fail, success and break patterns |
//! | `scene` | pauses for the debugger, and for a held script |
//! | `result` | the wording of what went wrong, and the verdict |

mod expect;
mod flow;
mod result;
mod scene;
mod shell;

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fs, io};

use crate::facts::{EXTRA_LOGS, LOG_SUFFIX};
use relux_engine::{Attempt, AttemptResult, Env, Stop};
use relux_files::at_path;
use relux_model::log::{SpanId, Step};
use relux_model::verdict::StackFrame;

use crate::pattern::{Lookout, Pattern};
use crate::script::Script;
use crate::syntax::{At, Expect, File};
use result::Mishap;
use shell::Shell;

/// Why statements were left out.
enum Halt {
    Failed(Box<Mishap>),
    /// A success pattern has matched.
    Succeeded,
    /// The break pattern of the loop at this depth has matched.
    Break(usize),
    /// The host's fault, not the script's.
    Host(io::Error),
}

impl From<io::Error> for Halt {
    fn from(error: io::Error) -> Self {
        Self::Host(error)
    }
}

type Flow<T = ()> = Result<T, Halt>;

/// `?+` patterns that wait for their `?`, with where the first was.
struct Pending<'a> {
    kind: Expect,
    patterns: Vec<Pattern>,
    first: Position<'a>,
}

#[derive(Clone)]
struct Position<'a> {
    file: &'a File,
    at: At,
    /// The lines that lead here, outermost first. A loop's round stands as a negative one.
    callers: Vec<i64>,
    stack: Vec<StackFrame>,
}

struct Case<'a> {
    script: &'a Script,
    attempt: &'a Attempt,
    /// The caller's, without the variables that Lux gives a shell.
    env: &'a Env,
    /// The main script's, where shells start.
    folder: &'a Path,
    bin: PathBuf,
    timeout_multiplier: f64,
    stop: Stop,
    here: Position<'a>,
    log_span: SpanId,
    statements_run: u64,
    is_cleaning_up: bool,

    captures: Vec<Option<String>>,
    /// Macro arguments, `[my]` and loop variables.
    mine: HashMap<String, String>,
    globals: HashMap<String, String>,

    shells: Vec<Shell>,
    active: Option<usize>,
    /// For each loop that is running, outermost first: the break patterns, each with its shell.
    loops: Vec<Vec<(usize, Lookout)>>,
    pending: Option<Pending<'a>>,
    /// `LUX_START_REASON`, and the timeout, for the shells that start from now on.
    start_reason: &'static str,
    default_timeout: Option<u64>,
    /// Each with its chain of lines.
    warnings: Vec<(String, String)>,
}

/// `multiplier` is the run's own, on top of the script's and the host's.
pub(crate) async fn run(
    script: &Script,
    env: &Env,
    folder: &Path,
    bin: PathBuf,
    multiplier: f64,
    attempt: &Attempt,
) -> io::Result<AttemptResult> {
    let (settings, logs) = (&script.settings, attempt.log.folder());
    let main = script
        .main
        .as_deref()
        .ok_or_else(|| io::Error::other("the script has changed since it was read"))?;
    let extra_logs = (
        "LUX_EXTRA_LOGS".to_owned(),
        attempt
            .log
            .artifacts()
            .join(EXTRA_LOGS)
            .display()
            .to_string(),
    );
    let variables = settings
        .variables()
        .into_iter()
        .map(|(name, value)| (name.to_owned(), value.to_owned()));
    let timeout_multiplier = multiplier * attempt.timeout_multiplier;
    let mut case = Case {
        script,
        attempt,
        env,
        folder,
        bin,
        timeout_multiplier,
        stop: attempt
            .stop
            .with_limit(settings.scaled(settings.number("case_timeout"), timeout_multiplier)),
        here: Position {
            file: main,
            at: At::default(),
            callers: Vec::new(),
            stack: Vec::new(),
        },
        log_span: 0,
        statements_run: 0,
        is_cleaning_up: false,
        captures: Vec::new(),
        mine: HashMap::new(),
        globals: variables.chain([extra_logs]).collect(),
        shells: Vec::new(),
        active: None,
        loops: Vec::new(),
        pending: None,
        start_reason: "normal",
        default_timeout: settings.number("timeout"),
        warnings: script
            .warnings
            .iter()
            .map(|(trail, text)| (trail.lines(), text.clone()))
            .collect(),
    };
    if let Some(refusal) = &script.refusal {
        return Ok(result::unmet(refusal));
    } else if settings.text("mode") != "execute" {
        return Ok(case.conclude(None));
    }
    let mut described = settings.describe();
    attempt.host.mask.apply(vec![&mut described]);
    fs::write(logs.join(format!("config{LOG_SUFFIX}")), described).map_err(at_path(logs))?;

    let ending = case.whole(main).await;
    case.linger_if_failed(&ending).await;
    let closed = case.close_shells().await;
    match ending.and(closed.map_err(Halt::Host)) {
        Err(Halt::Host(error)) => Err(error),
        Err(Halt::Failed(mishap)) => Ok(case.conclude(Some(*mishap))),
        _ => Ok(case.conclude(None)),
    }
}

impl Case<'_> {
    fn record(&self, step: Step<'_>) {
        self.attempt.log.record(
            self.log_span,
            Some((&self.here.file.source, self.here.at.span)),
            step,
        );
    }

    /// Milliseconds, or `None` for ever, times every multiplier.
    fn scaled(&self, ms: Option<u64>) -> Duration {
        self.script.settings.scaled(ms, self.timeout_multiplier)
    }
}
