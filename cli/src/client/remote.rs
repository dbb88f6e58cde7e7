//! A run on a coordinator: upload the suite, submit the plan, and unpack what comes back.

use std::collections::HashMap;
use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow};
use relux_engine::Suite;
use relux_engine::manifest::Manifest;
use relux_lang::ReluxSuite;
use relux_protocol::event::{Event, EventKind};
use relux_protocol::files::{self, Digest, RelPath, Tree, at_path};
use relux_protocol::net::{self, BlockingReceiver, BlockingSender, Link, Role, Stream, Token};
use relux_protocol::plan::PlannedTest;
use relux_protocol::wire::{Errand, FromClient, Job};
use tokio::sync::mpsc;
use tokio::task::spawn_blocking;

use super::snapshot::Snapshot;
use super::{Shipping, Stopped, Submission, Update, environment, stop_requested};
use crate::console;
use crate::selection::Workplace;

/// Progress is reported after each piece of this size.
const PROGRESS_STEP: u64 = 1 << 20;

/// What goes to the fleet beside the plan.
pub(super) struct Parcel {
    root: PathBuf,
    snapshot: Snapshot,
    cwd: Option<RelPath>,
    env: Vec<(OsString, OsString)>,
    request: Vec<u8>,
}

impl Parcel {
    pub fn new(
        workplace: &Workplace,
        manifest: &Manifest,
        suite: &ReluxSuite,
        given: Vec<(OsString, OsString)>,
    ) -> Result<Self> {
        let root = workplace.project.root.clone();
        let inside = workplace.cwd.strip_prefix(&root);
        if inside.is_err() {
            console::warning(
                "the current folder is outside the suite and is not sent, so shells start in the suite's root",
            );
        }
        let env = environment::to_forward(suite.env_names(), &manifest.fleet.env, given);
        for name in environment::left_behind(suite.shell_names(), &env) {
            console::warning(&format!(
                "a command uses ${name}, and your value of it stays here; `--env {name}` or `[fleet] env` sends it"
            ));
        }
        Ok(Self {
            snapshot: Snapshot::new(&root, &manifest.fleet, suite.files_read())?,
            cwd: inside.ok().and_then(|path| RelPath::new(path).ok()),
            env,
            request: suite.shipment()?,
            root,
        })
    }
}

pub struct Remote {
    address: String,
    link: Link,
    control: Stream,
    parcel: Parcel,
}

impl Remote {
    pub(super) async fn connect(address: String, token: &Token, parcel: Parcel) -> Result<Self> {
        let (link, control) = net::connect(&address, token, Role::Client).await?;
        Ok(Self { address, link, control, parcel })
    }

    pub(super) async fn execute(
        self,
        submission: Submission,
        updates: &mpsc::Sender<Update>,
        stopped: Stopped,
    ) -> Result<()> {
        let link = self.link.clone();
        let ending = self.converse(submission, updates, stopped).await;
        link.close("").await;
        ending
    }

    async fn converse(
        self,
        submission: Submission,
        updates: &mpsc::Sender<Update>,
        mut stopped: Stopped,
    ) -> Result<()> {
        let Self { address, link, control: Stream { mut sender, receiver }, parcel } = self;
        let Parcel { root, snapshot, cwd, env, request } = parcel;
        let Submission { plan, suite, run_id, run_dir } = submission;
        let tree = tokio::select! {
            tree = upload(&link, root.clone(), snapshot, updates.downgrade()) => tree.context("cannot send the suite")?,
            _ = stop_requested(&mut stopped) => return Ok(()),
        };
        let caller_root = root.to_string_lossy().into_owned();
        let job = Job {
            run_id,
            tree,
            run_dir: RelPath::new(run_dir.strip_prefix(&root)?)?,
            cwd,
            caller_root,
            isolation: plan.isolation,
            env,
            request,
        };
        let lost = move |error: io::Error| anyhow!("lost the coordinator at {address}: {error}");
        sender.send(&FromClient::Submit { plan, job: Box::new(job) }).await.map_err(&lost)?;

        let (mut receiver, updates) = (receiver.into_blocking(), updates.clone());
        let collect = spawn_blocking(move || {
            loop {
                let event: Event = receiver.receive().map_err(&lost)?;
                let is_last = matches!(event.kind, EventKind::RunFinished { .. });
                store_files(&event.kind, &mut receiver, suite.tests(), &run_dir)
                    .context("cannot collect the results")?;
                updates.blocking_send(Update::Event(event))?;
                if is_last {
                    return Ok(());
                }
            }
        });
        let pass_stop_on = async {
            // If this cannot be sent, the link is lost, and the collector says so.
            let _ = sender.send(&FromClient::Stop(stop_requested(&mut stopped).await)).await;
            std::future::pending().await
        };
        tokio::select! {
            ending = collect => ending?,
            never = pass_stop_on => never,
        }
    }
}

/// Where a bundle goes is decided by our own plan, never by anything that the fleet says.
fn store_files(
    event: &EventKind,
    from: &mut BlockingReceiver,
    tests: &[PlannedTest],
    run_dir: &Path,
) -> io::Result<()> {
    let Some(bundle) = event.bundle() else { return Ok(()) };
    if let EventKind::ArtifactsCollected { agent, .. } = event {
        let incoming = tempfile::Builder::new().prefix(".incoming-").tempdir_in(run_dir)?;
        bundle.unpack(from, incoming.path())?;
        return relux_report::join_agent_files(incoming.path(), run_dir, agent);
    }
    let test = event.test().and_then(|test| tests.get(test));
    let folder =
        run_dir.join(&test.ok_or_else(|| io::Error::other("they are for a test that is not in the plan"))?.log_dir);
    fs::create_dir_all(&folder).map_err(at_path(&folder))?;
    bundle.unpack(from, &folder)
}

/// Returns the digest of the tree. The sender is weak so that an abandoned upload does not keep the run waiting.
async fn upload(link: &Link, root: PathBuf, snapshot: Snapshot, updates: mpsc::WeakSender<Update>) -> Result<Digest> {
    let (tree, root) =
        spawn_blocking(move || Ok::<_, io::Error>((Tree::capture(&root, snapshot.list()?)?, root))).await??;
    let listing = tree.encode()?;
    let digest = Digest::of(&listing);
    let mut stream = link.open().await?;
    stream.sender.send(&Errand::Upload { tree: digest }).await?;
    let serve = move |from: &mut BlockingReceiver, to: &mut BlockingSender| {
        let files = tree.files().map(|(path, digest, size)| (digest, (path, size))).collect();
        let progress = Shipping { files_in_suite: tree.files().count(), ..Shipping::default() };
        let mut source = Upload { root: &root, listing: (digest, &listing), files, progress, updates };
        files::serve(from, to, &mut source)?;
        source.progress.is_done = true;
        source.report();
        Ok(digest)
    };
    Ok(stream.blocking(serve).await?)
}

/// Serves a tree's blobs straight from the suite's folder.
struct Upload<'a> {
    root: &'a Path,
    listing: (Digest, &'a [u8]),
    files: HashMap<Digest, (&'a RelPath, u64)>,
    progress: Shipping,
    updates: mpsc::WeakSender<Update>,
}

impl Upload<'_> {
    fn file(&self, digest: &Digest) -> io::Result<(&RelPath, u64)> {
        self.files
            .get(digest)
            .copied()
            .ok_or_else(|| io::Error::other("the coordinator asked for a file that is not in it"))
    }

    fn report(&self) {
        if let Some(updates) = self.updates.upgrade() {
            let _ = updates.blocking_send(Update::Shipping(self.progress.clone()));
        }
    }
}

impl files::BlobSource for Upload<'_> {
    fn size(&mut self, digest: &Digest) -> io::Result<u64> {
        if *digest == self.listing.0 {
            return Ok(self.listing.1.len() as u64);
        }
        let (name, size) = self.file(digest).map(|(path, size)| (path.to_string(), size))?;
        self.progress.files_wanted += 1;
        self.progress.bytes_wanted += size;
        if self.progress.examples.len() < 3 {
            self.progress.examples.push(name);
        }
        Ok(size)
    }

    fn copy(&mut self, digest: &Digest, to: &mut dyn Write) -> io::Result<()> {
        if *digest == self.listing.0 {
            return to.write_all(self.listing.1);
        }
        let (path, size) = self.file(digest).map(|(path, size)| (self.root.join(path), size))?;
        let file = File::open(&path).map_err(at_path(&path))?;
        if Digest::copy(file.take(size), Counted { to, upload: self })?.0 != *digest {
            return Err(io::Error::other(format!(
                "{} changed while it was being sent. Run again, or leave it out with `[fleet] exclude`",
                path.display()
            )));
        }
        Ok(())
    }
}

struct Counted<'a, 'b> {
    to: &'a mut dyn Write,
    upload: &'a mut Upload<'b>,
}

impl Write for Counted<'_, '_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let (written, before) = (self.to.write(bytes)?, self.upload.progress.bytes_sent);
        self.upload.progress.bytes_sent += written as u64;
        if self.upload.progress.bytes_sent / PROGRESS_STEP > before / PROGRESS_STEP {
            self.upload.report();
        }
        Ok(written)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.to.flush()
    }
}
