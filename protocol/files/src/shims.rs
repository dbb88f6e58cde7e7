//! SHIM: the forms that give `io::Error`, until their users have moved to the typed errors.
#![allow(missing_docs)]

use std::io::{self, BufRead, ErrorKind, Read, Write};
use std::path::Path;

use relux_model::{Bundle, Digest, RelPath};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncRead, AsyncWrite};

use crate::*;

fn wrap(is_bad_data: bool, error: impl std::error::Error + Send + Sync + 'static) -> io::Error {
    let kind = if is_bad_data {
        ErrorKind::InvalidData
    } else {
        ErrorKind::Other
    };
    io::Error::new(kind, error)
}

impl From<FrameError> for io::Error {
    fn from(error: FrameError) -> Self {
        match error {
            FrameError::Stream(error) => error,
            other => wrap(other.is_bad_data(), other),
        }
    }
}

impl From<BlobError> for io::Error {
    fn from(error: BlobError) -> Self {
        match error {
            BlobError::Stream(error) => error,
            BlobError::File(error) => error.into(),
            other => wrap(true, other),
        }
    }
}

impl From<EntryError> for io::Error {
    fn from(error: EntryError) -> Self {
        match error {
            EntryError::File(error) => error.into(),
            other => wrap(true, other),
        }
    }
}

impl From<BundleError> for io::Error {
    fn from(error: BundleError) -> Self {
        match error {
            BundleError::Stream(error) => error,
            BundleError::File(error) => error.into(),
            BundleError::Entry(error) => error.into(),
            other => wrap(true, other),
        }
    }
}

impl From<TransferError> for io::Error {
    fn from(error: TransferError) -> Self {
        match error {
            TransferError::Stream(error) | TransferError::BlobSource(error) => error,
            TransferError::Blob(error) => error.into(),
            other => wrap(other.is_bad_data(), other),
        }
    }
}

impl From<ReplicaError> for io::Error {
    fn from(error: ReplicaError) -> Self {
        wrap(error.is_bad_data(), error)
    }
}

impl From<CaptureError> for io::Error {
    fn from(error: CaptureError) -> Self {
        match error {
            CaptureError::File(error) => error.into(),
            other => wrap(true, other),
        }
    }
}

impl From<StateFolderError> for io::Error {
    fn from(error: StateFolderError) -> Self {
        wrap(false, error)
    }
}

pub fn at_path(path: &Path) -> impl FnOnce(io::Error) -> io::Error + '_ {
    move |error| FileError::at(path)(error).into()
}

pub fn copy_folder(
    from: &Path,
    to: &Path,
    copy_file: fn(&Path, &Path) -> io::Result<()>,
) -> io::Result<()> {
    Ok(copy_folder_with(from, to, copy_file)?)
}

pub fn fetch(
    store: &BlobStore,
    root: &Digest,
    max_bytes: u64,
    from: &mut impl BufRead,
    to: &mut impl Write,
) -> io::Result<Tree> {
    Ok(fetch_tree(store, root, max_bytes, from, to)?)
}

pub fn serve(
    from: &mut impl Read,
    to: &mut impl Write,
    source: &mut impl BlobSource,
) -> io::Result<()> {
    Ok(serve_tree(from, to, source)?)
}

pub fn pack(packing: &Packing, to: impl Write) -> io::Result<(Bundle, Vec<String>)> {
    let packed = bundle::pack_folder(packing, to)?;
    Ok((packed.bundle, packed.omissions))
}

pub fn unpack(bundle: &Bundle, from: impl Read, root: &Path) -> io::Result<()> {
    Ok(bundle::unpack_into(bundle, from, root)?)
}

pub fn decode<T: DeserializeOwned>(body: &[u8]) -> io::Result<T> {
    Ok(frame::decode_body(body)?)
}

pub fn read<T: DeserializeOwned>(from: &mut impl Read) -> io::Result<T> {
    Ok(frame::read_message(from)?)
}

pub fn write<T: Serialize>(to: &mut impl Write, message: &T) -> io::Result<()> {
    Ok(frame::write_message(to, message)?)
}

pub async fn send<T: Serialize>(to: &mut (impl AsyncWrite + Unpin), message: &T) -> io::Result<()> {
    Ok(frame::send_message(to, message).await?)
}

pub async fn receive<T: DeserializeOwned>(
    from: &mut (impl AsyncRead + Unpin),
    limit: usize,
) -> io::Result<T> {
    Ok(frame::receive_message(from, limit).await?)
}

impl BlobStore {
    pub fn insert(
        &self,
        digest: &Digest,
        size: u64,
        offset: u64,
        rest: impl Read,
    ) -> io::Result<()> {
        Ok(self.put(digest, size, offset, rest)?)
    }

    pub fn copy_to(&self, digest: &Digest, to: impl Write) -> io::Result<()> {
        Ok(self.read_into(digest, to)?)
    }
}

impl Replica {
    pub fn create(root: &Path) -> io::Result<Self> {
        Ok(Self::create_empty(root)?)
    }

    pub fn fill(&mut self, root: &Path, tree: &Tree, store: &BlobStore) -> io::Result<()> {
        Ok(self.sync(root, tree, store)?)
    }
}

impl Tree {
    pub fn files(&self) -> impl Iterator<Item = (&RelPath, Digest, u64)> {
        self.regular_files()
            .map(|file| (file.path, file.digest, file.size))
    }
}
