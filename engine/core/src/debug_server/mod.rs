//! Holding and debugging a test, whatever its language.
//!
//! An engine calls [`DebugServer::before_statement`] and [`DebugServer::after_failure`] with a [`DebugContext`]. The test may then
//! stand still, with its [`crate::clock`] stopped, while `session`s serve its visitors on the same thread.

mod session;
mod shells;

use std::cell::{Cell, RefCell};
use std::path::PathBuf;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use relux_model::attach::{Breakpoint, DebugOptions, Pause, PausedState, ShellKey, StepMode};
use relux_model::log::clip;
use relux_model::verdict::{Failure, StopCause};
use relux_terminal::{Buffer, Mask, Terminal};
use tokio::io::DuplexStream;
use tokio::sync::{Mutex, Notify, mpsc, watch};
use tokio::time::sleep;

use crate::{Attempt, Env, Stop, clock, scale};

/// Of one test at once.
const MAX_VISITORS: usize = 16;

/// A slot is not kept for ever by somebody who has gone home.
const LONGEST_PAUSE: Duration = Duration::from_secs(8 * 3600);

/// A standstill travels in one message.
const MAX_ITEMS: usize = 200;
const MAX_TEXT: usize = 1024;

pub struct AttachClient {
    pub pipe: DuplexStream,
    pub may_act: bool,
}

/// Looks for a pattern of the test's language in the unread output. Returns the match and its groups.
pub type PatternTester = fn(&str, &Buffer) -> Result<Option<Vec<String>>, String>;

/// Where a test stands, and what visitors need of its language.
pub struct DebugContext {
    pub place: PausedState,
    pub is_cleanup: bool,
    /// For a new shell: the program with its arguments, its folder and its environment.
    pub command: Vec<String>,
    pub cwd: PathBuf,
    pub env: Env,
    pub trial: PatternTester,
}

/// One try of one test.
struct Try {
    debug_options: DebugOptions,
    mask: Mask,
    /// The run's stop. The test's own also fires when the debugger quits.
    stop: Stop,
    quit: watch::Sender<Option<StopCause>>,
    pauses: mpsc::Sender<Option<Pause>>,
}

/// One for each slot of a run, since warm effects' shells outlast a test.
#[derive(Default)]
pub struct DebugServer {
    pub(crate) shells: shells::Shells,
    present: RefCell<Option<Try>>,
    /// `Some` while the test stands still.
    scene: watch::Sender<Option<DebugContext>>,
    /// What the debugger said last, and how deep the test then was.
    motion: RefCell<StepMode>,
    depth: Cell<usize>,
    breakpoints: RefCell<Vec<Breakpoint>>,
    moved: Notify,
    /// Effects that start together pause one at a time.
    turn: Mutex<()>,
    last_shell: Cell<Option<ShellKey>>,
    has_failed: Cell<bool>,
    was_meddled_with: Cell<bool>,
}

impl DebugServer {
    /// Begins a try. Returns the stop for its attempt, and the news of its pauses.
    pub fn begin(
        &self,
        debug_options: DebugOptions,
        mask: &Mask,
        stop: &Stop,
    ) -> (Stop, mpsc::Receiver<Option<Pause>>) {
        let ((quit, has_quit), (pauses, news)) = (watch::channel(None), mpsc::channel(1));
        self.present.replace(Some(Try {
            debug_options,
            mask: mask.clone(),
            stop: stop.clone(),
            quit,
            pauses,
        }));
        self.motion.replace(StepMode::Next);
        self.has_failed.set(false);
        self.was_meddled_with.set(false);
        (
            if debug_options.debug {
                Stop::for_run(has_quit)
            } else {
                stop.clone()
            },
            news,
        )
    }

    /// Serves visitors for as long as it is polled, which must be for the whole try.
    pub async fn attend(
        &self,
        attempt: &Attempt,
        visitors: &mut mpsc::Receiver<AttachClient>,
    ) -> ! {
        let pass_stop_on = async {
            if let Some(stop) = self
                .with_try(|it| it.stop.clone())
                .filter(|_| self.is_debugging())
            {
                self.quit(stop.fired().await);
            }
        };
        let serve = async {
            let mut sessions = FuturesUnordered::new();
            loop {
                tokio::select! {
                    Some(visitor) = visitors.recv() => if sessions.len() < MAX_VISITORS {
                        sessions.push(Box::pin(session::serve(self, attempt, visitor)));
                    },
                    Some(()) = sessions.next() => {}
                    else => return,
                }
            }
        };
        tokio::join!(pass_stop_on, serve);
        loop {
            std::future::pending::<()>().await;
        }
    }

    /// Ends the try. A pass that the debugger has had a hand in must not look like any other.
    pub fn end(&self, attempt: &Attempt) {
        // What is warm is cleaned up outside any try, where nobody could answer a pause.
        self.present
            .borrow_mut()
            .iter_mut()
            .for_each(|it| it.debug_options = DebugOptions::default());
        if self.was_meddled_with.get() {
            attempt.log.warn(
                0,
                None,
                "the debugger skipped a statement or interfered with a shell".to_owned(),
            );
        }
    }

    fn with_try<T>(&self, look: impl FnOnce(&Try) -> T) -> Option<T> {
        self.present.borrow().as_ref().map(look)
    }

    fn debug_options(&self) -> DebugOptions {
        self.with_try(|it| it.debug_options).unwrap_or_default()
    }

    pub fn is_debugging(&self) -> bool {
        self.debug_options().debug
    }

    /// Whether [`Self::after_failure`] would do anything.
    pub fn cares_for_failure(&self) -> bool {
        self.debug_options() != DebugOptions::default() && !self.has_failed.get()
    }

    pub fn key_of(&self, terminal: &Terminal) -> Option<ShellKey> {
        self.shells.key_of(terminal)
    }

    /// Call it only if [`Self::is_debugging`]. Returns whether the statement is to run.
    pub async fn before_statement(&self, scene: DebugContext) -> bool {
        let _turn = self.turn.lock().await;
        self.last_shell.set(scene.place.shell);
        let (place, depth) = (&scene.place, scene.place.stack.len());
        let hit = self
            .breakpoints
            .borrow()
            .iter()
            .find(|it| it.spot.is_at(place))
            .map(|it| it.skips);
        let pauses = match &*self.motion.borrow() {
            StepMode::Quit => return true,
            _ if hit == Some(true) => None,
            // A spot that is never reached must not cost the cleanup.
            StepMode::Skip { until: Some(spot) } => {
                (spot.is_at(place) || scene.is_cleanup).then_some(true)
            }
            StepMode::Continue => Some(hit.is_some()),
            StepMode::Over => Some(hit.is_some() || depth <= self.depth.get()),
            StepMode::Next | StepMode::Skip { until: None } => Some(true),
        };
        if pauses == Some(true) {
            self.stand_still(scene, Pause::Debugger, LONGEST_PAUSE)
                .await;
        }
        let skips = pauses
            .is_none_or(|paused| paused && matches!(*self.motion.borrow(), StepMode::Skip { .. }));
        self.was_meddled_with.update(|was| was || skips);
        !skips
    }

    /// Comes before any cleanup. Only a try's first failure counts.
    pub async fn after_failure(&self, mut scene: DebugContext, failure: &Failure) {
        let _turn = self.turn.lock().await;
        if self.has_failed.replace(true) || *self.motion.borrow() == StepMode::Quit {
            return;
        }
        let place = &mut scene.place;
        (place.location, place.stack, place.shell) = (
            failure.location.clone(),
            failure.stack.clone(),
            self.last_shell.get(),
        );
        place
            .variables
            .retain(|(name, _)| failure.variables.iter().all(|(other, _)| other != name));
        place.variables.splice(0..0, failure.variables.clone());
        let mut failure = failure.summary.clone();
        self.with_try(|it| it.mask.apply(vec![&mut failure]));
        place.failure = Some(failure.clone());
        match self.debug_options() {
            DebugOptions { debug: true, .. } => {
                self.stand_still(scene, Pause::Debugger, LONGEST_PAUSE)
                    .await
            }
            DebugOptions {
                hold: Some(time), ..
            } => {
                self.stand_still(scene, Pause::Held { time, failure }, time)
                    .await
            }
            _ => {}
        }
    }

    async fn stand_still(&self, mut scene: DebugContext, pause: Pause, at_most: Duration) {
        let Some((stop, pauses, mask)) =
            self.with_try(|it| (it.stop.clone(), it.pauses.clone(), it.mask.clone()))
        else {
            return;
        };
        if stop.cause().is_some() {
            return;
        }
        let PausedState {
            stack, variables, ..
        } = &mut scene.place;
        self.depth.set(stack.len());
        stack.truncate(MAX_ITEMS);
        variables.truncate(MAX_ITEMS);
        for text in stack
            .iter_mut()
            .map(|frame| &mut frame.what)
            .chain(variables.iter_mut().map(|(_, value)| value))
        {
            *text = clip(text, MAX_TEXT).into_owned();
            mask.apply(vec![text]);
        }
        let _clock = clock::Stopped::now();
        let moved = self.moved.notified();
        self.scene.send_replace(Some(scene));
        let _ = pauses.send(Some(pause)).await;
        tokio::select! {
            () = moved => {}
            cause = stop.fired() => self.quit(cause),
            () = sleep(scale(at_most, 1.0)) => self.quit(StopCause::Abandoned),
        }
        self.scene.send_replace(None);
        let _ = pauses.send(None).await;
    }

    fn go(&self, motion: StepMode, breakpoints: Vec<Breakpoint>) {
        self.breakpoints.replace(breakpoints);
        match motion {
            StepMode::Quit => self.quit(StopCause::Cancel {
                by: "the debugger".to_owned(),
            }),
            _ if *self.motion.borrow() == StepMode::Quit => {}
            motion => drop(self.motion.replace(motion)),
        }
        self.moved.notify_waiters();
    }

    fn quit(&self, cause: StopCause) {
        self.motion.replace(StepMode::Quit);
        self.with_try(|it| {
            it.quit
                .send_if_modified(|first| first.is_none() && first.replace(cause).is_none())
        });
    }
}
