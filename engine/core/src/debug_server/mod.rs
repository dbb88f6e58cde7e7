//! Holding and debugging a test, whatever its format.
//!
//! An engine calls [`DebugServer::before_statement`] and [`DebugServer::after_failure`] with a
//! [`DebugContext`]. The test may then pause, with its [`crate::clock`] stopped, while a session
//! for each attached client answers that client on the same thread.

mod logs;
mod refusal;
mod session;
mod shells;
mod stepping;

use std::cell::{Cell, RefCell};
use std::path::PathBuf;
use std::rc::Rc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use relux_model::attach::{Breakpoint, DebugOptions, Pause, PausedState, ShellKey, StepMode};
use relux_model::log::clip;
use relux_model::verdict::{Failure, StopCause};
use relux_terminal::{Buffer, Mask, Supervisor, Terminal};
use tokio::io::DuplexStream;
use tokio::sync::{Mutex, Notify, mpsc, watch};
use tokio::time::sleep;

use crate::{Env, Stop, TestLog, clock, scale};
use shells::Shells;
use stepping::{Action, Stepper};

/// The most clients that may be attached to one test at once.
const MAX_CLIENTS: usize = 16;

/// How long the debugger may pause a test. A slot is not kept for ever by somebody who has gone
/// home.
const PAUSE_TIMEOUT: Duration = Duration::from_secs(8 * 3600);

/// The most stack frames, variables or groups that a client is sent. They travel in one message.
const MAX_ITEMS: usize = 200;

/// The most that a client is sent of each of those.
const MAX_TEXT: usize = 1024;

/// A client that has attached to a running test.
pub struct AttachClient {
    /// The stream of its requests and their answers.
    pub pipe: DuplexStream,
    /// Whether it may do more than look at the shells.
    pub may_act: bool,
}

/// A function that looks for a pattern of the test's format in the unread output. It returns the
/// match and its groups, or the text of a refusal for the client.
pub type PatternTester = fn(&str, &Buffer) -> Result<Option<Vec<String>>, String>;

/// Where a test stands, and what attached clients need of its format.
#[derive(Clone)]
pub struct DebugContext {
    /// Where the test stands.
    pub place: PausedState,
    /// Whether it is in a cleanup.
    pub is_cleanup: bool,
    /// The program of a new shell, with its arguments.
    pub command: Vec<String>,
    /// The folder that a new shell starts in.
    pub cwd: PathBuf,
    /// The environment of a new shell.
    pub env: Env,
    /// The function that tries a client's pattern.
    pub test_pattern: PatternTester,
}

/// The parts of a running test that sessions use.
#[derive(Clone, Copy)]
pub(crate) struct Debuggee<'a> {
    pub log: &'a TestLog,
    pub supervisor: &'a Supervisor,
    pub mask: &'a Mask,
}

/// The try of a test that is under way, or that was the last.
#[derive(Clone)]
struct CurrentTry {
    mask: Mask,
    /// The run's stop. The test's own also fires when the debugger quits.
    run_stop: Stop,
    /// Fires the test's own stop, if it is being debugged.
    quit: watch::Sender<Option<StopCause>>,
    /// Gets `Some` when the test pauses, and `None` when it goes on.
    pauses: mpsc::Sender<Option<Pause>>,
}

/// The server that holds and debugs the tests of one slot. It serves a whole run, since warm
/// effects' shells outlast a test.
#[derive(Default)]
pub struct DebugServer {
    shells: Shells,
    options: Cell<DebugOptions>,
    current: RefCell<Option<CurrentTry>>,
    /// It is `Some` while the test is paused.
    paused: watch::Sender<Option<DebugContext>>,
    stepper: RefCell<Stepper>,
    /// Wakes a paused test.
    resumed: Notify,
    /// Effects that start together pause one at a time.
    pause_lock: Mutex<()>,
    /// The shell of the latest statement.
    last_shell: Cell<Option<ShellKey>>,
    has_failed: Cell<bool>,
    /// Whether a client has done something that could have changed the verdict.
    was_interfered_with: Cell<bool>,
}

impl DebugServer {
    /// Begins a try. Returns the stop for its attempt, and a channel that gets `Some` when the test
    /// pauses and `None` when it goes on.
    pub fn begin(
        &self,
        options: DebugOptions,
        mask: &Mask,
        run_stop: &Stop,
    ) -> (Stop, mpsc::Receiver<Option<Pause>>) {
        let (quit, has_quit) = watch::channel(None);
        let (pauses, pause_news) = mpsc::channel(1);
        self.current.replace(Some(CurrentTry {
            mask: mask.clone(),
            run_stop: run_stop.clone(),
            quit,
            pauses,
        }));
        self.options.set(options);
        self.stepper.borrow_mut().mode = StepMode::Next;
        self.has_failed.set(false);
        self.was_interfered_with.set(false);

        let stop = if options.debug {
            Stop::for_run(has_quit)
        } else {
            run_stop.clone()
        };
        (stop, pause_news)
    }

    /// Serves clients for as long as it is polled, which must be for the whole try.
    pub(crate) async fn serve(
        &self,
        debuggee: Debuggee<'_>,
        clients: &mut mpsc::Receiver<AttachClient>,
    ) -> ! {
        tokio::join!(
            self.forward_run_stop(),
            self.run_sessions(debuggee, clients)
        );
        loop {
            std::future::pending::<()>().await;
        }
    }

    /// A test that is being debugged has a stop of its own. This fires it when the run is stopped.
    async fn forward_run_stop(&self) {
        if self.is_debugging()
            && let Some(current) = self.current()
        {
            self.quit(current.run_stop.fired().await);
        }
    }

    async fn run_sessions(
        &self,
        debuggee: Debuggee<'_>,
        clients: &mut mpsc::Receiver<AttachClient>,
    ) {
        let mut sessions = FuturesUnordered::new();
        loop {
            tokio::select! {
                Some(client) = clients.recv() => {
                    // A client that is dropped sees its pipe close.
                    if sessions.len() < MAX_CLIENTS {
                        sessions.push(Box::pin(session::serve(self, debuggee, client)));
                    }
                }
                Some(()) = sessions.next() => {}
                else => return,
            }
        }
    }

    /// Ends the try. A pass that the debugger has had a hand in must not look like any other, so
    /// `log` then gets a warning.
    pub(crate) fn finish(&self, log: &TestLog) {
        // What is warm is cleaned up outside any try, where nobody could answer a pause.
        self.options.set(DebugOptions::default());
        if self.was_interfered_with.get() {
            let warning = "the debugger skipped a statement or interfered with a shell";
            log.warn(0, None, warning.to_owned());
        }
    }

    /// Lets clients see a terminal, under `name` or a variant of it.
    pub(crate) fn add_shell(&self, name: &str, terminal: &Rc<Terminal>) {
        self.shells.add(name, terminal);
    }

    /// The key by which clients know a terminal.
    pub fn key_of(&self, terminal: &Terminal) -> Option<ShellKey> {
        self.shells.key_of(terminal)
    }

    /// Whether the test runs under the debugger.
    pub fn is_debugging(&self) -> bool {
        self.options.get().debug
    }

    /// Whether [`Self::after_failure`] would do anything.
    pub fn pauses_on_failure(&self) -> bool {
        self.options.get() != DebugOptions::default() && !self.has_failed.get()
    }

    /// Pauses before a statement if the debugger wants that, and returns whether the statement is
    /// to run. Call it only if [`Self::is_debugging`].
    pub async fn before_statement(&self, context: DebugContext) -> bool {
        let _lock = self.pause_lock.lock().await;
        self.last_shell.set(context.place.shell);

        let action = self
            .stepper
            .borrow()
            .action_at(&context.place, context.is_cleanup);
        let is_skipped = match action {
            Action::Run => false,
            Action::Skip => true,
            Action::Pause => {
                self.pause(context, Pause::Debugger, PAUSE_TIMEOUT).await;
                matches!(self.stepper.borrow().mode, StepMode::Skip { .. })
            }
        };

        if is_skipped {
            self.was_interfered_with.set(true);
        }
        !is_skipped
    }

    /// Pauses a test that has failed, if it is to be held or is being debugged. Call it before any
    /// cleanup. Only a try's first failure counts.
    pub async fn after_failure(&self, mut context: DebugContext, failure: &Failure) {
        let _lock = self.pause_lock.lock().await;
        let had_failed = self.has_failed.replace(true);
        if had_failed || self.stepper.borrow().has_quit() {
            return;
        }

        let mut summary = failure.summary.clone();
        if let Some(current) = self.current() {
            current.mask.apply(vec![&mut summary]);
        }

        let state = &mut context.place;
        state.location = failure.location.clone();
        state.stack = failure.stack.clone();
        state.shell = self.last_shell.get();
        state.failure = Some(summary.clone());

        // The failure's own variables come first, and hide others of the same name.
        let is_hidden = |name: &String| failure.variables.iter().any(|(own, _)| own == name);
        state.variables.retain(|(name, _)| !is_hidden(name));
        state.variables.splice(0..0, failure.variables.clone());

        let options = self.options.get();
        if options.debug {
            self.pause(context, Pause::Debugger, PAUSE_TIMEOUT).await;
        } else if let Some(time) = options.hold {
            let held = Pause::Held {
                time,
                failure: summary,
            };
            self.pause(context, held, time).await;
        }
    }

    fn current(&self) -> Option<CurrentTry> {
        self.current.borrow().clone()
    }

    fn is_paused(&self) -> bool {
        self.paused.borrow().is_some()
    }

    /// Keeps the test still until a client resumes it, the run is stopped or `timeout` has passed.
    async fn pause(&self, mut context: DebugContext, reason: Pause, timeout: Duration) {
        let Some(current) = self.current() else {
            // Before the first try there is nobody to tell.
            return;
        };
        if current.run_stop.cause().is_some() {
            return;
        }
        self.stepper.borrow_mut().paused_depth = context.place.stack.len();
        make_fit_to_send(&mut context.place, &current.mask);

        let _clock = clock::PauseGuard::new();
        let resumed = self.resumed.notified();
        self.paused.send_replace(Some(context));
        // The test pauses, and later goes on, whether or not the news is still wanted.
        let _ = current.pauses.send(Some(reason)).await;

        tokio::select! {
            () = resumed => {}
            cause = current.run_stop.fired() => self.quit(cause),
            () = sleep(scale(timeout, 1.0)) => self.quit(StopCause::Abandoned),
        }

        self.paused.send_replace(None);
        let _ = current.pauses.send(None).await;
    }

    /// Lets a paused test go on, as a client has asked.
    fn resume(&self, mode: StepMode, breakpoints: Vec<Breakpoint>) {
        self.stepper.borrow_mut().breakpoints = breakpoints;
        if mode == StepMode::Quit {
            let by = "the debugger".to_owned();
            self.quit(StopCause::Cancel { by });
        } else if !self.stepper.borrow().has_quit() {
            self.stepper.borrow_mut().mode = mode;
        }
        self.resumed.notify_waiters();
    }

    /// Ends all pausing for this try, and stops a test that is being debugged. The first cause
    /// counts.
    fn quit(&self, cause: StopCause) {
        self.stepper.borrow_mut().mode = StepMode::Quit;
        if let Some(current) = self.current() {
            let is_first = current.quit.borrow().is_none();
            if is_first {
                current.quit.send_replace(Some(cause));
            }
        }
    }
}

/// Cuts a paused state down to one message, and hides its secrets.
fn make_fit_to_send(state: &mut PausedState, mask: &Mask) {
    state.stack.truncate(MAX_ITEMS);
    state.variables.truncate(MAX_ITEMS);
    for frame in &mut state.stack {
        frame.what = clip_and_mask(&frame.what, mask);
    }
    for (_, value) in &mut state.variables {
        *value = clip_and_mask(value, mask);
    }
}

fn clip_and_mask(text: &str, mask: &Mask) -> String {
    let mut text = clip(text, MAX_TEXT).into_owned();
    mask.apply(vec![&mut text]);
    text
}
