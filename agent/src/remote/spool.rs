//! Results that the coordinator has not acknowledged. For each lease there is a bundle, and a file
//! that describes it: one frame of the wire protocol, which begins with the number of its version.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use relux_files::FileError;
use relux_files::frame::HEADER;
use relux_model::Bundle;
use relux_model::agent::{Assignment, FromAgent};
use relux_model::ids::Lease;
use relux_wire::{CodecError, Version};

/// The largest bundle that is kept in memory.
const MAX_IN_MEMORY: usize = 64 << 10;

const BUNDLE_EXTENSION: &str = "bundle";
const RESULT_EXTENSION: &str = "result";

/// The content of a result file, after the number of its version.
type StoredResult = (u32, Assignment, FromAgent, Bundle);

/// The folder of results that are still to be acknowledged.
pub(super) struct Spool {
    folder: PathBuf,
}

/// A result, and the description of its files.
#[derive(Debug, Clone, PartialEq)]
pub(super) struct Spooled {
    pub assignment: Assignment,
    pub message: FromAgent,
    pub bundle: Bundle,
}

/// Why a result cannot be put into the spool, or taken from it.
#[derive(Debug, thiserror::Error)]
pub(super) enum SpoolError {
    #[error(transparent)]
    File(#[from] FileError),
    #[error(transparent)]
    Encode(#[from] CodecError),
}

/// A writer that keeps a small bundle in memory, and puts any other into the spool.
pub(super) struct BundleWriter {
    path: PathBuf,
    bytes: Vec<u8>,
    file: Option<File>,
}

impl BundleWriter {
    /// The bundle's bytes, unless they went into the spool.
    pub fn into_small(self) -> Option<Vec<u8>> {
        self.file.is_none().then_some(self.bytes)
    }
}

impl Write for BundleWriter {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.file.is_none() && self.bytes.len() + bytes.len() > MAX_IN_MEMORY {
            let mut file = File::create(&self.path).map_err(FileError::at(&self.path))?;
            file.write_all(&self.bytes)?;
            self.file = Some(file);
        }
        match &mut self.file {
            Some(file) => file.write(bytes),
            None => self.bytes.write(bytes),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Spool {
    pub fn new(folder: PathBuf) -> Self {
        Self { folder }
    }

    fn path(&self, Lease(lease): Lease, extension: &str) -> PathBuf {
        self.folder.join(format!("{lease}.{extension}"))
    }

    pub fn bundle_writer(&self, lease: Lease) -> BundleWriter {
        BundleWriter {
            path: self.path(lease, BUNDLE_EXTENSION),
            bytes: Vec::new(),
            file: None,
        }
    }

    /// A file without a name, for a bundle that need not outlast the process.
    pub fn scratch_file(&self) -> Result<File, SpoolError> {
        Ok(tempfile::tempfile_in(&self.folder).map_err(FileError::at(&self.folder))?)
    }

    /// Stores a result. `in_memory` has the bundle's bytes, unless they are in the spool already.
    pub fn save(&self, spooled: &Spooled, in_memory: Option<&[u8]>) -> Result<(), SpoolError> {
        let lease = spooled.assignment.lease;
        if let Some(bytes) = in_memory {
            let path = self.path(lease, BUNDLE_EXTENSION);
            fs::write(&path, bytes).map_err(FileError::at(&path))?;
        }

        // This comes last, so that a result which can be read has its whole bundle.
        let path = self.path(lease, RESULT_EXTENSION);
        fs::write(&path, encode(spooled, Version::NEWEST)?).map_err(FileError::at(&path))?;
        Ok(())
    }

    pub fn open_bundle(&self, lease: Lease) -> Result<File, SpoolError> {
        let path = self.path(lease, BUNDLE_EXTENSION);
        Ok(File::open(&path).map_err(FileError::at(&path))?)
    }

    pub fn remove(&self, lease: Lease) {
        for extension in [RESULT_EXTENSION, BUNDLE_EXTENSION] {
            let path = self.path(lease, extension);
            // Most results never get into the spool.
            if let Err(error) = fs::remove_file(&path)
                && error.kind() != io::ErrorKind::NotFound
            {
                tracing::warn!(path = %path.display(), %error, "cannot remove a spooled result");
            }
        }
    }

    /// The results that an earlier process left whole. The rest is removed, and those tests run
    /// again.
    pub fn recover(&self) -> Result<Vec<Spooled>, FileError> {
        let mut paths = Vec::new();
        for entry in fs::read_dir(&self.folder).map_err(FileError::at(&self.folder))? {
            paths.push(entry.map_err(FileError::at(&self.folder))?.path());
        }

        let results: Vec<Spooled> = paths
            .iter()
            .filter(|path| path.extension() == Some(RESULT_EXTENSION.as_ref()))
            .filter_map(|path| read(path))
            .collect();
        let kept: Vec<PathBuf> = results
            .iter()
            .map(|result| self.path(result.assignment.lease, RESULT_EXTENSION))
            .collect();
        for path in &paths {
            if !kept.contains(&path.with_extension(RESULT_EXTENSION)) {
                fs::remove_file(path).map_err(FileError::at(path))?;
            }
        }
        Ok(results)
    }
}

fn encode(spooled: &Spooled, version: Version) -> Result<Vec<u8>, CodecError> {
    let Spooled {
        assignment,
        message,
        bundle,
    } = spooled.clone();
    version.encode::<StoredResult>(&(version.number(), assignment, message, bundle))
}

fn read(path: &Path) -> Option<Spooled> {
    let spooled = fs::read(path).ok().and_then(|frame| decode(&frame));
    if spooled.is_none() {
        tracing::warn!(path = %path.display(), "cannot read a spooled result; its test runs again");
    }
    spooled
}

/// `None` if the frame is cut short, or is of a version that this build does not know.
fn decode(frame: &[u8]) -> Option<Spooled> {
    let body = frame.get(HEADER..)?;
    // A number below 128 is one byte in every version.
    let version = Version::from_number(u32::from(*body.first()?))?;
    let (_, assignment, message, bundle): StoredResult = version.decode(body).ok()?;
    Some(Spooled {
        assignment,
        message,
        bundle,
    })
}

#[cfg(test)]
mod tests {
    use std::io::Read;

    use relux_model::Digest;
    use relux_model::agent::AttemptEnd;
    use relux_model::ids::RunKey;
    use relux_model::verdict::Verdict;

    use super::*;

    fn result(lease: u64) -> Spooled {
        let run = RunKey(1);
        let lease = Lease(lease);
        let end = AttemptEnd::Finished(Box::new(Verdict::Pass.into()));
        Spooled {
            assignment: Assignment {
                run,
                lease,
                test: 3,
                slot: 0,
                is_limited: false,
            },
            message: FromAgent::Ended { run, lease, end },
            bundle: Bundle {
                digest: Digest::of(b"logs"),
                size: 4,
            },
        }
    }

    fn files_in(spool: &Spool) -> Vec<String> {
        let entries = fs::read_dir(&spool.folder).unwrap();
        let mut names: Vec<String> = entries
            .map(|entry| entry.unwrap().file_name().into_string().unwrap())
            .collect();
        names.sort();
        names
    }

    #[test]
    fn a_saved_result_is_recovered_until_it_is_removed() {
        let folder = tempfile::tempdir().unwrap();
        let spool = Spool::new(folder.path().to_owned());
        spool.save(&result(5), Some(b"logs")).unwrap();
        assert_eq!(spool.recover().unwrap(), [result(5)]);
        assert_eq!(
            io::read_to_string(spool.open_bundle(Lease(5)).unwrap()).unwrap(),
            "logs"
        );

        spool.remove(Lease(5));
        assert_eq!(files_in(&spool), [""; 0]);
    }

    #[test]
    fn a_result_of_the_first_release_is_recovered() {
        let folder = tempfile::tempdir().unwrap();
        let spool = Spool::new(folder.path().to_owned());
        let frame = encode(&result(5), Version::V1).unwrap();
        fs::write(folder.path().join("5.result"), frame).unwrap();
        assert_eq!(spool.recover().unwrap(), [result(5)]);
    }

    #[test]
    fn what_a_crash_left_unfinished_is_removed() {
        let folder = tempfile::tempdir().unwrap();
        let spool = Spool::new(folder.path().to_owned());
        spool.save(&result(5), Some(b"logs")).unwrap();
        let frame = encode(&result(6), Version::NEWEST).unwrap();
        fs::write(folder.path().join("6.result"), &frame[..frame.len() - 1]).unwrap();
        fs::write(folder.path().join("6.bundle"), "logs").unwrap();
        fs::write(folder.path().join("7.bundle"), "logs").unwrap();

        assert_eq!(spool.recover().unwrap(), [result(5)]);
        assert_eq!(files_in(&spool), ["5.bundle", "5.result"]);
    }

    #[test]
    fn only_a_large_bundle_goes_to_disk() {
        let folder = tempfile::tempdir().unwrap();
        let spool = Spool::new(folder.path().to_owned());
        let mut small = spool.bundle_writer(Lease(1));
        small.write_all(&[1; MAX_IN_MEMORY]).unwrap();
        assert_eq!(small.into_small(), Some(vec![1; MAX_IN_MEMORY]));

        let mut large = spool.bundle_writer(Lease(2));
        large.write_all(&[1; MAX_IN_MEMORY]).unwrap();
        large.write_all(&[2]).unwrap();
        assert_eq!(large.into_small(), None);
        assert_eq!(files_in(&spool), ["2.bundle"]);

        let mut stored = Vec::new();
        spool
            .open_bundle(Lease(2))
            .unwrap()
            .read_to_end(&mut stored)
            .unwrap();
        assert_eq!(stored[MAX_IN_MEMORY - 1..], [1, 2]);
    }
}
