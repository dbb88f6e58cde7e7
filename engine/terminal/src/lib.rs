//! The terminal layer that every test format runs on.
//!
//! A [`Supervisor`] starts programs and makes sure that none outlives its test. A [`Terminal`] is
//! one such program on a pseudo-terminal, whose output a task reads into a [`Buffer`] as it
//! arrives. A [`Search`] or a [`Watch`] looks for a [`Pattern`] there, and resumes where it left
//! off when more comes.
//!
//! A [`Sandbox`] gives supervisors a network, a process table and folders of their own.
//!
//! Terminals and supervisors belong to one thread, and need a tokio `LocalSet`.
//!
//! ```
//! use relux_terminal::{Buffer, Pattern, Search};
//!
//! let mut output = Buffer::new(std::env::temp_dir());
//! let mut search = Search::new(Pattern::regex(r"^port (\d+)$")?, &output);
//! output.push(b"port 80")?;
//! assert_eq!(search.find(&output)?, Some(0..7));
//! output.push(b"80\r\n")?;
//! let found = search.find(&output)?.unwrap();
//! assert_eq!(search.pattern().captures(&output, found)?, ["port 8080", "8080"]);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod alias;
mod buffer;
mod helper;
#[cfg_attr(not(target_os = "linux"), path = "elsewhere.rs")]
mod linux;
mod log_file;
mod mask;
mod matching;
mod messages;
mod ports;
mod sandbox;
mod supervisor;
mod terminal;
mod which;

pub use alias::Alias;
pub use buffer::{Buffer, BufferError};
pub use linux::{become_user, own_binary, return_free_memory, serve_if_called};
pub use log_file::LogRules;
pub use mask::{Mask, MaskError};
pub use matching::{CaptureError, Pattern, PatternError, Search, Watch};
pub use messages::{Exit, Layout, Leftovers};
pub use ports::{Port, PortError, default_port_range};
pub use sandbox::{Sandbox, SandboxError, SandboxForkServer};
pub use supervisor::{SpawnSettings, Supervisor, SupervisorError};
pub use terminal::{
    BEFORE_FIRST_PROMPT, CANONICAL_LINE_LIMIT, Key, Output, PROMPTING_KEYS, Program, ProgramError,
    StartError, Terminal, TerminalError, UnknownKey,
};
pub use which::{is_executable, which, which_through};
