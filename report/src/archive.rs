//! A run directory as one `.tar.gz` file, which any system can open.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, BufReader, BufWriter};
use std::path::{Path, PathBuf};

use flate2::Compression;
use flate2::bufread::GzDecoder;
use flate2::write::GzEncoder;
use relux_files::FileError;

use crate::artifacts::list_folder;
use crate::run_dir::is_run_name;
use crate::{ReportError, StoredRun, Summary};

/// Why an archive cannot be written or restored. Its text includes its cause.
#[derive(Debug, thiserror::Error)]
pub enum ArchiveError {
    /// A file cannot be read or written, or the archive is no sound `.tar.gz` file.
    #[error(transparent)]
    File(#[from] FileError),
    /// The archive holds something else than one run directory.
    #[error("{}: it does not hold exactly one run directory", .0.display())]
    NotOneRun(PathBuf),
    /// The run in the archive has no summary that can be read.
    #[error("{}: {cause}", archive.display())]
    NoSummary {
        /// The archive.
        archive: PathBuf,
        /// What is wrong with the summary.
        cause: ReportError,
    },
    /// The run's directory exists already.
    #[error("{} already exists", .0.display())]
    Exists(PathBuf),
    /// The run is restored, but the `latest` link cannot be brought up to date.
    #[error(transparent)]
    Latest(ReportError),
}

type Writer = tar::Builder<GzEncoder<BufWriter<File>>>;
type Reader = tar::Archive<GzDecoder<BufReader<File>>>;

/// Writes `run` as the archive `to`. It never replaces a file, and leaves none behind if it fails.
pub fn pack(run: &StoredRun, to: &Path) -> Result<(), ArchiveError> {
    let file = File::create_new(to).map_err(FileError::at(to))?;
    let mut writer = Writer::new(GzEncoder::new(BufWriter::new(file), Compression::fast()));
    writer.follow_symlinks(false);

    let written =
        append_run(&mut writer, run).and_then(|()| close(writer).map_err(FileError::at(to)));
    if written.is_err() {
        // The failure to write is the one to report.
        let _ = fs::remove_file(to);
    }
    Ok(written?)
}

fn append_run(writer: &mut Writer, run: &StoredRun) -> Result<(), FileError> {
    let mut pending = vec![PathBuf::new()];
    while let Some(inside) = pending.pop() {
        let path = run.path.join(&inside);
        let kind = fs::symlink_metadata(&path)
            .map_err(FileError::at(&path))?
            .file_type();
        if kind.is_dir() {
            for entry in list_folder(&path)? {
                pending.push(inside.join(entry.file_name()));
            }
        }
        // Services leave sockets among their artifacts, and tar has no way to hold one.
        if kind.is_dir() || kind.is_file() || kind.is_symlink() {
            writer
                .append_path_with_name(&path, Path::new(&run.name).join(&inside))
                .map_err(FileError::at(&path))?;
        }
    }
    Ok(())
}

fn close(writer: Writer) -> io::Result<()> {
    let buffered = writer.into_inner()?.finish()?;
    buffered.into_inner()?.sync_all()
}

fn open(archive: &Path) -> io::Result<Reader> {
    Ok(Reader::new(GzDecoder::new(BufReader::new(
        relux_files::open_regular(archive)?,
    ))))
}

/// Whether the file begins as one that [`pack`] has written.
pub(crate) fn holds_run(file: &Path) -> bool {
    first_name(file).is_some_and(|name| is_run_name(&name))
}

/// The first name in the path of an archive's first entry. It is `None` for any other file.
fn first_name(archive: &Path) -> Option<String> {
    let mut reader = open(archive).ok()?;
    let entry = reader.entries().ok()?.next()?.ok()?;
    let path = entry.path().ok()?;
    Some(path.iter().next()?.to_str()?.to_owned())
}

/// Puts the run in `archive` into `out`, whole or not at all, and returns its directory.
pub fn unpack(archive: &Path, out: &Path) -> Result<PathBuf, ArchiveError> {
    fs::create_dir_all(out).map_err(FileError::at(out))?;
    let scratch = tempfile::Builder::new()
        .prefix(".restore-")
        .tempdir_in(out)
        .map_err(FileError::at(out))?;

    extract(archive, scratch.path()).map_err(FileError::at(archive))?;
    let Some(name) = only_run_in(scratch.path())? else {
        return Err(ArchiveError::NotOneRun(archive.to_owned()));
    };
    let extracted = scratch.path().join(&name);
    if let Err(cause) = Summary::read(&extracted) {
        let archive = archive.to_owned();
        return Err(ArchiveError::NoSummary { archive, cause });
    }

    let target = out.join(&name);
    if fs::symlink_metadata(&target).is_ok() {
        return Err(ArchiveError::Exists(target));
    }
    fs::rename(extracted, &target).map_err(FileError::at(&target))?;
    StoredRun::mend_latest(out).map_err(ArchiveError::Latest)?;
    Ok(target)
}

fn extract(archive: &Path, to: &Path) -> io::Result<()> {
    let mut reader = open(archive)?;
    reader.unpack(to)?;
    // gzip's checksum is at its end, past where tar stops reading.
    io::copy(&mut reader.into_inner(), &mut io::sink())?;
    Ok(())
}

/// The name of the run directory in `folder`, if that is all that it holds.
fn only_run_in(folder: &Path) -> Result<Option<OsString>, FileError> {
    let entries = list_folder(folder)?;
    let [only] = &entries[..] else {
        return Ok(None);
    };
    let name = only.file_name();
    let is_folder = only.file_type().map_err(FileError::at(folder))?.is_dir();
    Ok((is_folder && name.to_str().is_some_and(is_run_name)).then_some(name))
}
