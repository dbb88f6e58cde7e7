//! A visit to a running test: to watch its terminals, to type into those of a held one, or to debug it.
//!
//! A visit is a byte stream of frames, which a coordinator passes on unread. Output is sent only when it is asked for, so
//! a visitor that stops reading holds up nothing.

use std::collections::BTreeMap;
use std::io;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::io::{AsyncRead, AsyncWrite};

use crate::diagnostic::Location;
use crate::event::{Event, EventKind, Placement};
use crate::plan::TestIndex;
use crate::verdict::StackFrame;
use crate::wire::{Instance, Lease};

/// Far above the largest piece of output.
pub const MAX_MESSAGE: usize = 1 << 20;

pub trait Duplex: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Duplex for T {}
pub type Pipe = Box<dyn Duplex>;

/// Passes bytes both ways, until either side ends.
pub async fn splice(one: impl Duplex, other: impl Duplex) -> io::Result<()> {
    let ((mut from_one, mut to_one), (mut from_other, mut to_other)) =
        (tokio::io::split(one), tokio::io::split(other));
    tokio::select! {
        copied = tokio::io::copy(&mut from_one, &mut to_other) => copied.map(drop),
        copied = tokio::io::copy(&mut from_other, &mut to_one) => copied.map(drop),
    }
}

/// When a run's tests stand still.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct DebugOptions {
    /// For this long after a failure.
    pub hold: Option<Duration>,
    /// Before the first statement, and then as the debugger says.
    pub debug: bool,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Pause {
    Held { time: Duration, failure: String },
    Debugger,
}

/// The first message to an agent. It is answered with an [`crate::request::Answer`] of `()`.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct AttachRequest {
    pub lease: Lease,
    /// Whether the visitor may do more than look at the shells.
    pub may_act: bool,
}

/// Tells a test's shells apart, whatever they are called.
pub type ShellKey = u32;

/// Each gets one answer, and any may get `Refused`. Only that to a patient `Read` may come out of turn.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum DebugRequest {
    /// Answered by `Shells`.
    Shells,
    /// Answered by `Output`: at once, or if `wait_for_output` when there is some. A later one takes its place.
    Read {
        shell: ShellKey,
        from: Offset,
        wait_for_output: bool,
    },
    /// A new shell, with the test's environment, that lasts as long as the visit. Answered by `Shells`, with it alone.
    Open {
        size: Size,
        term: String,
    },
    /// These are answered by `Done`.
    Type {
        shell: ShellKey,
        bytes: Vec<u8>,
    },
    Resize {
        shell: ShellKey,
        size: Size,
    },
    Discard {
        shell: ShellKey,
    },
    Go {
        motion: StepMode,
        breakpoints: Vec<Breakpoint>,
    },
    /// These are answered by `Text`.
    Unread {
        shell: ShellKey,
    },
    Try {
        shell: ShellKey,
        pattern: String,
    },
    Tail {
        file: String,
        lines: usize,
    },
    /// Answered by `Logs`.
    Logs,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Offset {
    /// The last few screens.
    Recent,
    /// What no match has consumed.
    Unread,
    At(u64),
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Size {
    pub rows: u16,
    pub columns: u16,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub enum StepMode {
    /// To the next breakpoint. It also releases a held test.
    Continue,
    /// To the very next statement.
    #[default]
    Next,
    /// To the next that is not inside this one.
    Over,
    /// Past this statement without running it, and past all others before `until`.
    Skip { until: Option<BreakpointLocation> },
    /// Cancel the test. Its cleanups run.
    Quit,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct BreakpointLocation {
    /// `None` for any.
    pub file: Option<String>,
    pub line: usize,
    /// Lines that must be among those that lead there, outermost first.
    pub callers: Vec<usize>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Breakpoint {
    pub spot: BreakpointLocation,
    /// Whether the statement is left out, in place of a pause.
    pub skips: bool,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum DebugResponse {
    /// Comes unasked to a visitor who may act: on arrival, and at each later pause.
    Paused(Box<PausedState>),
    Shells(Vec<ShellInfo>),
    Output(Output),
    /// The files of the test's log folder, with their sizes.
    Logs(Vec<(String, u64)>),
    Text(String),
    Done,
    Refused(String),
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct ShellInfo {
    pub key: ShellKey,
    pub name: String,
    pub has_ended: bool,
    /// Whether its lines end without a carriage return.
    pub has_bare_line_feeds: bool,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Output {
    /// Beyond what was asked for, if the shell has printed more since than is kept.
    pub start: u64,
    pub bytes: Vec<u8>,
    pub is_last: bool,
}

impl Output {
    pub fn end(&self) -> u64 {
        self.start.saturating_add(self.bytes.len() as u64)
    }
}

/// Where a test stands.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct PausedState {
    pub location: Option<Location>,
    /// Innermost first.
    pub stack: Vec<StackFrame>,
    pub variables: Vec<(String, String)>,
    pub shell: Option<ShellKey>,
    /// Once the test has failed.
    pub failure: Option<String>,
}

impl BreakpointLocation {
    pub fn is_at(&self, place: &PausedState) -> bool {
        let mut lines = place.stack.iter().rev().map(|frame| frame.location.line);
        place.location.as_ref().is_some_and(|at| {
            at.line == self.line && self.file.as_ref().is_none_or(|it| *it == at.file)
        }) && self
            .callers
            .iter()
            .all(|&caller| lines.any(|line| line == caller))
    }
}

/// A test that is running.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct RunningTest {
    pub place: Placement,
    pub lease: Lease,
    pub holder: Instance,
    /// In the time of the run's events.
    pub since: Duration,
    pub step: String,
    pub pause: Option<Pause>,
}

/// The running tests of one run, as its events tell.
#[derive(Debug, Clone, Default)]
pub struct UnderWay(pub BTreeMap<TestIndex, RunningTest>);

impl UnderWay {
    pub fn apply(&mut self, Event { at, kind }: &Event) {
        match kind {
            &EventKind::TestStarted {
                test,
                ref place,
                lease,
                holder,
            } => {
                let place = place.clone();
                self.0.insert(
                    test,
                    RunningTest {
                        place,
                        lease,
                        holder,
                        since: *at,
                        step: String::new(),
                        pause: None,
                    },
                );
            }
            EventKind::TestWaiting { test, step } => {
                _ = self.0.entry(*test).and_modify(|it| it.step = step.clone())
            }
            EventKind::TestPaused { test, pause } => {
                _ = self
                    .0
                    .entry(*test)
                    .and_modify(|it| it.pause = pause.clone())
            }
            EventKind::AttemptLost { test, .. } | EventKind::TestFinished { test, .. } => {
                _ = self.0.remove(test)
            }
            _ => {}
        }
    }

    pub fn held<'a>(
        &'a self,
        run: &'a str,
        id_of: impl Fn(TestIndex) -> Option<&'a str>,
    ) -> impl Iterator<Item = Held> {
        let held = self
            .0
            .iter()
            .filter(|(_, running)| matches!(running.pause, Some(Pause::Held { .. })));
        held.filter_map(move |(&test, running)| {
            Some(Held {
                run: run.to_owned(),
                test,
                id: id_of(test)?.to_owned(),
                agent: running.place.agent.clone(),
            })
        })
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Held {
    pub run: String,
    pub test: TestIndex,
    pub id: String,
    pub agent: String,
}
