//! An attach session looks into a running test: to watch its terminals, to type into those of a
//! held test, or to debug it.
//!
//! A session is a byte stream of frames, which a coordinator passes on unread. Output is sent only
//! when it is asked for, so a client that stops reading holds up nothing.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::diagnostic::Location;
use crate::ids::Lease;
use crate::verdict::StackFrame;

/// The most bytes of one message. It is far above the largest piece of output.
pub const MAX_MESSAGE: usize = 1 << 20;

/// The options that say when a run's tests pause.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct DebugOptions {
    /// For how long a test is held after a failure.
    pub hold: Option<Duration>,
    /// Whether a test pauses before its first statement, and then as the debugger says.
    pub debug: bool,
}

/// Why a test is paused.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Pause {
    /// It has failed, and its shells are kept for somebody to look at.
    Held {
        /// For how long it is held.
        time: Duration,
        /// The failure, in one line.
        failure: String,
    },
    /// It waits for a debugger to say what it is to do.
    Debugger,
}

/// The first message to an agent, which either accepts the session or says why not.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct AttachRequest {
    /// The lease under which the test runs.
    pub lease: Lease,
    /// Whether the client may do more than look at the shells.
    pub may_act: bool,
}

/// A number that tells a test's shells apart, whatever they are called.
pub type ShellKey = u32;

/// A request of an attached client. Each gets one [`DebugResponse`], which may be `Refused`. Only
/// the response to a `Read` that waits for output may come out of turn.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum DebugRequest {
    /// Lists the test's shells. It is answered by `Shells`.
    Shells,
    /// Reads a shell's output. It is answered by `Output`. A later `Read` takes the place of one
    /// that is waiting.
    Read {
        /// The shell.
        shell: ShellKey,
        /// Where to begin.
        from: Offset,
        /// Whether to answer only when there is output, instead of at once.
        wait_for_output: bool,
    },
    /// Opens a new shell, with the test's environment, that lasts as long as the session. It is
    /// answered by `Shells`, with that shell alone.
    Open {
        /// The size of its terminal.
        size: Size,
        /// Its value of `TERM`.
        term: String,
    },
    /// Types into a shell. It is answered by `Done`.
    Type {
        /// The shell.
        shell: ShellKey,
        /// What to type.
        bytes: Vec<u8>,
    },
    /// Changes the size of a shell's terminal. It is answered by `Done`.
    Resize {
        /// The shell.
        shell: ShellKey,
        /// The new size.
        size: Size,
    },
    /// Drops the output that no match has consumed. It is answered by `Done`.
    Discard {
        /// The shell.
        shell: ShellKey,
    },
    /// Lets the test go on. It is answered by `Done`.
    Go {
        /// How far it is to go.
        motion: StepMode,
        /// The breakpoints from now on.
        breakpoints: Vec<Breakpoint>,
    },
    /// Shows the output that no match has consumed. It is answered by `Text`.
    Unread {
        /// The shell.
        shell: ShellKey,
    },
    /// Tries a pattern on that output, without consuming any. It is answered by `Text`.
    Try {
        /// The shell.
        shell: ShellKey,
        /// The pattern.
        pattern: String,
    },
    /// Shows the end of a file in the test's log folder. It is answered by `Text`.
    Tail {
        /// The file, as `Logs` names it.
        file: String,
        /// How many lines to show.
        lines: usize,
    },
    /// Lists the files of the test's log folder. It is answered by `Logs`.
    Logs,
}

/// A place in a shell's output from which to read.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Offset {
    /// The start of the last few screens.
    Recent,
    /// The start of what no match has consumed.
    Unread,
    /// This many bytes into the output.
    At(u64),
}

/// The size of a terminal, in characters.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Size {
    /// Its height.
    pub rows: u16,
    /// Its width.
    pub columns: u16,
}

/// How far a paused test is to go.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub enum StepMode {
    /// It runs to the next breakpoint. This also releases a held test.
    Continue,
    /// It runs to the very next statement.
    #[default]
    Next,
    /// It runs to the next statement that is not inside this one.
    Over,
    /// It goes past this statement without running it.
    Skip {
        /// If given, it also goes past all other statements before this place.
        until: Option<BreakpointLocation>,
    },
    /// It is cancelled. Its cleanups run.
    Quit,
}

/// The statements that a breakpoint is for.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct BreakpointLocation {
    /// Their file, or `None` for any.
    pub file: Option<String>,
    /// Their line, from 1.
    pub line: usize,
    /// Lines that must be among those that lead there, outermost first.
    pub callers: Vec<usize>,
}

/// A place at which a test pauses, or leaves a statement out.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Breakpoint {
    /// The place.
    pub spot: BreakpointLocation,
    /// Whether the statement is left out, in place of a pause.
    pub skips: bool,
}

/// A message to an attached client.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum DebugResponse {
    /// The test is paused. This comes unasked to a client that may act: on arrival, and at each
    /// later pause.
    Paused(Box<PausedState>),
    /// The shells that were listed or opened.
    Shells(Vec<ShellInfo>),
    /// The output that was read.
    Output(Output),
    /// The files of the test's log folder, with their sizes.
    Logs(Vec<(String, u64)>),
    /// Text to show to the user.
    Text(String),
    /// The request has been carried out.
    Done,
    /// The request cannot be carried out, for this reason.
    Refused(String),
}

/// One of a test's shells.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct ShellInfo {
    /// The number by which requests name it.
    pub key: ShellKey,
    /// Its name in the test.
    pub name: String,
    /// Whether its process has ended.
    pub has_ended: bool,
    /// Whether its lines end without a carriage return.
    pub has_bare_line_feeds: bool,
}

/// A piece of a shell's output.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Output {
    /// The offset at which it begins. That is beyond what was asked for, if the shell has printed
    /// more since than is kept.
    pub start: u64,
    /// The output.
    pub bytes: Vec<u8>,
    /// Whether the shell will print no more.
    pub is_last: bool,
}

impl Output {
    /// The offset from which to read next.
    pub fn end(&self) -> u64 {
        self.start.saturating_add(self.bytes.len() as u64)
    }
}

/// Where a paused test stands.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct PausedState {
    /// The statement that it is at.
    pub location: Option<Location>,
    /// The calls that led there, innermost first.
    pub stack: Vec<StackFrame>,
    /// The name and value of each variable in scope.
    pub variables: Vec<(String, String)>,
    /// The shell that the statement is for.
    pub shell: Option<ShellKey>,
    /// The failure, once the test has failed.
    pub failure: Option<String>,
}

impl BreakpointLocation {
    /// Whether a test that is paused in this state is at this place.
    pub fn is_at(&self, state: &PausedState) -> bool {
        let Some(location) = &state.location else {
            return false;
        };
        let is_in_file = self.file.as_ref().is_none_or(|file| *file == location.file);
        if !is_in_file || location.line != self.line {
            return false;
        }

        // Each search goes on from where the last ended, so the callers must come in their order.
        let mut lines = state.stack.iter().rev().map(|frame| frame.location.line);
        self.callers
            .iter()
            .all(|&caller| lines.any(|line| line == caller))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_breakpoints_callers_must_lead_to_it_in_their_order() {
        let at = |line| Location {
            file: "a.relux".to_owned(),
            line,
            start: 0,
            end: 0,
        };
        let frame = |line| StackFrame {
            what: String::new(),
            location: at(line),
        };
        let state = PausedState {
            location: Some(at(9)),
            stack: vec![frame(3), frame(2), frame(1)],
            ..PausedState::default()
        };
        let is_at = |file: Option<&str>, line, callers: &[usize]| {
            let file = file.map(str::to_owned);
            let callers = callers.to_vec();
            BreakpointLocation {
                file,
                line,
                callers,
            }
            .is_at(&state)
        };

        assert!(is_at(None, 9, &[]));
        assert!(is_at(Some("a.relux"), 9, &[1, 3]));
        assert!(!is_at(Some("a.relux"), 9, &[3, 1]));
        assert!(!is_at(Some("b.relux"), 9, &[]));
        assert!(!is_at(None, 8, &[]));
    }
}
