//! The mounts that show a folder at a second path, which the host need not have.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::symlink;
use std::path::Path;

use rustix::fs::{Access, access};
use rustix::mount::{MountFlags, UnmountFlags, mount, mount_bind_recursive, unmount};
use rustix::process::{chroot, pivot_root};

use super::mounts::PathHandle;
use crate::Alias;

/// What tests write into these folders must reach the host, so they are never shadowed. Anybody may
/// make a folder there.
const TEMP_FOLDERS: [&str; 2] = ["/tmp", "/var/tmp"];

/// Shows the alias's folder at its second path. `shared` paths that this would hide stay in view.
pub(super) fn bind_alias(
    alias: &Alias,
    shared: &[OsString],
    scratch: &PathHandle,
) -> io::Result<()> {
    let shown = Path::new(&alias.shown);
    make_mount_point(shown, scratch)?;

    let mut hidden = Vec::new();
    for path in [&alias.real].into_iter().chain(shared).map(Path::new) {
        if path.starts_with(shown) {
            hidden.push((PathHandle::open(path)?, path));
        }
    }
    mount_bind_recursive(&alias.real, shown)?;
    for (handle, path) in hidden {
        handle.bind_to(path)?;
    }
    Ok(())
}

/// Makes the folder `path` if it is missing, with no change to the host outside its `/tmp`.
fn make_mount_point(path: &Path, scratch: &PathHandle) -> io::Result<()> {
    let nearest = path
        .ancestors()
        .find(|folder| folder.is_dir())
        .unwrap_or(Path::new("/"));
    if nearest == path {
        return Ok(());
    }
    if !TEMP_FOLDERS
        .iter()
        .any(|folder| nearest == Path::new(folder))
    {
        shadow(nearest, path, scratch)?;
    }
    fs::create_dir_all(path)
}

/// Covers `folder` with one in memory that has all the same entries, and takes new ones. An entry
/// that is in the way of `wanted` is left out.
fn shadow(folder: &Path, wanted: &Path, scratch: &PathHandle) -> io::Result<()> {
    let stage = scratch.path().join("shadow");
    fs::create_dir(&stage)?;
    mount("tmpfs", &stage, "tmpfs", MountFlags::empty(), c"mode=755")?;

    // Tests could reach nothing in a folder that this user may not enter.
    if access(folder, Access::EXEC_OK).is_ok() {
        for entry in fs::read_dir(folder)? {
            let entry = entry?;
            if wanted.starts_with(entry.path()) {
                continue;
            }
            match mirror(&entry, &stage.join(entry.file_name())) {
                // It has been removed meanwhile.
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                mirrored => mirrored?,
            }
        }
    }

    if folder.parent().is_some() {
        return Ok(mount_bind_recursive(&stage, folder)?);
    }
    become_root(&stage)
}

/// Makes `copy` stand for the entry.
fn mirror(entry: &fs::DirEntry, copy: &Path) -> io::Result<()> {
    let kind = entry.file_type()?;
    if kind.is_symlink() {
        return symlink(fs::read_link(entry.path())?, copy);
    }

    if kind.is_dir() {
        fs::create_dir(copy)?;
    } else {
        File::create(copy)?;
    }
    Ok(mount_bind_recursive(entry.path(), copy)?)
}

/// Makes `stage` the root. A mount on `/` would not do, since a process keeps the root that it has.
fn become_root(stage: &Path) -> io::Result<()> {
    std::env::set_current_dir(stage)?;
    match pivot_root(".", ".") {
        Ok(()) => unmount(".", UnmountFlags::DETACH)?,
        // A system that runs from its initial memory disk cannot pivot. After `chroot`, tests
        // cannot make user namespaces of their own.
        Err(_) => chroot(".")?,
    }
    std::env::set_current_dir("/")
}
