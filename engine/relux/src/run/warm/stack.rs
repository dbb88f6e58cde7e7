//! The warm effects of one slot, with the log, supervisor and ports that they share.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::rc::Rc;

use relux_engine::{Attempt, Env, Stop, TEST_TMP};
use relux_model::RelPath;
use relux_model::verdict::{Failure, StopCause, Verdict};

use super::WarmCache;
use crate::run::attempt::injected_env;
use crate::run::effects::{Instance, Instances};
use crate::run::halt::{Halt, HostError};
use crate::run::interpreter::Interpreter;
use crate::run::owners::OwnerState;
use crate::run::shell::OpenShell;
use crate::run::{RunnableTest, SuiteContext};

/// The reason why warm effects cannot serve another test. Its text follows "was dropped: ".
#[derive(Debug, thiserror::Error)]
pub(super) enum ResetError {
    #[error("its reset `{function}` failed: {}", failure.summary)]
    Failed {
        function: String,
        failure: Box<Failure>,
    },
    #[error("its reset `{function}` was cancelled ({})", cause.reason())]
    Cancelled { function: String, cause: StopCause },
    #[error("its shell `{shell}` has died")]
    ShellDied { shell: String },
    #[error("its shell `{shell}` no longer runs what it ran after set-up")]
    JobChanged { shell: String },
    #[error("the fail pattern of its shell `{shell}` has matched")]
    FailPatternMatched { shell: String },
    #[error(transparent)]
    Host(#[from] HostError),
}

/// Some warm effects and those below them, which belong to no one test.
pub(in crate::run) struct WarmStack {
    attempt: Attempt,
    /// The folder of its log, in the run directory.
    pub(super) log_dir: RelPath,
    /// The name of the effect that it was made for.
    pub(super) name: String,
    env: Env,
    /// Its effect instances.
    pub(super) instances: Instances,
    /// The [`RunnableTest::warm`] of the latest test that used it. Only a test whose own set
    /// includes this one may use the stack.
    pub(super) warm: RefCell<BTreeSet<String>>,
    /// Whether an instance was torn down alone. Its daemons are ended only with the stack, so the
    /// stack must go soon.
    pub(super) is_spoilt: Cell<bool>,
    /// The verdict for its log: the first failure in its own code.
    verdict: RefCell<Verdict>,
}

impl WarmStack {
    /// An empty stack for the effect `name`, which `test` is starting in `attempt`.
    pub(super) fn new(
        context: &SuiteContext,
        test: RunnableTest,
        attempt: &Attempt,
        name: &str,
    ) -> Result<Self, HostError> {
        let (attempt, log_dir) = attempt.for_warm_effects(name).map_err(HostError::system)?;
        Ok(Self {
            env: injected_env(context, &test, &attempt, &log_dir.to_string()),
            attempt,
            log_dir,
            name: name.to_owned(),
            instances: Instances::default(),
            warm: RefCell::new(test.warm),
            is_spoilt: Cell::new(false),
            verdict: RefCell::new(Verdict::Pass),
        })
    }

    /// An interpreter for the code of this stack's effects.
    pub(super) fn interpreter<'a>(
        &'a self,
        context: &'a SuiteContext,
        cache: &'a WarmCache,
    ) -> Interpreter<'a> {
        Interpreter {
            stack: Some(self),
            ..Interpreter::new(context, cache, Some(&self.attempt), self.env.clone())
        }
    }

    /// The environment for another of its instances, which gets a temporary folder of its own.
    pub(in crate::run) fn env_for_new_instance(&self) -> Env {
        let folder = self.attempt.host.new_temp_folder(&self.attempt.supervisor);
        self.env.with("relux", [(TEST_TMP, folder)])
    }

    /// Whether `test` wants all that the stack holds.
    pub(super) fn serves(&self, test: &RunnableTest) -> bool {
        self.warm.borrow().is_subset(&test.warm)
    }

    fn shells(&self) -> Vec<Rc<OpenShell>> {
        let mut shells = Vec::new();
        for instance in self.instances.all() {
            shells.extend_from_slice(&instance.state.shells.borrow());
        }
        shells
    }

    /// Keeps the first failure of the stack's own code, for its log.
    pub(super) fn note_halt(&self, halt: &Halt) {
        let mut verdict = self.verdict.borrow_mut();
        if let Halt::Failed(failure) = halt
            && matches!(*verdict, Verdict::Pass)
        {
            *verdict = Verdict::Fail(failure.clone());
        }
    }

    /// Ends the present test's use of the instances and their shells. Every shell is taken back,
    /// even after a fault. A warm shell is not closed with the test, so it is here that the loss of
    /// its output shows.
    pub(super) fn take_back(&self) -> Result<(), HostError> {
        for instance in self.instances.all() {
            instance.is_in_use.set(false);
            instance.is_new.set(false);
        }

        let mut result = Ok(());
        for shell in self.shells() {
            if shell.lent_as.take().is_some() {
                shell.terminal.catch_up();
                let ended = shell.terminal.end_copy();
                result = result.and(ended);
            }
            if let Some(fault) = shell.terminal.take_fault() {
                result = result.and(Err(fault));
            }
        }
        result.map_err(HostError::system)
    }

    /// Runs each `reset`, those of dependencies first, and puts the shells back as they were.
    pub(super) async fn reset(
        &self,
        context: &SuiteContext,
        cache: &WarmCache,
        stop: &Stop,
    ) -> Result<(), ResetError> {
        let interpreter = self.interpreter(context, cache);
        let stop = stop.with_limit(interpreter.test_limit());
        self.check_shells()?;

        let mut instances = self.instances.all();
        instances.sort_by_cached_key(|instance| instance.with_dependencies().len());
        for instance in &instances {
            self.reset_one(&interpreter, &instance.state, &stop).await?;
        }

        self.check_shells()?;
        for shell in self.shells() {
            shell.restore_snapshot()?;
        }
        Ok(())
    }

    /// Runs an effect's `reset`, if it has one.
    async fn reset_one(
        &self,
        interpreter: &Interpreter<'_>,
        effect: &OwnerState,
        stop: &Stop,
    ) -> Result<(), ResetError> {
        let program = &interpreter.context.program;
        if let Some(&id) = program.resets.get(&effect.id)
            && let Some(function) = program.function(id)
            && let Err(halt) = interpreter.run_reset(effect, id, function, stop).await
        {
            self.note_halt(&halt);
            let function = program.name(id).to_owned();
            return Err(match halt {
                Halt::Failed(failure) => ResetError::Failed { function, failure },
                Halt::Stopped(cause, _) => ResetError::Cancelled { function, cause },
                Halt::Host(fault) => ResetError::Host(fault),
            });
        }
        Ok(())
    }

    /// Fails unless every shell is as alive as it was after set-up.
    fn check_shells(&self) -> Result<(), ResetError> {
        for shell in self.shells() {
            let terminal = &shell.terminal;
            terminal.catch_up();
            let job = terminal.foreground_job();
            let name = || shell.name.clone();

            if terminal.has_ended() || terminal.exit().is_some() {
                return Err(ResetError::ShellDied { shell: name() });
            }
            if shell.job_differs_from_snapshot(job) {
                return Err(ResetError::JobChanged { shell: name() });
            }
            if !shell.is_watched.get() {
                return Err(ResetError::FailPatternMatched { shell: name() });
            }
        }
        Ok(())
    }

    /// Tears down the instances that `picks` chooses, and those that depend on them.
    pub(super) async fn tear_down_where(
        &self,
        context: &SuiteContext,
        cache: &WarmCache,
        picks: impl Fn(&Instance) -> bool,
    ) {
        let removed = self.instances.remove(|instance| {
            let needed = instance.with_dependencies();
            needed.iter().any(|needed| picks(needed))
        });
        let Some(first) = removed.first() else {
            return;
        };

        let interpreter = self.interpreter(context, cache);
        let frame = interpreter.outermost_frame(&first.state, None);
        frame.release_all(&removed).await;
        if let Some(fault) = interpreter.teardown_fault.take() {
            cache.warn(fault.to_string());
        }
    }

    /// Ends every process that the stack's effects have left running.
    pub(super) async fn end_processes(&self) {
        self.attempt.sweep().await;
    }

    /// Finishes the stack's log, and returns its warnings or the reason why it cannot be written.
    pub(super) fn finish_log(self) -> Vec<String> {
        let host = self.attempt.host.clone();
        let log_dir = self.log_dir.to_string();
        let title = format!("warm {}", self.name);
        let info = host.info(&log_dir, &title, &log_dir, 1);

        match self.attempt.conclude(info, &self.verdict.into_inner()) {
            Ok(warnings) => warnings
                .into_iter()
                .map(|warning| warning.message)
                .collect(),
            Err(error) => vec![error.to_string()],
        }
    }
}
