//! Results that the coordinator has not acknowledged: for each lease, a bundle and a file that describes it.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::Arc;

use relux_files::at_path;
use relux_files::frame;
use relux_model::Bundle;
use relux_model::agent::{Assignment, FromAgent};
use relux_model::ids::Lease;
use relux_wire::messages;

pub(super) struct Spool(pub PathBuf);

pub(super) struct Spooled {
    pub order: Assignment,
    pub message: FromAgent,
    pub bundle: Bundle,
}

/// Keeps a small bundle in memory, and puts any other into the spool.
pub(super) struct Packer {
    path: PathBuf,
    bytes: Vec<u8>,
    file: Option<File>,
}

const SMALL: usize = 64 << 10;

impl Packer {
    pub fn into_small(self) -> Option<Arc<[u8]>> {
        self.file.is_none().then(|| self.bytes.into())
    }
}

impl Write for Packer {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.file.is_none() && self.bytes.len() + bytes.len() > SMALL {
            self.file
                .insert(File::create(&self.path)?)
                .write_all(&self.bytes)?;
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
    fn path(&self, Lease(lease): Lease, extension: &str) -> PathBuf {
        self.0.join(format!("{lease}.{extension}"))
    }

    pub fn packer(&self, lease: Lease) -> Packer {
        Packer {
            path: self.path(lease, "bundle"),
            bytes: Vec::new(),
            file: None,
        }
    }

    /// `bytes` are the bundle's, unless it is in the spool already.
    pub fn save(
        &self,
        Spooled {
            order,
            message,
            bundle,
        }: &Spooled,
        bytes: Option<&[u8]>,
    ) -> io::Result<()> {
        bytes.map_or(Ok(()), |bytes| {
            fs::write(self.path(order.lease, "bundle"), bytes)
        })?;
        fs::write(
            self.path(order.lease, "result"),
            frame::encode(&(messages::VERSION, order, message, bundle))?,
        )
    }

    pub fn open_bundle(&self, lease: Lease) -> io::Result<File> {
        File::open(self.path(lease, "bundle"))
    }

    pub fn remove(&self, lease: Lease) {
        ["result", "bundle"]
            .into_iter()
            .for_each(|extension| drop(fs::remove_file(self.path(lease, extension))));
    }

    /// What an earlier process left whole. The rest is removed, and those tests run again.
    pub fn recover(&self) -> io::Result<Vec<Spooled>> {
        let paths: Vec<PathBuf> = fs::read_dir(&self.0)
            .map_err(at_path(&self.0))?
            .flatten()
            .map(|it| it.path())
            .collect();
        let read = |path: &PathBuf| match frame::read(&mut File::open(path).ok()?).ok()? {
            (messages::VERSION, order, message, bundle) => Some(Spooled {
                order,
                message,
                bundle,
            }),
            _ => None,
        };
        let kept: Vec<Spooled> = paths
            .iter()
            .filter(|path| path.extension() == Some("result".as_ref()))
            .filter_map(read)
            .collect();
        let is_kept = |path: &PathBuf| {
            kept.iter()
                .any(|it| self.path(it.order.lease, "result") == path.with_extension("result"))
        };
        paths
            .iter()
            .filter(|path| !is_kept(path))
            .try_for_each(|path| fs::remove_file(path).map_err(at_path(path)))?;
        Ok(kept)
    }
}
