//! Takes in a run's events, and unpacks the files that come with them into the run directory.

use std::fs;
use std::io::Read;
use std::path::PathBuf;

use relux_files::{BlobStore, FileError, bundle, remove_folder};
use relux_model::event::{Event, EventKind};
use relux_model::plan::Plan;
use relux_model::{Bundle, RelPath, log};
use relux_wire::CodecError;
use relux_wire::net::{BlockingReceiver, BlockingSender, LinkError};
use relux_wire::request::{Answer, Request};
use tokio::sync::mpsc;

use super::{RemoteError, UnpackError};
use crate::submission::Update;

/// The download of one run. It outlasts a link, and knows where to go on.
pub(super) struct Download {
    run_id: String,
    run_dir: PathBuf,
    log_dirs: Vec<RelPath>,
    /// The number of the next event.
    next: u64,
    /// The large bundle of the next event, if that has begun to arrive.
    begun: Option<Bundle>,
    has_warned_of_unknown_events: bool,
    /// Where large bundles are kept while they arrive.
    store: BlobStore,
    scratch: tempfile::TempDir,
}

impl Download {
    pub fn new(run_id: String, run_dir: PathBuf, plan: &Plan) -> Result<Self, FileError> {
        let scratch = tempfile::Builder::new()
            .prefix(".incoming-")
            .tempdir_in(&run_dir)
            .map_err(FileError::at(&run_dir))?;
        Ok(Self {
            run_id,
            run_dir,
            log_dirs: plan.tests.iter().map(|test| test.log_dir.clone()).collect(),
            next: 0,
            begun: None,
            has_warned_of_unknown_events: false,
            store: BlobStore::open(scratch.path())?,
            scratch,
        })
    }

    /// How many bytes of the next event's bundle are here.
    fn offset(&self) -> u64 {
        self.begun
            .map_or(0, |bundle| self.store.begun(&bundle.digest))
    }

    /// The request for all that has not arrived yet.
    pub fn request(&self) -> Request {
        Request::Watch {
            run: self.run_id.clone(),
            from: self.next,
            offset: self.offset(),
        }
    }

    /// Takes in what follows [`Self::request`]. Returns after the run's last event.
    pub fn receive(
        &mut self,
        mut from: BlockingReceiver,
        mut to: BlockingSender,
        updates: &mpsc::Sender<Update>,
    ) -> Result<(), RemoteError> {
        loop {
            let event: Event = match from.receive() {
                Ok(event) => event,
                Err(LinkError::Codec(CodecError::UnknownEvent { is_stored, .. })) => {
                    self.skip_unknown_event(is_stored, updates)?;
                    continue;
                }
                Err(error) => return Err(error.into()),
            };
            if let Some(&bundle) = event.kind.bundle() {
                match from.expect::<Answer<()>>()? {
                    Ok(()) => self.receive_files(&event.kind, bundle, &mut from)?,
                    Err(reason) => {
                        let note = format!("some logs or artifacts are missing: {reason}");
                        updates.blocking_send(Update::Note(note))?;
                    }
                }
                self.begun = None;
            }

            if !event.kind.is_fleeting() {
                self.next += 1;
            }
            let is_last = matches!(event.kind, EventKind::RunFinished { .. });
            updates.blocking_send(Update::Event(event))?;
            if is_last {
                // This only lets the coordinator drop the run sooner, so a failure does no harm.
                // The coordinator ends the stream once it has heard.
                if to.send(&()).is_ok() {
                    let _ = from.read(&mut [0]);
                }
                return Ok(());
            }
        }
    }

    /// A test whose verdict was in such an event has none here, which makes the run incomplete.
    fn skip_unknown_event(
        &mut self,
        is_stored: bool,
        updates: &mpsc::Sender<Update>,
    ) -> Result<(), RemoteError> {
        if is_stored {
            self.next += 1;
        }
        if !self.has_warned_of_unknown_events {
            self.has_warned_of_unknown_events = true;
            let note =
                "the coordinator sends events that this relux is too old to show; upgrade it";
            updates.blocking_send(Update::Note(note.to_owned()))?;
        }
        Ok(())
    }

    /// Nothing is unpacked until all of it is here, so a broken link leaves no half of a folder.
    fn receive_files(
        &mut self,
        event: &EventKind,
        bundle: Bundle,
        from: &mut BlockingReceiver,
    ) -> Result<(), RemoteError> {
        if !bundle::is_large(&bundle) {
            let mut bytes = vec![0; bundle.size as usize];
            if from.read_exact(&mut bytes).is_err() {
                return Err(from.failure().cloned().unwrap_or(LinkError::Ended).into());
            }
            return Ok(self.unpack(event, bundle, &bytes[..])?);
        }

        let offset = self.offset();
        self.begun = Some(bundle);
        if let Err(error) = self
            .store
            .put(&bundle.digest, bundle.size, offset, &mut *from)
        {
            return Err(match from.failure() {
                Some(failure) => failure.clone().into(),
                None => error.into(),
            });
        }
        let file = self.store.take(&bundle.digest)?;
        Ok(self.unpack(event, bundle, file)?)
    }

    /// Where a bundle goes is decided by the plan, never by anything that an agent says.
    fn unpack(
        &self,
        event: &EventKind,
        bundle: Bundle,
        packed: impl Read,
    ) -> Result<(), UnpackError> {
        if let EventKind::ArtifactsCollected { agent, .. } = event {
            let scratch = self.scratch.path();
            let incoming = tempfile::tempdir_in(scratch).map_err(FileError::at(scratch))?;
            bundle::unpack_into(&bundle, packed, incoming.path())?;
            return Ok(relux_report::move_agent_files(
                incoming.path(),
                &self.run_dir,
                agent,
            )?);
        }

        let log_dir = event.test().and_then(|test| self.log_dirs.get(test));
        let folder = self.run_dir.join(log_dir.ok_or(UnpackError::UnknownTest)?);
        fs::create_dir_all(&folder).map_err(FileError::at(&folder))?;
        bundle::unpack_into(&bundle, packed, &folder)?;

        let for_agents = folder.join(log::HANDOVER);
        if relux_files::is_folder(&for_agents) {
            remove_folder(&for_agents).map_err(FileError::at(&for_agents))?;
        }
        Ok(())
    }
}
