//! Results that the coordinator has not acknowledged: for each lease, a bundle and a file that describes it.

use std::fs::{self, File};
use std::io;
use std::path::PathBuf;

use relux_protocol::files::{Bundle, at_path};
use relux_protocol::frame;
use relux_protocol::wire::{self, FromAgent, Lease, Order};

pub(super) struct Spool(pub PathBuf);

pub(super) struct Spooled {
    pub order: Order,
    pub message: FromAgent,
    pub bundle: Bundle,
}

impl Spool {
    fn path(&self, Lease(lease): Lease, extension: &str) -> PathBuf {
        self.0.join(format!("{lease}.{extension}"))
    }

    pub fn create_bundle(&self, lease: Lease) -> io::Result<File> {
        File::options().read(true).write(true).create(true).truncate(true).open(self.path(lease, "bundle"))
    }

    pub fn open_bundle(&self, lease: Lease) -> io::Result<File> {
        File::open(self.path(lease, "bundle"))
    }

    /// Comes once the bundle is whole.
    pub fn save(&self, Spooled { order, message, bundle }: &Spooled) -> io::Result<()> {
        fs::write(self.path(order.lease, "result"), frame::encode(&(wire::VERSION, order, message, bundle))?)
    }

    pub fn remove(&self, lease: Lease) {
        ["result", "bundle"].into_iter().for_each(|extension| drop(fs::remove_file(self.path(lease, extension))));
    }

    /// What an earlier process left whole. The rest is removed, and those tests run again.
    pub fn recover(&self) -> io::Result<Vec<Spooled>> {
        let paths: Vec<PathBuf> =
            fs::read_dir(&self.0).map_err(at_path(&self.0))?.flatten().map(|it| it.path()).collect();
        let read = |path: &PathBuf| match frame::read(&mut File::open(path).ok()?).ok()? {
            (wire::VERSION, order, message, bundle) => Some(Spooled { order, message, bundle }),
            _ => None,
        };
        let kept: Vec<Spooled> =
            paths.iter().filter(|path| path.extension() == Some("result".as_ref())).filter_map(read).collect();
        let is_kept =
            |path: &PathBuf| kept.iter().any(|it| self.path(it.order.lease, "result") == path.with_extension("result"));
        paths.iter().filter(|path| !is_kept(path)).try_for_each(|path| fs::remove_file(path).map_err(at_path(path)))?;
        Ok(kept)
    }
}
