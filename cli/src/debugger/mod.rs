//! `--debug`: the user's end of the one debugger, for every format, here or on an agent.
//!
//! It keeps the breakpoints and reads the commands. The test's `DebugServer` does the pausing, and
//! is reached by an attach session.

mod breakpoints;
mod commands;
mod execute;
mod input;
mod pause;
mod shells;
mod sources;

use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use relux_client::attach::{AttachError, AttachSession};
use relux_client::driver::DebugLink;
use relux_engine::CompositeSuite;
use relux_model::attach::{DebugResponse, Pause, PausedState, StepMode};
use relux_model::ids::Lease;
use relux_model::output::visible;
use relux_model::plan::{Plan, ResourceClaim, TestIndex};
use relux_model::running::RunningTests;
use relux_model::verdict::StopCause;
use tokio::sync::watch;

use crate::console;
use breakpoints::Breakpoints;
use input::Input;
use shells::ConnectedShell;
use sources::{SourceLine, Sources};

/// How long to wait before attaching again to a test whose session has failed.
const RETRY_PAUSE: Duration = Duration::from_secs(1);

/// Whose habits the debugger has.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Dialect {
    /// `continue` runs through all tests, and `quit` ends the run.
    Relux,
    /// It pauses before every script, and `quit` ends only that one.
    Lux,
}

/// The state of a debugging session, across all the tests of a run.
pub struct Debugger<'a> {
    dialect: Dialect,
    sources: Sources<'a>,
    input: Input,
    /// `--debug_file`'s commands, which each test begins with.
    opening: Vec<String>,
    breakpoints: Breakpoints,
    last_command: String,
    /// What the test was last told to do.
    step_mode: StepMode,
    /// Whether to show each statement. `Continue` is then carried out as a series of `Next`s.
    traces: bool,
    wants_to_quit: bool,
    /// Where the present test stands. `None` while it runs.
    paused: Option<PausedState>,
    /// Whether the present test has yet to pause for the first time.
    is_new_test: bool,
    connected: Option<ConnectedShell>,
    /// Where `list` goes on.
    next_listed: Option<SourceLine>,
    /// The logs that `tail` last listed, with their sizes.
    listed_logs: Vec<(String, u64)>,
}

/// A test that waits for the debugger.
#[derive(Clone, Copy, PartialEq)]
struct WaitingTest {
    test: TestIndex,
    lease: Lease,
}

impl WaitingTest {
    fn first_in(under_way: &RunningTests) -> Option<Self> {
        let mut all = under_way.0.iter();
        let (&test, running) = all.find(|(_, running)| running.pause == Some(Pause::Debugger))?;
        Some(Self {
            test,
            lease: running.lease,
        })
    }

    /// Waits for one. `None` once the run is over.
    async fn next(under_way: &mut watch::Receiver<RunningTests>) -> Option<Self> {
        let running = under_way
            .wait_for(|all| Self::first_in(all).is_some())
            .await
            .ok()?;
        Self::first_in(&running)
    }
}

/// Prints lines. A test's text is never replayed as it is.
fn say(text: &str) {
    let mut shown = String::new();
    for line in text.lines() {
        shown += &visible(&line.replace('\t', "    "));
        shown.push('\n');
    }
    console::print(&shown);
}

fn is_gone(error: &anyhow::Error) -> bool {
    matches!(error.downcast_ref(), Some(AttachError::Gone))
}

impl<'a> Debugger<'a> {
    /// Makes a debugger, and has the plan's tests take turns, on however many agents. `file` has
    /// commands to begin each test with.
    pub fn new(
        suite: &'a CompositeSuite,
        plan: &mut Plan,
        dialect: Dialect,
        file: Option<&Path>,
    ) -> Result<Self> {
        let unique = relux_report::RunDir::new_id();
        let turn = ResourceClaim {
            name: format!("the debugger {unique}"),
            amount: 1,
            limit: 1,
            stays: false,
        };
        for test in &mut plan.tests {
            test.requirements.claims.push(turn.clone());
        }
        plan.keep_order = true;

        let opening = match file {
            Some(file) => input::read_commands(file)?,
            None => Vec::new(),
        };
        Ok(Self {
            dialect,
            sources: Sources::new(suite),
            opening,
            input: Input::new()?,
            breakpoints: Breakpoints::default(),
            last_command: "help".to_owned(),
            step_mode: StepMode::Next,
            traces: false,
            wants_to_quit: false,
            paused: None,
            is_new_test: true,
            connected: None,
            next_listed: None,
            listed_logs: Vec::new(),
        })
    }

    /// Hands it to the run driver.
    pub fn for_driver(self) -> relux_client::driver::Debugger<'a> {
        Box::new(move |link| Box::pin(self.serve(link)))
    }

    /// Attaches to each test that pauses, for as long as it is polled.
    async fn serve(mut self, mut link: DebugLink) {
        say("Debugger. Try help or continue.");
        let mut last_lease = None;
        while let Some(waiting) = WaitingTest::next(&mut link.under_way).await {
            // If this fails and the test still waits, it is tried again below.
            if let Ok(pipe) = link
                .target
                .enter(&link.run_id, waiting.test, waiting.lease)
                .await
            {
                self.paused = None;
                self.connected = None;
                self.is_new_test = last_lease.replace(waiting.lease) != Some(waiting.lease);
                let id = link
                    .plan
                    .tests
                    .get(waiting.test)
                    .map_or("", |test| &test.id);
                let Err(error) = self
                    .converse(&mut AttachSession::new(pipe), id, &link.stop)
                    .await;
                if !is_gone(&error) {
                    console::warning(&format!("the debugger has lost the test: {error:#}"));
                }
            }
            // The news that it has gone on, or has ended, may still be on its way.
            let has_moved = link
                .under_way
                .wait_for(|all| WaitingTest::first_in(all) != Some(waiting));
            let _ = tokio::time::timeout(RETRY_PAUSE, has_moved).await;
        }
    }

    /// Takes the test's news and the user's commands, until the test is gone.
    async fn converse(
        &mut self,
        session: &mut AttachSession,
        test_id: &str,
        stop: &watch::Sender<Option<StopCause>>,
    ) -> Result<std::convert::Infallible> {
        loop {
            let is_paused = self.paused.is_some();
            let done = tokio::select! {
                biased;
                response = session.next() => match response? {
                    DebugResponse::Paused(state) => self.on_pause(session, *state, test_id).await,
                    DebugResponse::Output(output) => self.show_output(session, &output).await,
                    _ => continue,
                },
                line = self.input.next(is_paused) => match line {
                    Some(line) => self.execute_command(session, &line).await,
                    None => self.run_to_the_end(session).await,
                },
            };
            if self.wants_to_quit && stop.borrow().is_none() {
                let by = "the debugger".to_owned();
                stop.send_replace(Some(StopCause::Cancel { by }));
            }
            match done {
                Err(error) if is_gone(&error) => return Err(error),
                Err(error) => say(&format!("error: {error:#}")),
                Ok(()) => {}
            }
            if self.wants_a_prompt() {
                console::print("(debug) ");
            }
        }
    }

    /// With the input at its end, nobody could answer another pause.
    async fn run_to_the_end(&mut self, session: &mut AttachSession) -> Result<()> {
        self.breakpoints = Breakpoints::default();
        self.dialect = Dialect::Relux;
        self.go(session, StepMode::Continue).await
    }

    fn wants_a_prompt(&self) -> bool {
        let waits_for_a_person = self.input.is_terminal && !self.input.has_queued();
        self.paused.is_some() && waits_for_a_person && !self.is_typing_into_a_shell()
    }
}
