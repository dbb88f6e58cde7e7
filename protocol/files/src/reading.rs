//! Opens files without hanging on a named pipe, or reading a device for ever.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::FileTypeExt;
use std::path::Path;

use rustix::fs::{Mode, OFlags};

/// Why something cannot be read as a file.
#[derive(Debug, thiserror::Error)]
enum NotAFile {
    #[error("it is {0}, not a regular file; put a file in its place, or remove it")]
    Irregular(&'static str),
    #[error("it is a pipe that nothing writes to")]
    IdlePipe,
}

impl From<NotAFile> for io::Error {
    fn from(error: NotAFile) -> Self {
        Self::new(io::ErrorKind::InvalidInput, error)
    }
}

fn open_without_waiting(path: &Path) -> io::Result<File> {
    let flags = OFlags::RDONLY | OFlags::NONBLOCK | OFlags::NOCTTY | OFlags::CLOEXEC;
    Ok(rustix::fs::open(path, flags, Mode::empty())?.into())
}

/// Fails if `path` leads to a named pipe, a socket or a device. Anything else, and nothing, pass.
pub fn refuse_special(path: &Path) -> io::Result<()> {
    match path.metadata() {
        Ok(found) => refuse_kind(found.file_type()),
        Err(_) => Ok(()),
    }
}

fn refuse_kind(kind: std::fs::FileType) -> io::Result<()> {
    let what = if kind.is_fifo() {
        "a named pipe"
    } else if kind.is_socket() {
        "a socket"
    } else if kind.is_char_device() || kind.is_block_device() {
        "a device"
    } else {
        return Ok(());
    };
    Err(NotAFile::Irregular(what).into())
}

/// Does as [`File::open`], but refuses a named pipe or a device.
pub fn open_regular(path: impl AsRef<Path>) -> io::Result<File> {
    let file = open_without_waiting(path.as_ref())?;
    refuse_kind(file.metadata()?.file_type())?;
    Ok(file)
}

/// Does as [`std::fs::read`], but refuses a named pipe or a device.
pub fn read_regular(path: impl AsRef<Path>) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    open_regular(path)?.read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// Does as [`std::fs::read_to_string`], but refuses a named pipe or a device.
pub fn read_regular_text(path: impl AsRef<Path>) -> io::Result<String> {
    io::read_to_string(open_regular(path)?)
}

/// Opens a file that the user has named on the command line. It may be `/dev/stdin` or `<(…)`, so
/// a pipe is refused only if nothing writes to it.
pub fn open_argument(path: &Path) -> io::Result<impl Read + use<>> {
    let mut file = open_without_waiting(path)?;
    let mut start = Vec::new();
    if file.metadata()?.file_type().is_fifo() {
        let mut byte = [0];
        match file.read(&mut byte) {
            Ok(0) => return Err(NotAFile::IdlePipe.into()),
            Ok(_) => start.extend(byte),
            // It has a writer, which has yet to write.
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
            Err(error) => return Err(error),
        }
    }

    rustix::fs::fcntl_setfl(&file, OFlags::empty())?;
    Ok(io::Cursor::new(start).chain(file))
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::os::fd::AsRawFd;
    use std::process::Command;

    use super::*;

    #[test]
    fn a_named_pipe_and_a_device_are_refused_by_kind() {
        let folder = tempfile::tempdir().unwrap();
        let pipe = folder.path().join("pipe");
        assert!(
            Command::new("mkfifo")
                .arg(&pipe)
                .status()
                .unwrap()
                .success()
        );

        let refusal = |path: &Path| read_regular(path).unwrap_err().to_string();
        assert!(refusal(&pipe).starts_with("it is a named pipe"));
        assert!(refusal(Path::new("/dev/zero")).starts_with("it is a device"));
        assert!(open_argument(&pipe).is_err());
    }

    #[test]
    fn an_argument_may_be_a_pipe_that_has_a_writer() {
        let (reader, mut writer) = io::pipe().unwrap();
        let path = format!("/dev/fd/{}", reader.as_raw_fd());
        writer.write_all(b"early ").unwrap();

        let opened = open_argument(Path::new(&path)).unwrap();
        writer.write_all(b"late").unwrap();
        drop(writer);
        assert_eq!(io::read_to_string(opened).unwrap(), "early late");
    }
}
