//! Sends a run to a coordinator: its plan, its job, and those of the suite's files that are not
//! there yet.

use std::collections::HashMap;
use std::io::{self, Read, Write};
use std::path::PathBuf;
use std::sync::Arc;

use relux_files::{BlobSource, FileError, Tree, TreeFile, open_regular, serve_tree};
use relux_model::{Digest, RelPath};
use relux_wire::messages::Job;
use relux_wire::net::{BlockingReceiver, BlockingSender};
use relux_wire::request::{Answer, Request};
use relux_wire::workspace::WorkspaceSpec;
use tokio::sync::mpsc;
use tokio::task::spawn_blocking;

use super::{Connection, RemoteError};
use crate::shipping::SuiteUpload;
use crate::submission::{Shipping, Submission, Update};

/// Progress is reported after each piece of this size.
const PROGRESS_STEP: u64 = 1 << 20;

/// How many of the files that are sent are named in the progress.
const EXAMPLES: usize = 3;

/// A run that is ready to be sent, as often as it takes.
pub(super) struct Upload {
    root: PathBuf,
    tree: Tree,
    /// The encoded tree, which travels by digest like the files in it.
    listing: Vec<u8>,
    listing_digest: Digest,
    request: Request,
}

impl Upload {
    /// Takes the snapshot of the suite's folder, and tells the user what there is to say of it.
    pub async fn new(
        suite: SuiteUpload,
        submission: &Submission,
        updates: &mpsc::Sender<Update>,
    ) -> Result<Self, RemoteError> {
        let updates = updates.downgrade();
        let capture = move || {
            let inventory = suite.take_inventory()?;
            for text in inventory.advice() {
                if let Some(updates) = updates.upgrade() {
                    // Nobody listens after an interrupt.
                    let _ = updates.blocking_send(Update::Advice(text));
                }
            }
            let tree = inventory.capture()?;
            let variables = inventory.variables.clone();
            Ok((suite, tree, variables))
        };
        let (suite, tree, variables) = spawn_blocking(capture)
            .await?
            .map_err(RemoteError::Snapshot)?;
        let top = suite.top().to_owned();
        let mut run_dir = PathBuf::new();
        run_dir.extend(&suite.workspace.suite_folder);
        run_dir.push(&submission.run_dir_on_agents);

        let listing = tree.encode()?;
        let listing_digest = Digest::of(&listing);

        let job = Job {
            run_id: submission.run_id.clone(),
            tree: listing_digest,
            run_dir: RelPath::new(run_dir)?,
            cwd: suite.cwd,
            caller_root: top.to_string_lossy().into_owned(),
            isolation: submission.spec.plan.isolation,
            env: variables.plain,
            workspace: WorkspaceSpec {
                path_variables: variables.paths,
                ..suite.workspace
            },
            request: suite.load_spec,
            trace: submission.trace.clone(),
            debug_options: submission.debug_options,
        };
        let request = Request::Submit {
            spec: Box::new(submission.spec.clone()),
            job: Box::new(job),
            is_detached: submission.is_detached,
        };
        Ok(Self {
            root: top,
            tree,
            listing,
            listing_digest,
            request,
        })
    }

    /// Returns once the coordinator has stored the run. The sender of `updates` is weak, so that an
    /// abandoned upload does not keep the run waiting.
    pub async fn send(
        self: &Arc<Self>,
        connection: &Connection,
        updates: mpsc::WeakSender<Update>,
    ) -> Result<(), RemoteError> {
        let (is_wanted, stream): (bool, _) = connection.begin(&self.request).await?;
        if !is_wanted {
            return Ok(());
        }
        let upload = self.clone();
        stream
            .blocking(move |from, to| upload.send_files(from, to, updates))
            .await
    }

    fn send_files(
        &self,
        from: &mut BlockingReceiver,
        to: &mut BlockingSender,
        updates: mpsc::WeakSender<Update>,
    ) -> Result<(), RemoteError> {
        let files = self.tree.regular_files();
        let mut source = FolderSource {
            upload: self,
            files: files.map(|file| (file.digest, file)).collect(),
            progress: Progress {
                shipping: Shipping {
                    files_in_suite: self.tree.regular_files().count(),
                    ..Shipping::default()
                },
                updates,
            },
        };
        serve_tree(from, to, &mut source)?;
        source.progress.shipping.is_done = true;
        source.progress.report();

        from.expect::<Answer<()>>()?.map_err(RemoteError::Refused)
    }
}

/// Serves a tree's blobs straight from the suite's folder.
struct FolderSource<'a> {
    upload: &'a Upload,
    files: HashMap<Digest, TreeFile<'a>>,
    progress: Progress,
}

/// Why a [`FolderSource`] cannot give a blob.
#[derive(Debug, thiserror::Error)]
enum SourceError {
    #[error("the coordinator asked for a file that is not in it")]
    NotInTree,
    #[error(
        "{} changed while it was being sent. Run again, or leave it out with `[fleet] exclude`",
        .0.display()
    )]
    Changed(PathBuf),
}

/// For [`BlobSource`], which fails as `Read` and `Write` do.
impl From<SourceError> for io::Error {
    fn from(error: SourceError) -> Self {
        Self::other(error)
    }
}

impl BlobSource for FolderSource<'_> {
    fn size(&mut self, digest: &Digest) -> io::Result<u64> {
        if *digest == self.upload.listing_digest {
            return Ok(self.upload.listing.len() as u64);
        }
        let file = self.files.get(digest).ok_or(SourceError::NotInTree)?;
        let shipping = &mut self.progress.shipping;
        shipping.files_wanted += 1;
        shipping.bytes_wanted += file.size;
        if shipping.examples.len() < EXAMPLES {
            shipping.examples.push(file.path.to_string());
        }
        Ok(file.size)
    }

    fn copy(&mut self, digest: &Digest, to: &mut dyn Write) -> io::Result<()> {
        if *digest == self.upload.listing_digest {
            return to.write_all(&self.upload.listing);
        }
        let file = self.files.get(digest).ok_or(SourceError::NotInTree)?;
        let path = self.upload.root.join(file.path);
        let content = open_regular(&path).map_err(FileError::at(&path))?;
        let counted = CountingWriter {
            to,
            progress: &mut self.progress,
        };
        let (sent, _length) = Digest::copy(content.take(file.size), counted)?;
        if sent != *digest {
            return Err(SourceError::Changed(path).into());
        }
        Ok(())
    }
}

/// How far the upload has got, and who is told.
struct Progress {
    shipping: Shipping,
    updates: mpsc::WeakSender<Update>,
}

impl Progress {
    fn add_bytes(&mut self, count: u64) {
        let steps_before = self.shipping.bytes_sent / PROGRESS_STEP;
        self.shipping.bytes_sent += count;
        if self.shipping.bytes_sent / PROGRESS_STEP > steps_before {
            self.report();
        }
    }

    fn report(&self) {
        if let Some(updates) = self.updates.upgrade() {
            // Nobody listens after an interrupt.
            let _ = updates.blocking_send(Update::Shipping(self.shipping.clone()));
        }
    }
}

/// A writer that adds what goes through it to the progress.
struct CountingWriter<'a> {
    to: &'a mut dyn Write,
    progress: &'a mut Progress,
}

impl Write for CountingWriter<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let written = self.to.write(bytes)?;
        self.progress.add_bytes(written as u64);
        Ok(written)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.to.flush()
    }
}
