//! Takes in a run's events, and unpacks the files that come with them into the run directory.

use std::fs;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow};
use relux_files::frame;
use relux_files::{BlobStore, at_path};
use relux_model::event::{Event, EventKind};
use relux_model::plan::Plan;
use relux_model::{Bundle, RelPath};
use relux_wire::net::{BlockingReceiver, BlockingSender};
use relux_wire::request::{Answer, Request};
use tokio::sync::mpsc;

use crate::submission::Update;

/// It outlasts a link, and knows where to go on.
pub(super) struct Download {
    run_id: String,
    run_dir: PathBuf,
    log_dirs: Vec<RelPath>,
    /// The number of the next event, and the large bundle that it comes with if that has begun to arrive.
    pub next: u64,
    begun: Option<Bundle>,
    store: BlobStore,
    scratch: tempfile::TempDir,
}

impl Download {
    pub fn new(run_id: String, run_dir: PathBuf, plan: &Plan) -> io::Result<Self> {
        let scratch = tempfile::Builder::new()
            .prefix(".incoming-")
            .tempdir_in(&run_dir)?;
        let log_dirs = plan.tests.iter().map(|test| test.log_dir.clone()).collect();
        Ok(Self {
            run_id,
            run_dir,
            log_dirs,
            next: 0,
            begun: None,
            store: BlobStore::open(scratch.path())?,
            scratch,
        })
    }

    fn offset(&self) -> u64 {
        self.begun
            .map_or(0, |bundle| self.store.begun(&bundle.digest))
    }

    pub fn request(&self) -> Request {
        Request::Watch {
            run: self.run_id.clone(),
            from: self.next,
            offset: self.offset(),
        }
    }

    /// Returns after the run's last event.
    pub fn receive(
        &mut self,
        mut from: BlockingReceiver,
        mut to: BlockingSender,
        updates: &mpsc::Sender<Update>,
    ) -> Result<()> {
        loop {
            let event: Event = from.receive()?;
            if let Some(&bundle) = event.kind.bundle() {
                match frame::read::<Answer<()>>(&mut from)? {
                    Ok(()) => self.take_files(&event.kind, bundle, &mut from)?,
                    Err(why) => updates.blocking_send(Update::Note(format!(
                        "some logs or artifacts are missing: {why}"
                    )))?,
                }
                self.begun = None;
            }
            let is_last = matches!(event.kind, EventKind::RunFinished { .. });
            self.next += u64::from(!event.kind.is_fleeting());
            updates.blocking_send(Update::Event(event))?;
            if is_last {
                // This only lets the coordinator drop the run sooner. It ends the stream once it has heard.
                let _ = frame::write(&mut to, &()).and_then(|()| from.read(&mut [0]));
                return Ok(());
            }
        }
    }

    /// Nothing is unpacked until all of it is here, so a broken link leaves no half of a folder.
    fn take_files(
        &mut self,
        event: &EventKind,
        bundle: Bundle,
        from: &mut BlockingReceiver,
    ) -> Result<()> {
        let packed: Box<dyn Read> = if relux_files::bundle::is_large(&bundle) {
            let offset = self.offset();
            self.begun = Some(bundle);
            self.store
                .insert(&bundle.digest, bundle.size, offset, from)?;
            Box::new(self.store.take(&bundle.digest)?)
        } else {
            let mut bytes = vec![0; bundle.size as usize];
            from.read_exact(&mut bytes)?;
            Box::new(io::Cursor::new(bytes))
        };
        self.unpack(event, bundle, packed)
            .map_err(|error| anyhow!("cannot unpack the results: {error}"))
    }

    /// Where a bundle goes is decided by the plan, never by anything that an agent says.
    fn unpack(&self, event: &EventKind, bundle: Bundle, packed: impl Read) -> io::Result<()> {
        if let EventKind::ArtifactsCollected { agent, .. } = event {
            let incoming = tempfile::tempdir_in(self.scratch.path())?;
            relux_files::bundle::unpack(&bundle, packed, incoming.path())?;
            return relux_report::join_agent_files(incoming.path(), &self.run_dir, agent);
        }
        let log_dir = event
            .test()
            .and_then(|test| self.log_dirs.get(test))
            .map(AsRef::<Path>::as_ref);
        let folder = self.run_dir.join(
            log_dir
                .ok_or_else(|| io::Error::other("they are for a test that is not in the plan"))?,
        );
        fs::create_dir_all(&folder).map_err(at_path(&folder))?;
        relux_files::bundle::unpack(&bundle, packed, &folder)
    }
}
