//! SHIM: the untyped forms of this crate's methods. Delete this file, and strip `_typed` from the
//! names of the new forms.
#![allow(missing_docs)]

use std::borrow::Cow;
use std::io;
use std::ops::{Range, RangeInclusive};
use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::*;

macro_rules! into_io {
    ($($name:ty),*) => {$(
        impl From<$name> for io::Error {
            fn from(error: $name) -> Self {
                Self::other(error)
            }
        }
    )*};
}
into_io!(
    BufferError,
    MaskError,
    PortError,
    SandboxError,
    SupervisorError,
    TerminalError
);

impl From<CaptureError> for io::Error {
    fn from(error: CaptureError) -> Self {
        match error {
            CaptureError::TooLong => Self::new(io::ErrorKind::FileTooLarge, error),
            _ => Self::other(error),
        }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum SpawnError {
    #[error("{0}")]
    Program(io::Error),
    #[error("{0}")]
    Host(io::Error),
}

impl From<StartError> for SpawnError {
    fn from(error: StartError) -> Self {
        match error {
            StartError::Program(ProgramError::Refused(cause)) => Self::Program(cause),
            StartError::Program(error @ ProgramError::NotOnPath) => {
                Self::Program(io::Error::new(io::ErrorKind::NotFound, error))
            }
            StartError::Program(error) => Self::Program(io::Error::other(error)),
            StartError::Host(error) => Self::Host(error.into()),
        }
    }
}

impl Buffer {
    pub fn read(&self, range: Range<u64>) -> io::Result<Cow<'_, [u8]>> {
        Ok(self.read_typed(range)?)
    }
    pub fn text(&self, range: Range<u64>) -> io::Result<String> {
        Ok(self.text_typed(range)?)
    }
    pub fn tail(&self, length: u64) -> io::Result<String> {
        Ok(self.tail_typed(length)?)
    }
}

impl Search {
    pub fn find(&mut self, buffer: &Buffer) -> io::Result<Option<Range<u64>>> {
        Ok(self.find_typed(buffer)?)
    }
}

impl Watch {
    pub fn check(&mut self, buffer: &Buffer) -> io::Result<Option<Range<u64>>> {
        Ok(self.check_typed(buffer)?)
    }
}

impl Pattern {
    pub fn captures(&self, buffer: &Buffer, found: Range<u64>) -> io::Result<Vec<String>> {
        Ok(self.captures_typed(buffer, found)?)
    }
    pub fn groups(
        &self,
        buffer: &Buffer,
        found: Range<u64>,
    ) -> io::Result<Vec<Option<Range<u64>>>> {
        Ok(self.groups_typed(buffer, found)?)
    }
}

impl Terminal {
    pub async fn spawn(supervisor: &Supervisor, program: Program<'_>) -> Result<Self, SpawnError> {
        Ok(Self::start(supervisor, program).await?)
    }
    pub fn take_fault(&self) -> Option<io::Error> {
        self.take_fault_typed().map(Into::into)
    }
    pub async fn send_some(&self, input: &[u8]) -> io::Result<usize> {
        Ok(self.send_some_typed(input).await?)
    }
    pub async fn close(&self) -> io::Result<()> {
        Ok(self.close_typed().await?)
    }
    pub async fn hang_up(&self, grace: Duration) -> io::Result<()> {
        Ok(self.hang_up_typed(grace).await?)
    }
    pub fn begin_copy(&self, path: &Path, rules: &LogRules) -> io::Result<()> {
        Ok(self.begin_copy_typed(path, rules)?)
    }
    pub fn end_copy(&self) -> io::Result<()> {
        Ok(self.end_copy_typed()?)
    }
    pub fn replace_output(&self, text: &str) -> io::Result<()> {
        Ok(self.replace_output_typed(text)?)
    }
    pub fn show(&self, raw: &[u8]) -> io::Result<()> {
        Ok(self.show_typed(raw)?)
    }
}

impl Port {
    pub fn claim(range: RangeInclusive<u16>) -> io::Result<Option<Self>> {
        Ok(Self::claim_typed(range)?)
    }
}

impl Sandbox {
    pub async fn probe(overlaid: PathBuf) -> io::Result<()> {
        Ok(Self::probe_typed(overlaid).await?)
    }
    pub fn supervisor(&self) -> io::Result<Supervisor> {
        Ok(self.supervisor_typed()?)
    }
}

impl SandboxForkServer {
    pub async fn take(&mut self) -> io::Result<(Sandbox, Supervisor)> {
        Ok(self.take_typed().await?)
    }
}
