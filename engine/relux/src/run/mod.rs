//! The interpreter. It walks the syntax tree on one thread; effects that start together are futures joined on it.
//!
//! | Module | Runs |
//! |---|---|
//! | `owners` | a test or an effect instance: set-up, shell blocks, teardown |
//! | `effects`, `warm` | starts and what they share, within a test and between tests |
//! | `cleanup` | the blocks that get a shell of their own |
//! | `eval` | statements, expressions and calls |
//! | `shell` | a shell's life, sends and fail patterns |
//! | `matches` | the waits for output, and the built-ins made of them |
//! | `scene` | pauses for the debugger, and for a held test |
//! | `failure`, `miss` | the wording of what went wrong, and why a match found nothing |

mod cleanup;
mod effects;
mod eval;
mod failure;
mod frame;
mod markers;
mod matches;
mod miss;
mod owners;
mod scene;
mod shell;
mod warm;

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::io;
use std::path::{Path, PathBuf};

use relux_engine::manifest::Manifest;
use relux_engine::{Attempt, AttemptResult, Env, mnemonic, scale};
use relux_model::diagnostic::Location;
use relux_model::log::{Variable, clip};
use relux_model::verdict::{EffectUse, Failure, StopCause, Verdict};

pub(crate) use markers::decide_marker;
pub(crate) use warm::Keeper;

use crate::program::{DefId, Program};
use crate::syntax::ast::Timeout;

/// The variables that every test is given.
pub(crate) const INJECTED: [&str; 8] = [
    "__RELUX",
    "__RELUX_RUN_ID",
    "__RELUX_RUN_ARTIFACTS",
    "__RELUX_SUITE_ROOT",
    "__RELUX_SHELL_PROMPT",
    "__RELUX_TEST_ROOT",
    "__RELUX_TEST_ARTIFACTS",
    "__RELUX_TEST_ID",
];

/// What all the tests of a suite share on one host.
pub(crate) struct Context {
    pub program: Program,
    pub root: PathBuf,
    pub cwd: PathBuf,
    /// The environment below any `.env`.
    pub caller: Env,
    pub manifest: Manifest,
    pub multiplier: f64,
}

/// Why code stopped before its end.
#[derive(Debug, Clone)]
enum Halt {
    Failed(Box<Failure>),
    Stopped(StopCause, Location),
    /// The host's fault, not the test's.
    Host(String),
}

impl From<io::Error> for Halt {
    fn from(error: io::Error) -> Self {
        Self::Host(error.to_string())
    }
}

type Flow<T> = Result<T, Halt>;

/// The state of one try of one test, or of the evaluation of a marker.
struct Run<'a> {
    context: &'a Context,
    /// `None` for a marker, which is pure and leaves no log.
    attempt: Option<&'a Attempt>,
    /// The test's environment.
    env: Env,
    steps: Cell<u64>,
    /// Those that are not kept warm.
    instances: effects::Instances,
    keeper: &'a Keeper,
    /// `Some` while warm effects run, in which case `attempt` and `env` are this stack's.
    stack: Option<&'a warm::Stack>,
    /// A fault of the host met during teardown, which goes on regardless.
    fault: RefCell<Option<String>>,
}

impl<'a> Run<'a> {
    fn new(
        context: &'a Context,
        keeper: &'a Keeper,
        attempt: Option<&'a Attempt>,
        env: Env,
    ) -> Self {
        Self {
            context,
            attempt,
            env,
            steps: Cell::new(0),
            instances: Default::default(),
            keeper,
            stack: None,
            fault: None.into(),
        }
    }

    fn attempt(&self) -> Flow<&'a Attempt> {
        self.attempt
            .ok_or_else(|| Halt::Host("a marker cannot use a shell".to_owned()))
    }

    fn duration(&self, timeout: Timeout) -> std::time::Duration {
        let factor = self.context.multiplier
            * self
                .attempt
                .map_or(1.0, |attempt| attempt.timeout_multiplier);
        scale(
            timeout.duration,
            if timeout.tolerance { factor } else { 1.0 },
        )
    }

    fn test_limit(&self) -> std::time::Duration {
        self.duration(Timeout {
            tolerance: true,
            duration: self.context.manifest.timeout.test.0,
        })
    }

    fn default_timeout(&self) -> std::time::Duration {
        self.duration(Timeout {
            tolerance: true,
            duration: self.context.manifest.timeout.per_match.0,
        })
    }
}

/// A test, and what it runs in.
#[derive(Clone)]
pub(crate) struct Subject {
    pub id: DefId,
    /// With the values of its matrix.
    pub name: String,
    pub env: Env,
    /// The effects that it keeps warm, with those below them.
    pub kept: BTreeSet<DefId>,
    /// As [`relux_model::plan::Requirements::warm`].
    pub warm: BTreeSet<String>,
}

/// Runs a test through to its last cleanup. `logged` are the environment variables whose values the log may show.
pub(crate) async fn test(
    context: &Context,
    keeper: &Keeper,
    test: &Subject,
    logged: BTreeSet<&str>,
    attempt: &Attempt,
) -> io::Result<AttemptResult> {
    let file = &context.program.module(test.id).source.file;
    let env = inject(context, test, attempt, &format!("{file}\n{}", test.name));
    let run = Run::new(context, keeper, Some(attempt), env);
    for name in logged.into_iter().chain(INJECTED).collect::<BTreeSet<_>>() {
        if let Some((value, origin)) = run.env.get_with_origin(name) {
            let value = clip(&value.to_string_lossy(), 4096).into_owned();
            attempt.log.add_variable(Variable {
                name: name.to_owned(),
                value,
                origin: origin.to_owned(),
            });
        }
    }
    let limit = context.program.owner(test.id).and_then(|test| test.limit);
    let stop = attempt
        .stop
        .with_limit(limit.map_or(run.test_limit(), |limit| run.duration(limit)));
    keeper.begin_test(test);
    let result = run.test(test.id, &stop).await;

    let cold = run.instances.all().into_iter().filter_map(|it| {
        Some(EffectUse {
            name: context.program.qualified(it.state.id),
            setup: Some(it.state.own_time.get()?),
            warm: None,
        })
    });
    let effects = cold.chain(keeper.uses(&context.program)).collect();
    keeper.end_test(context, result.is_ok()).await?;
    let verdict = match (result, run.fault.take()) {
        (Err(Halt::Host(fault)), _) | (_, Some(fault)) => return Err(io::Error::other(fault)),
        (Ok(()), None) => Verdict::Pass,
        (Err(Halt::Failed(failure)), None) => Verdict::Fail(failure),
        (Err(Halt::Stopped(cause, at)), None) => Verdict::Cancelled {
            cause,
            at: Some(at),
        },
    };
    Ok(AttemptResult {
        verdict,
        effects,
        facts: Vec::new(),
    })
}

/// `seed` gives `__RELUX_TEST_ID`.
fn inject(context: &Context, test: &Subject, attempt: &Attempt, seed: &str) -> Env {
    let file = &context.program.module(test.id).source.file;
    let values: [std::ffi::OsString; INJECTED.len()] = [
        attempt.host.binary.clone().into(),
        attempt.host.run_id.clone().into(),
        attempt.host.artifacts().into(),
        context.root.clone().into(),
        context.manifest.shell.prompt.clone().into(),
        context
            .root
            .join(Path::new(file).parent().unwrap_or(Path::new("")))
            .into(),
        attempt.log.artifacts().into(),
        mnemonic(seed).into(),
    ];
    test.env
        .with("relux", INJECTED.into_iter().zip(values))
        .with("relux", attempt.trace_variables.clone())
}
