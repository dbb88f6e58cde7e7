//! Effects with `reuse = true`, which a slot keeps alive from one test to the next.
//!
//! They and the effects below them form a stack with a log, a supervisor and ports of its own, so
//! that the end of a test leaves them alone. A test borrows the shells that it is handed.
//!
//! | Module | Its job |
//! |---|---|
//! | this one | what happens to the stack between tests |
//! | `start` | a `start` of a warm effect, inside a test |
//! | `stack` | the stack itself: resetting it, and tearing down all or part of it |
//! | `snapshot` | the state of a shell after set-up, which each test should find |

mod snapshot;
mod stack;
mod start;

use std::cell::RefCell;
use std::rc::Rc;

use relux_engine::Stop;
use relux_model::Digest;
use relux_model::verdict::{EffectUse, WarmUse};
use tokio::sync::Mutex;

use super::effects::Instance;
use super::fail_patterns::Alarm;
use super::halt::{Flow, HostError};
use super::{RunnableTest, SuiteContext};
use crate::program::{DefId, Program};
pub(super) use snapshot::ShellSnapshot;
pub(super) use stack::WarmStack;

/// What a slot keeps between the tests of one run.
#[derive(Default)]
pub(crate) struct WarmCache {
    stack: RefCell<Option<Rc<WarmStack>>>,
    /// The present test, if it keeps any effect warm.
    test: RefCell<Option<RunnableTest>>,
    /// A lock on which stack there is. Starts run side by side, and one of them may have to replace
    /// the stack.
    stack_lock: Mutex<()>,
    /// The present test's alarm. It is here because the tasks that watch warm shells outlast a
    /// test.
    pub(super) alarm: Alarm,
    warnings: RefCell<Vec<String>>,
}

impl WarmCache {
    fn stack(&self) -> Option<Rc<WarmStack>> {
        self.stack.borrow().clone()
    }

    /// Whether any effect is being kept warm.
    pub fn holds_effects(&self) -> bool {
        self.stack.borrow().is_some()
    }

    /// The instances that are being kept warm.
    pub(super) fn instances(&self) -> Vec<Rc<Instance>> {
        match self.stack() {
            Some(stack) => stack.instances.all(),
            None => Vec::new(),
        }
    }

    /// Whether the present test keeps `effect` warm.
    pub(super) fn keeps(&self, effect: DefId) -> bool {
        let test = self.test.borrow();
        test.as_ref()
            .is_some_and(|test| test.kept.contains(&effect))
    }

    fn warn(&self, warning: String) {
        self.warnings.borrow_mut().push(warning);
    }

    /// The warnings since the last call.
    pub fn take_warnings(&self) -> Vec<String> {
        self.warnings.take()
    }

    /// Tears the warm effects down, unless the `next` test uses them all.
    pub async fn drop_unless_wanted(&self, context: &SuiteContext, next: &RunnableTest) {
        self.alarm.clear();
        let is_wanted = self.stack().is_some_and(|stack| stack.serves(next));
        if !is_wanted {
            self.teardown(context).await;
        }
    }

    /// Makes the warm effects ready for another test, or tears them down if that fails.
    pub async fn reset(&self, context: &SuiteContext, stop: &Stop) {
        let Some(stack) = self.stack() else {
            return;
        };
        if let Err(why) = stack.reset(context, self, stop).await {
            self.warn(format!("the warm `{}` was dropped: {why}", stack.name));
            // The teardown needs the last reference to the stack.
            drop(stack);
            self.teardown(context).await;
        }
    }

    /// Tears down every warm effect, and finishes their log.
    pub async fn teardown(&self, context: &SuiteContext) {
        let Some(stack) = self.stack.take() else {
            return;
        };
        stack.tear_down_where(context, self, |_| true).await;
        stack.end_processes().await;

        let name = stack.name.clone();
        let Some(stack) = Rc::into_inner(stack) else {
            tracing::warn!("the log of the warm `{name}` is still in use, and is left unfinished");
            return;
        };
        for warning in stack.finish_log() {
            self.warn(format!("in the warm `{name}`: {warning}"));
        }
    }

    /// Notes which test is about to run.
    pub(super) fn begin_test(&self, test: &RunnableTest) {
        self.alarm.clear();
        let keeps_any = !test.kept.is_empty();
        self.test.replace(keeps_any.then(|| test.clone()));
    }

    /// The warm instances that the present test has used.
    pub(super) fn effects_used(&self, program: &Program) -> Vec<EffectUse> {
        let Some(stack) = self.stack() else {
            return Vec::new();
        };

        let mut used = Vec::new();
        for instance in stack.instances.all() {
            if !instance.is_in_use.get() {
                continue;
            }
            let state = &instance.state;
            // An instance that failed before its shell blocks has spent no time in them.
            let own_time = state.own_time.get().unwrap_or_default();
            used.push(EffectUse {
                name: program.qualified(state.id),
                setup: instance.is_new.get().then_some(own_time),
                warm: Some(WarmUse {
                    log_dir: stack.log_dir.clone(),
                    overlay: Digest::of(format!("{:?}", state.overlay).as_bytes()),
                }),
            });
        }
        used
    }

    /// Takes back what the test has borrowed. A test that did not pass may have left the effects in
    /// any state, so they go.
    pub(super) async fn end_test(
        &self,
        context: &SuiteContext,
        result: &Flow<()>,
    ) -> Result<(), HostError> {
        let Some(stack) = self.stack() else {
            return Ok(());
        };
        let taken_back = stack.take_back();
        let can_be_kept = result.is_ok() && !stack.is_spoilt.get();

        // The teardown needs the last reference to the stack.
        drop(stack);
        if !can_be_kept {
            self.teardown(context).await;
        }
        taken_back
    }
}
