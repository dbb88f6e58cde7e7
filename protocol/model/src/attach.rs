//! A visit to a running test: to watch its terminals, to type into those of a held one, or to debug it.
//!
//! A visit is a byte stream of frames, which a coordinator passes on unread. Output is sent only when it is asked for, so
//! a visitor that stops reading holds up nothing.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::diagnostic::Location;
use crate::ids::Lease;
use crate::verdict::StackFrame;

/// Far above the largest piece of output.
pub const MAX_MESSAGE: usize = 1 << 20;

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

/// The first message to an agent. It is answered with an [`relux_wire::request::Answer`] of `()`.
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
