//! The state that all the frames of one evaluation share.

use std::cell::{Cell, RefCell};
use std::time::Duration;

use relux_engine::manifest::FailPatterns;
use relux_engine::{Attempt, Env, scale};

use super::effects::Instances;
use super::halt::HostError;
use super::warm::WarmStack;
use super::{SuiteContext, WarmCache};
use crate::syntax::ast::Timeout;

/// The state of one attempt at a test, of the code of warm effects, or of the evaluation of a
/// marker.
pub(super) struct Interpreter<'a> {
    /// The program and its settings.
    pub context: &'a SuiteContext,
    /// The log, supervisor and ports. It is `None` for a marker, which is pure and leaves no log.
    pub attempt: Option<&'a Attempt>,
    /// The test's environment.
    pub env: Env,
    /// The number of statements so far.
    pub steps: Cell<u64>,
    /// The effect instances that are not kept warm.
    pub instances: Instances,
    /// What the slot keeps between tests.
    pub warm: &'a WarmCache,
    /// The stack whose warm effects are running, if any are. `attempt` and `env` are then its own.
    pub stack: Option<&'a WarmStack>,
    /// The first fault of the host met during teardown, which goes on regardless.
    pub teardown_fault: RefCell<Option<HostError>>,
}

impl<'a> Interpreter<'a> {
    /// An interpreter that has run nothing.
    pub fn new(
        context: &'a SuiteContext,
        warm: &'a WarmCache,
        attempt: Option<&'a Attempt>,
        env: Env,
    ) -> Self {
        Self {
            context,
            attempt,
            env,
            steps: Cell::new(0),
            instances: Instances::default(),
            warm,
            stack: None,
            teardown_fault: RefCell::new(None),
        }
    }

    /// The attempt, for code that cannot be a marker's.
    pub fn attempt(&self) -> Result<&'a Attempt, HostError> {
        self.attempt.ok_or(HostError::ShellInMarker)
    }

    /// Whether the code is that of a warm effect.
    pub fn is_warm(&self) -> bool {
        self.stack.is_some()
    }

    /// Whether a fail pattern also counts while no statement runs in its shell.
    pub fn watches_idle_shells(&self) -> bool {
        self.context.manifest.run.fail_patterns == FailPatterns::Always
    }

    /// Keeps a fault of the host for the end of the teardown.
    pub fn note_teardown_fault(&self, fault: HostError) {
        self.teardown_fault.borrow_mut().get_or_insert(fault);
    }

    /// The length of a timeout that a test has written.
    pub fn duration(&self, timeout: Timeout) -> Duration {
        if timeout.tolerance {
            self.scaled(timeout.duration)
        } else {
            // `scale` also caps a duration, so that a deadline cannot overflow.
            scale(timeout.duration, 1.0)
        }
    }

    /// The time limit of a test that sets none of its own.
    pub fn test_limit(&self) -> Duration {
        self.scaled(self.context.manifest.timeout.test.0)
    }

    /// The timeout of a match in a shell that has set none.
    pub fn default_timeout(&self) -> Duration {
        self.scaled(self.context.manifest.timeout.per_match.0)
    }

    fn scaled(&self, duration: Duration) -> Duration {
        let of_attempt = self
            .attempt
            .map_or(1.0, |attempt| attempt.timeout_multiplier);
        scale(duration, self.context.multiplier * of_attempt)
    }
}
