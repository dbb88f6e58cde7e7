//! What can go wrong with a terminal, and whose fault that is.

use std::io;

use relux_files::FileError;
use relux_model::{Blame, Fault};
use rustix::io::Errno;

use crate::{BufferError, SupervisorError};

/// Why a program did not start on a terminal.
#[derive(Debug, thiserror::Error)]
pub enum StartError {
    /// The program cannot be run as it was asked for. That is the test's fault.
    #[error(transparent)]
    Program(#[from] ProgramError),
    /// The host is out of something, or cannot write the log.
    #[error(transparent)]
    Host(#[from] TerminalError),
}

impl StartError {
    /// Decides whose fault it is that the system refused to start a program.
    pub(super) fn from_refusal(cause: io::Error) -> Self {
        match Errno::from_io_error(&cause) {
            Some(Errno::AGAIN | Errno::NOMEM | Errno::NFILE | Errno::MFILE) => {
                TerminalError::System(cause).into()
            }
            _ => ProgramError::Refused(cause).into(),
        }
    }
}

impl Blame for StartError {
    fn fault(&self) -> Fault {
        match self {
            Self::Program(error) => error.fault(),
            Self::Host(error) => error.fault(),
        }
    }
}

/// Why a program cannot be run as a test asked for it. It is always the test's fault.
#[derive(Debug, thiserror::Error)]
pub enum ProgramError {
    /// No folder of the `PATH` has a program of that name.
    #[error("it is not on the PATH")]
    NotOnPath,
    /// A string cannot be handed to the system.
    #[error("its command or environment holds a NUL character")]
    HoldsNul,
    /// The system would not run it: the file is missing or not executable, for example.
    #[error(transparent)]
    Refused(io::Error),
    /// The supervisor could not be asked to run it.
    #[error(transparent)]
    Supervisor(SupervisorError),
}

impl Blame for ProgramError {
    fn fault(&self) -> Fault {
        Fault::Test
    }
}

/// Why a terminal cannot be opened, used or logged. It is always the host's fault.
#[derive(Debug, thiserror::Error)]
pub enum TerminalError {
    /// The system has no pseudo-terminal to give.
    #[error("cannot open a pseudo-terminal: {0}")]
    Open(String),
    /// The new terminal has no path for a program to open.
    #[error("the terminal has no name")]
    Unnamed,
    /// The new terminal has no descriptor to read.
    #[error("the terminal has no descriptor")]
    NoDescriptor,
    /// The test's temporary folder could not be made.
    #[error("cannot make the test's temporary folder {0}; set TMPDIR")]
    NoTempFolder(String),
    /// A log file could not be made.
    #[error(transparent)]
    CreateLog(#[from] FileError),
    /// A system call on the terminal or on an open log failed.
    #[error(transparent)]
    System(#[from] io::Error),
    /// Unconsumed output could not be moved to disk, or read back.
    #[error(transparent)]
    Buffer(#[from] BufferError),
    /// The task that reads the terminal has stopped, for this reason, so output is missing.
    #[error("cannot store a shell's output: {0}")]
    OutputLost(Box<TerminalError>),
}

impl From<Errno> for TerminalError {
    fn from(errno: Errno) -> Self {
        Self::System(errno.into())
    }
}

impl Blame for TerminalError {
    fn fault(&self) -> Fault {
        Fault::Host
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_shortage_is_the_hosts_fault_and_a_bad_program_the_tests() {
        let fault = |errno: Errno| StartError::from_refusal(errno.into()).fault();
        for shortage in [Errno::AGAIN, Errno::NOMEM, Errno::NFILE, Errno::MFILE] {
            assert_eq!(fault(shortage), Fault::Host, "{shortage}");
        }
        for mistake in [Errno::NOENT, Errno::ACCESS, Errno::NOEXEC, Errno::TOOBIG] {
            assert_eq!(fault(mistake), Fault::Test, "{mistake}");
        }
    }

    #[test]
    fn lost_output_gives_its_cause_once() {
        let error = TerminalError::OutputLost(Box::new(Errno::NOSPC.into()));
        let cause = io::Error::from(Errno::NOSPC);
        assert_eq!(
            error.to_string(),
            format!("cannot store a shell's output: {cause}")
        );
        assert!(std::error::Error::source(&error).is_none());
    }
}
