//! SHIM: the old forms of this crate's methods. Delete this file, and strip `_typed` from the names
//! of the new forms.
#![allow(missing_docs)]

use std::io;
use std::ops::RangeInclusive;
use std::rc::Rc;

use relux_model::RelPath;
use relux_terminal::{Program, SpawnError, Terminal};
use tokio::sync::mpsc;

use crate::discover::DiscoverError;
use crate::manifest::Manifest;
use crate::rules::{Rule, RuleError, Rules};
use crate::{AttachClient, Attempt, CompositeSuite, DebugServer, Listing, TestLogError};

impl From<TestLogError> for io::Error {
    fn from(error: TestLogError) -> Self {
        Self::other(error)
    }
}

impl From<DiscoverError> for io::Error {
    fn from(error: DiscoverError) -> Self {
        Self::other(error)
    }
}

impl From<RuleError> for String {
    fn from(error: RuleError) -> Self {
        error.to_string()
    }
}

impl Attempt {
    pub async fn open_terminal(
        &self,
        name: &str,
        program: Program<'_>,
    ) -> Result<Rc<Terminal>, SpawnError> {
        Ok(self.start_terminal(name, program).await?)
    }
    pub fn claim_port(&self, range: RangeInclusive<u16>) -> io::Result<Option<u16>> {
        Ok(self.claim_port_typed(range)?)
    }
    pub fn for_warm_effects(&self, name: &str) -> io::Result<(Self, RelPath)> {
        self.for_warm_effects_typed(name).map_err(io::Error::other)
    }
}

impl DebugServer {
    pub async fn attend(&self, attempt: &Attempt, clients: &mut mpsc::Receiver<AttachClient>) -> ! {
        attempt.serve_attach_clients(clients).await
    }
    pub fn end(&self, attempt: &Attempt) {
        attempt.end_debugging();
    }
    pub fn cares_for_failure(&self) -> bool {
        self.pauses_on_failure()
    }
}

impl CompositeSuite {
    pub fn listings(&self) -> Vec<Listing<'_>> {
        self.debug_sources()
            .into_iter()
            .map(|file| (file.source, file.pausable_lines))
            .collect()
    }
}

impl Manifest {
    pub fn parse(text: &str) -> Result<(Self, Vec<String>), String> {
        let parsed = Self::parse_typed(text).map_err(|error| error.to_string())?;
        Ok((parsed.manifest, parsed.warnings))
    }
}

impl<'a> Rules<'a> {
    pub fn new(rules: &'a [Rule]) -> Result<Self, String> {
        Ok(Self::compile(rules)?)
    }
}
