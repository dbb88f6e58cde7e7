//! A run directory as one `.tar.gz` file, which any system can open.

use std::fs::{self, File};
use std::io::{self, BufReader, BufWriter};
use std::path::{Path, PathBuf};

use flate2::Compression;
use flate2::bufread::GzDecoder;
use flate2::write::GzEncoder;
use relux_files::at_path;

use crate::{StoredRun, Summary};

/// Never replaces a file, and leaves none behind if it fails.
pub fn pack(run: &StoredRun, to: &Path) -> io::Result<()> {
    let file = File::create_new(to).map_err(at_path(to))?;
    let write = || {
        let mut archive =
            tar::Builder::new(GzEncoder::new(BufWriter::new(file), Compression::fast()));
        archive.follow_symlinks(false);
        let mut pending = vec![PathBuf::new()];
        while let Some(path) = pending.pop() {
            let full = run.path.join(&path);
            let kind = fs::symlink_metadata(&full)?.file_type();
            if kind.is_dir() {
                pending.extend(
                    fs::read_dir(&full)?
                        .flatten()
                        .map(|entry| path.join(entry.file_name())),
                );
            }
            // Services leave sockets among their artifacts, and tar has no way to hold one.
            if kind.is_dir() || kind.is_file() || kind.is_symlink() {
                archive
                    .append_path_with_name(&full, Path::new(&run.name).join(&path))
                    .map_err(at_path(&full))?;
            }
        }
        archive.into_inner()?.finish()?.into_inner()?.sync_all()
    };
    write().inspect_err(|_| drop(fs::remove_file(to)))
}

/// Whether the file begins as one that [`pack`] has written.
pub(crate) fn holds_run(file: &Path) -> bool {
    let first_name = || {
        let mut reader = tar::Archive::new(GzDecoder::new(BufReader::new(File::open(file).ok()?)));
        Some(
            reader
                .entries()
                .ok()?
                .next()?
                .ok()?
                .path()
                .ok()?
                .iter()
                .next()?
                .to_str()?
                .to_owned(),
        )
    };
    first_name().is_some_and(|name| StoredRun::is_run_name(&name))
}

/// Puts the run in `archive` into `out`, whole or not at all, and returns its directory.
pub fn unpack(archive: &Path, out: &Path) -> io::Result<PathBuf> {
    fs::create_dir_all(out).map_err(at_path(out))?;
    let scratch = tempfile::Builder::new()
        .prefix(".restore-")
        .tempdir_in(out)
        .map_err(at_path(out))?;
    let extract = || {
        let mut reader = tar::Archive::new(GzDecoder::new(BufReader::new(File::open(archive)?)));
        reader.unpack(scratch.path())?;
        // gzip's checksum is at its end, past where tar stops reading.
        io::copy(&mut reader.into_inner(), &mut io::sink())?;
        match &fs::read_dir(scratch.path())?.collect::<io::Result<Vec<_>>>()?[..] {
            [only]
                if only.file_type()?.is_dir()
                    && only
                        .file_name()
                        .to_str()
                        .is_some_and(StoredRun::is_run_name) =>
            {
                Summary::read(&only.path()).map(|_| only.file_name())
            }
            _ => Err(io::Error::other(
                "it does not hold exactly one run directory",
            )),
        }
    };
    let name = extract().map_err(at_path(archive))?;
    let target = out.join(&name);
    if fs::symlink_metadata(&target).is_ok() {
        return Err(io::Error::other(format!(
            "{} already exists",
            target.display()
        )));
    }
    fs::rename(scratch.path().join(name), &target)?;
    StoredRun::mend_latest(out)?;
    Ok(target)
}
