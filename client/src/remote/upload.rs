//! Sends a run to a coordinator: its plan, its job, and those of the suite's files that are not there yet.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Result, anyhow};
use relux_files::frame;
use relux_files::{Tree, at_path};
use relux_model::{Digest, RelPath};
use relux_wire::messages::Job;
use relux_wire::net::{BlockingReceiver, BlockingSender};
use relux_wire::request::{Answer, Request};
use tokio::sync::mpsc;
use tokio::task::spawn_blocking;

use super::Connection;
use crate::shipping::SuiteUpload;
use crate::submission::{Shipping, Submission, Update};

/// Progress is reported after each piece of this size.
const PROGRESS_STEP: u64 = 1 << 20;

impl SuiteUpload {
    pub(super) async fn pack(self, submission: &Submission) -> Result<Arc<Packed>> {
        let Self {
            root,
            snapshot,
            cwd,
            env,
            load_spec,
        } = self;
        let capture = move || Ok::<_, io::Error>((snapshot.capture()?, root));
        let (tree, root) = spawn_blocking(capture).await??;
        let listing = tree.encode()?;
        let job = Job {
            run_id: submission.run_id.clone(),
            tree: Digest::of(&listing),
            run_dir: RelPath::new(&submission.run_dir_on_agents)?,
            cwd,
            caller_root: root.to_string_lossy().into_owned(),
            isolation: submission.spec.plan.isolation,
            env,
            request: load_spec,
            trace: submission.trace.clone(),
            debug_options: submission.debug_options,
        };
        let (spec, is_detached) = (Box::new(submission.spec.clone()), submission.is_detached);
        Ok(Arc::new(Packed {
            root,
            tree,
            listing,
            request: Request::Submit {
                spec,
                job: Box::new(job),
                is_detached,
            },
        }))
    }
}

pub(super) struct Packed {
    root: PathBuf,
    tree: Tree,
    listing: Vec<u8>,
    request: Request,
}

impl Packed {
    /// The sender is weak so that an abandoned upload does not keep the run waiting.
    pub async fn send(
        self: &Arc<Self>,
        connection: &Connection,
        updates: mpsc::WeakSender<Update>,
    ) -> Result<()> {
        let (true, stream) = connection.begin(&self.request).await? else {
            return Ok(());
        };
        let packed = self.clone();
        let serve = move |from: &mut BlockingReceiver, to: &mut BlockingSender| {
            let Packed {
                root,
                tree,
                listing,
                ..
            } = &*packed;
            let files = tree
                .files()
                .map(|(path, digest, size)| (digest, (path, size)))
                .collect();
            let progress = Shipping {
                files_in_suite: tree.files().count(),
                ..Shipping::default()
            };
            let mut source = Upload {
                root,
                listing: (Digest::of(listing), listing),
                files,
                progress,
                updates,
            };
            relux_files::serve(from, to, &mut source)?;
            source.progress.is_done = true;
            source.report();
            frame::read::<Answer<()>>(from)
        };
        stream
            .blocking(serve)
            .await?
            .map_err(|refusal| anyhow!(refusal))
    }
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

impl relux_files::BlobSource for Upload<'_> {
    fn size(&mut self, digest: &Digest) -> io::Result<u64> {
        if *digest == self.listing.0 {
            return Ok(self.listing.1.len() as u64);
        }
        let (name, size) = self
            .file(digest)
            .map(|(path, size)| (path.to_string(), size))?;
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
        let (path, size) = self
            .file(digest)
            .map(|(path, size)| (self.root.join(path), size))?;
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
