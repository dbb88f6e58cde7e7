//! The mounts that give a sandbox its own view of the host's files.

use std::ffi::CString;
use std::fs::{self, File, Permissions};
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use rustix::fs::{Mode, OFlags, XattrFlags};
use rustix::mount::{MountFlags, MountPropagationFlags, mount, mount_bind_recursive, mount_change};

use crate::messages::Layout;

/// A handle that goes on naming a file after something has been mounted over its path.
pub(super) struct PathHandle(OwnedFd);

impl PathHandle {
    pub fn open(path: &Path) -> io::Result<Self> {
        let flags = OFlags::PATH | OFlags::CLOEXEC;
        Ok(Self(rustix::fs::open(path, flags, Mode::empty())?))
    }

    pub fn path(&self) -> PathBuf {
        format!("/proc/self/fd/{}", self.0.as_raw_fd()).into()
    }

    /// Mounts the file or folder at `target`, which is made if it is missing.
    pub fn bind_to(&self, target: &Path) -> io::Result<()> {
        if self.path().is_dir() {
            fs::create_dir_all(target)?;
        } else if !target.exists() {
            if let Some(parent) = target.parent() {
                fs::create_dir_all(parent)?;
            }
            File::create(target)?;
        }
        Ok(mount_bind_recursive(self.path(), target)?)
    }
}

/// Keeps mounts from passing between this namespace and the host's.
pub(super) fn make_private() -> io::Result<()> {
    let flags = MountPropagationFlags::PRIVATE | MountPropagationFlags::REC;
    Ok(mount_change("/", flags)?)
}

/// Mounts a `/proc` that shows only the sandbox's processes.
pub(super) fn mount_proc() -> io::Result<()> {
    let flags = MountFlags::NOSUID | MountFlags::NODEV | MountFlags::NOEXEC;
    Ok(mount("proc", "/proc", "proc", flags, None)?)
}

/// Mounts an overlay of `lower` at `view` in the scratch folder. Its changes are on disk if that
/// file system will hold them, and in memory if not.
pub(super) fn make_overlay(lower: &Path, scratch: &Path) -> io::Result<()> {
    let lower = PathHandle::open(lower)?;
    if mount_overlay(&lower, scratch).is_ok() {
        return Ok(());
    }
    mount("tmpfs", scratch, "tmpfs", MountFlags::empty(), None)?;
    mount_overlay(&lower, scratch)
}

fn mount_overlay(lower: &PathHandle, scratch: &Path) -> io::Result<()> {
    std::env::set_current_dir(scratch)?;
    for folder in ["upper", "work", "view", "tmp"] {
        fs::create_dir(folder)?;
    }

    // Without these attributes the mount succeeds, and removing one of the suite's folders then
    // fails.
    rustix::fs::setxattr("upper", "user.relux", b"", XattrFlags::empty())?;

    // `volatile` spares the disk a sync of its whole file system after each test.
    let options = CString::new(format!(
        "lowerdir={},upperdir=upper,workdir=work,userxattr,volatile",
        lower.path().display()
    ))?;
    Ok(mount(
        "overlay",
        "view",
        "overlay",
        MountFlags::empty(),
        &*options,
    )?)
}

/// Puts the overlay, a fresh `/tmp` and the shared paths where tests expect them.
pub(super) fn bind_folders(layout: &Layout, overlaid: &Path, scratch: &Path) -> io::Result<()> {
    // All are opened first, since each mount may hide the paths of the others.
    let view = PathHandle::open(&scratch.join("view"))?;
    let tmp = PathHandle::open(&scratch.join("tmp"))?;
    let shared: Vec<PathHandle> = layout
        .shared
        .iter()
        .map(|path| PathHandle::open(path.as_ref()))
        .collect::<io::Result<_>>()?;

    fs::set_permissions(tmp.path(), Permissions::from_mode(0o1777))?;
    tmp.bind_to(Path::new("/tmp"))?;

    // Databases name their shared memory after their port.
    if Path::new("/dev/shm").is_dir() {
        let flags = MountFlags::NOSUID | MountFlags::NODEV;
        mount("tmpfs", "/dev/shm", "tmpfs", flags, None)?;
    }

    view.bind_to(overlaid)?;
    for (handle, path) in shared.iter().zip(&layout.shared) {
        handle.bind_to(path.as_ref())?;
    }
    for folder in layout.expected.iter().map(Path::new) {
        if folder.starts_with("/tmp") {
            fs::create_dir_all(folder)?;
        }
    }
    Ok(())
}
