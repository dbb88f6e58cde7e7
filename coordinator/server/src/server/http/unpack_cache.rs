//! Unpacks bundles for the dashboard, and keeps the last few, since a page leads to its neighbours.

use std::collections::VecDeque;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use relux_files::bundle::unpack_within;
use relux_files::{BlobStore, BundleError, FileError};
use relux_model::{Bundle, log};
use relux_report::move_agent_files;
use tempfile::TempDir;

use super::replay::AgentShare;
use crate::util::lock;

/// How many sets of files are kept unpacked.
const KEPT_SETS: usize = 4;

/// The most bytes that one bundle may unpack to here.
const MAX_UNPACKED: u64 = 1 << 30;

/// The bundles that make up one folder of a run directory.
#[derive(PartialEq)]
pub(super) enum FileSet {
    /// One test's log folder.
    Test(Bundle),
    /// The run's own files, joined from each agent's share.
    Run(Vec<AgentShare>),
}

/// Why a [`FileSet`] could not be unpacked.
#[derive(Debug, thiserror::Error)]
pub(super) enum UnpackError {
    #[error(transparent)]
    Bundle(#[from] BundleError),

    #[error(transparent)]
    File(#[from] FileError),
}

/// The sets of files that are unpacked.
pub(super) struct UnpackCache {
    scratch: PathBuf,
    /// Newest first. A folder is removed once it has left here and no request is using it.
    kept: Mutex<VecDeque<(FileSet, Arc<TempDir>)>>,
}

impl UnpackCache {
    pub fn new(scratch: PathBuf) -> Self {
        Self {
            scratch,
            kept: Mutex::default(),
        }
    }

    /// A folder with these files in it. It blocks.
    pub fn get(&self, files: FileSet, store: &BlobStore) -> Result<Arc<TempDir>, UnpackError> {
        let mut kept = lock(&self.kept);
        if let Some((_, folder)) = kept.iter().find(|(known, _)| *known == files) {
            return Ok(folder.clone());
        }

        let folder = Arc::new(self.new_folder()?);
        match &files {
            FileSet::Test(bundle) => unpack(bundle, store, folder.path())?,
            FileSet::Run(shares) => self.join_shares(shares, store, folder.path())?,
        }
        kept.truncate(KEPT_SETS - 1);
        kept.push_front((files, folder.clone()));
        Ok(folder)
    }

    fn new_folder(&self) -> Result<TempDir, FileError> {
        tempfile::tempdir_in(&self.scratch).map_err(FileError::at(&self.scratch))
    }

    fn join_shares(
        &self,
        shares: &[AgentShare],
        store: &BlobStore,
        into: &Path,
    ) -> Result<(), UnpackError> {
        // A run's page links to this folder even if no agent sent anything.
        let artifacts = into.join(log::ARTIFACTS);
        fs::create_dir(&artifacts).map_err(FileError::at(&artifacts))?;

        for share in shares {
            let unpacked = self.new_folder()?;
            unpack(&share.bundle, store, unpacked.path())?;
            move_agent_files(unpacked.path(), into, &share.agent)?;
        }
        Ok(())
    }
}

fn unpack(bundle: &Bundle, store: &BlobStore, into: &Path) -> Result<(), UnpackError> {
    let packed = store.open_unchecked(&bundle.digest)?;
    Ok(unpack_within(bundle, MAX_UNPACKED, packed, into)?)
}
