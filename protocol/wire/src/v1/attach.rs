//! The messages of an attach session, which keep this form in every version.
//!
//! The coordinator joins the two ends of a session without reading what they say, and they may be
//! of different releases. The ends use the model's own serde, because the engine must not depend on
//! the network. So these types are what holds the model to its bytes: a new field or variant there
//! does not compile, and the golden test fails unless both give the same bytes.

use relux_model::attach;

use super::freeze::{Freeze, frozen_enums, frozen_structs};
use super::results::{Location, StackFrame};
use crate::error::CodecError;

frozen_enums! {
    DebugRequest for attach::DebugRequest {
        Shells,
        Read { shell: u32, from: Offset, wait_for_output: bool },
        Open { size: Size, term: String },
        Type { shell: u32, bytes: Vec<u8> },
        Resize { shell: u32, size: Size },
        Discard { shell: u32 },
        Go { motion: StepMode, breakpoints: Vec<Breakpoint> },
        Unread { shell: u32 },
        Try { shell: u32, pattern: String },
        Tail { file: String, lines: usize },
        Logs,
    };

    Offset for attach::Offset { Recent, Unread, At(offset: u64) };

    StepMode for attach::StepMode {
        Continue,
        Next,
        Over,
        Skip { until: Option<BreakpointLocation> },
        Quit,
    };

    DebugResponse for attach::DebugResponse {
        Paused(state: Box<PausedState>),
        Shells(shells: Vec<ShellInfo>),
        Output(output: Output),
        Logs(files: Vec<(String, u64)>),
        Text(text: String),
        Done,
        Refused(reason: String),
    };
}

frozen_structs! {
    AttachRequest for attach::AttachRequest { lease: u64, may_act: bool };

    Size for attach::Size { rows: u16, columns: u16 };

    BreakpointLocation for attach::BreakpointLocation {
        file: Option<String>,
        line: usize,
        callers: Vec<usize>,
    };

    Breakpoint for attach::Breakpoint { spot: BreakpointLocation, skips: bool };

    ShellInfo for attach::ShellInfo {
        key: u32,
        name: String,
        has_ended: bool,
        has_bare_line_feeds: bool,
    };

    Output for attach::Output { start: u64, bytes: Vec<u8>, is_last: bool };

    PausedState for attach::PausedState {
        location: Option<Location>,
        stack: Vec<StackFrame>,
        variables: Vec<(String, String)>,
        shell: Option<u32>,
        failure: Option<String>,
    };
}
