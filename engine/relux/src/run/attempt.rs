//! One attempt at a test, from its environment to its verdict.

use std::collections::BTreeSet;
use std::ffi::OsString;

use relux_engine::{Attempt, AttemptResult, Env, RUN_ARTIFACTS, Stop, TEST_TMP, mnemonic};
use relux_model::log::{Variable, clip};
use relux_model::verdict::{EffectUse, Verdict};

use super::effects::Overlay;
use super::frame::Frame;
use super::halt::{Flow, Halt, HostError};
use super::interpreter::Interpreter;
use super::owners::OwnerState;
use super::{RunnableTest, SuiteContext, WarmCache};
use crate::program::DefId;

/// The variables that every test is given.
const INJECTED: [&str; 9] = [
    "__RELUX",
    "__RELUX_RUN_ID",
    RUN_ARTIFACTS,
    "__RELUX_SUITE_ROOT",
    "__RELUX_SHELL_PROMPT",
    "__RELUX_TEST_ROOT",
    "__RELUX_TEST_ARTIFACTS",
    "__RELUX_TEST_ID",
    TEST_TMP,
];

/// The most of an environment variable's value that the log shows.
const MAX_LOGGED_VALUE: usize = 4096;

/// Runs a test through to its last cleanup. `logged` are the environment variables whose values the
/// log may show.
pub(crate) async fn run_test(
    context: &SuiteContext,
    warm: &WarmCache,
    test: &RunnableTest,
    logged: BTreeSet<&str>,
    attempt: &Attempt,
) -> Result<AttemptResult, HostError> {
    let file = &context.program.module(test.id).source.file;
    let env = injected_env(context, test, attempt, &format!("{file}\n{}", test.name));
    log_variables(attempt, &env, logged);

    let interpreter = Interpreter::new(context, warm, Some(attempt), env);
    let own_limit = context.program.owner(test.id).and_then(|test| test.limit);
    let limit = match own_limit {
        Some(limit) => interpreter.duration(limit),
        None => interpreter.test_limit(),
    };
    let stop = attempt.stop.with_limit(limit);

    warm.begin_test(test);
    let result = interpreter.test(test.id, &stop).await;
    let mut effects = interpreter.effects_used();
    effects.extend(warm.effects_used(&context.program));
    warm.end_test(context, &result).await?;

    let verdict = match result {
        Ok(()) => Verdict::Pass,
        Err(Halt::Failed(failure)) => Verdict::Fail(failure),
        Err(Halt::Stopped(cause, at)) => Verdict::Cancelled {
            cause,
            at: Some(at),
        },
        Err(Halt::Host(fault)) => return Err(fault),
    };
    if let Some(fault) = interpreter.teardown_fault.take() {
        return Err(fault);
    }
    Ok(AttemptResult {
        verdict,
        effects,
        facts: Vec::new(),
    })
}

/// The test's environment with the [`INJECTED`] variables. `id_seed` gives `__RELUX_TEST_ID`.
pub(super) fn injected_env(
    context: &SuiteContext,
    test: &RunnableTest,
    attempt: &Attempt,
    id_seed: &str,
) -> Env {
    let folder = context.program.module(test.id).folder();
    let values: [OsString; INJECTED.len()] = [
        attempt.host.binary.clone().into(),
        attempt.host.run_id.clone().into(),
        attempt.host.artifacts().into(),
        context.root.clone().into(),
        context.manifest.shell.prompt.clone().into(),
        context.root.join(folder).into(),
        attempt.log.artifacts().into(),
        mnemonic(id_seed).into(),
        attempt.temp_folder.clone().into(),
    ];
    let env = test
        .env
        .with("relux", INJECTED.into_iter().zip(values))
        .with("relux", attempt.trace_variables.clone());
    attempt.host.as_shown(env)
}

/// Writes to the log the values of the injected variables, and of those `names` that are set.
fn log_variables(attempt: &Attempt, env: &Env, mut names: BTreeSet<&str>) {
    names.extend(INJECTED);
    for name in names {
        if let Some((value, origin)) = env.get_with_origin(name) {
            attempt.log.add_variable(Variable {
                name: name.to_owned(),
                value: clip(&value.to_string_lossy(), MAX_LOGGED_VALUE).into_owned(),
                origin: origin.to_owned(),
            });
        }
    }
}

impl Interpreter<'_> {
    /// Runs a test's body, and then tears everything down, whatever came of it.
    async fn test(&self, id: DefId, stop: &Stop) -> Flow<()> {
        let state = OwnerState::new(id, &self.env, Overlay::new());
        let frame = self.outermost_frame(&state, Some(stop));
        let mut result = frame.set_up(&state).await;
        if result.is_ok() {
            result = frame.check_idle_shells(&state);
        }
        if result.is_err() {
            // The check that would have followed a match of an echo may be what was cut short.
            for shell in frame.all_shells(&state) {
                shell.echoes.forget();
            }
        }
        frame.hold_if_failed(&result).await;

        let uninterruptible = Frame {
            stop: None,
            ..frame
        };
        uninterruptible.tear_down(&state).await;
        result.and_then(|()| frame.check_noted_traps())
    }

    /// The effects, other than warm ones, whose shell blocks the test has run.
    fn effects_used(&self) -> Vec<EffectUse> {
        let mut used = Vec::new();
        for instance in self.instances.all() {
            if let Some(time) = instance.state.own_time.get() {
                used.push(EffectUse {
                    name: self.context.program.qualified(instance.state.id),
                    setup: Some(time),
                    warm: None,
                });
            }
        }
        used
    }
}
