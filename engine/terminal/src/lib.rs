//! The terminal layer that every input language runs on.
//!
//! A [`Supervisor`] starts programs and makes sure that none outlives its test. A [`Terminal`] is one such program on
//! a pseudo-terminal, whose output a task reads into a [`Buffer`] as it arrives. A [`Search`] or a [`Watch`] looks for
//! a [`Pattern`] there, and resumes where it left off when more comes.
//!
//! A [`Sandbox`] gives supervisors a network, a process table and folders of their own.
//!
//! Terminals and supervisors belong to one thread, and need a tokio `LocalSet`.
//!
//! ```
//! use relux_terminal::{Buffer, Pattern, Search};
//!
//! let mut output = Buffer::new(std::env::temp_dir());
//! let mut search = Search::new(Pattern::regex(r"^port (\d+)$").unwrap(), &output);
//! output.push(b"port 80")?;
//! assert_eq!(search.find(&output)?, Some(0..7));
//! output.push(b"80\r\n")?;
//! let found = search.find(&output)?.unwrap();
//! assert_eq!(search.pattern().captures(&output, found)?, ["port 8080", "8080"]);
//! # Ok::<(), std::io::Error>(())
//! ```

mod buffer;
mod log_file;
mod mask;
mod matching;
mod ports;
mod sandbox;
mod supervisor;
mod sys;
mod terminal;
mod which;

pub use buffer::Buffer;
pub use log_file::LogRules;
pub use mask::Mask;
pub use matching::{Pattern, PatternError, Search, Watch};
pub use ports::{Port, default_port_range};
pub use sandbox::{Layout, Sandbox};
pub use supervisor::{Exit, Supervisor};
pub use terminal::{BEFORE_FIRST_PROMPT, CANONICAL_LINE_LIMIT, Output, Program, SpawnError, Terminal};
pub use which::which;

/// If this process was started as a supervisor or a sandbox, serves as one and exits. Call it at the top of `main`,
/// before any thread is started.
pub fn serve_if_called() {
    let name = std::env::args_os().next().unwrap_or_default();
    let serve = match name.to_str() {
        Some(supervisor::PROCESS_NAME) => supervisor::process::run,
        Some(sandbox::PROCESS_NAME) => sandbox::process::run,
        _ => return,
    };
    sys::close_inherited_descriptors();
    let _ = std::ffi::CString::new(name.into_encoded_bytes()).map(|name| rustix::thread::set_name(&name));
    std::process::exit(i32::from(
        sys::block_signals_and_watch_children().and_then(|child_ended| serve(&child_ended)).is_err(),
    ));
}
