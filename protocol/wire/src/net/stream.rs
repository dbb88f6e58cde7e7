//! One stream of a link: messages in the link's version, and plain bytes between them.

use std::io::{self, BufRead, Read, Write};
use std::time::Duration;

use relux_files::frame::{HEADER, MAX_FRAME};
use relux_files::pipe::Pipe;
use tokio::runtime::Handle;
use tokio::task::spawn_blocking;
use tokio::time::timeout;

use super::error::LinkError;
use crate::version::{Message, Version, check_length};

/// A transfer that moves no byte for this long has a peer that is alive but stuck.
const STALL_TIMEOUT: Duration = Duration::from_secs(120);

/// The most bytes that are taken from QUIC at a time.
const READ_CHUNK: usize = 64 << 10;

/// Both directions of a stream.
pub struct Stream {
    /// The direction to the peer.
    pub sender: Sender,
    /// The direction from the peer.
    pub receiver: Receiver,
}

impl Stream {
    pub(super) fn new(
        send: quinn::SendStream,
        receive: quinn::RecvStream,
        version: Version,
    ) -> Self {
        Self {
            sender: Sender {
                stream: send,
                version,
            },
            receiver: Receiver {
                stream: receive,
                version,
                buffer: Vec::new(),
                taken: 0,
            },
        }
    }

    pub(super) fn set_version(&mut self, version: Version) {
        self.sender.version = version;
        self.receiver.version = version;
    }

    /// The rest of the stream as plain bytes, for a conversation that has frames of its own.
    pub fn into_pipe(mut self) -> Pipe {
        let unread = self.receiver.buffer.split_off(self.receiver.taken);
        let reader = tokio::io::AsyncReadExt::chain(io::Cursor::new(unread), self.receiver.stream);
        Box::new(tokio::io::join(reader, self.sender.stream))
    }

    /// Runs blocking code against the stream, on a thread where it may block.
    ///
    /// If the work fails after the link has, the error is the link's own. Layers such as zstd pass
    /// on only an [`io::Error`], which does not say whether it was the link or a disk that failed.
    pub async fn blocking<T, E>(
        self,
        work: impl FnOnce(&mut BlockingReceiver, &mut BlockingSender) -> Result<T, E> + Send + 'static,
    ) -> Result<T, E>
    where
        T: Send + 'static,
        E: From<LinkError> + Send + 'static,
    {
        let mut receiver = self.receiver.into_blocking();
        let mut sender = self.sender.into_blocking();
        let worker = spawn_blocking(move || {
            let result = work(&mut receiver, &mut sender);
            result.map_err(|error| receiver.failure.or(sender.failure).map_or(error, E::from))
        });
        worker
            .await
            .map_err(|error| LinkError::WorkerFailed(error.to_string()))?
    }
}

/// The sending half of a stream. Dropping it ends the stream as if all was sent, so whatever is
/// sent must carry its own length.
pub struct Sender {
    stream: quinn::SendStream,
    version: Version,
}

impl Sender {
    /// The version that the link speaks.
    pub fn version(&self) -> Version {
        self.version
    }

    /// Sends a message. Not cancel-safe.
    pub async fn send<T: Message>(&mut self, message: &T) -> Result<(), LinkError> {
        self.send_bytes(&self.version.encode(message)?).await
    }

    /// Sends bytes as they are. Not cancel-safe.
    pub async fn send_bytes(&mut self, mut bytes: &[u8]) -> Result<(), LinkError> {
        while !bytes.is_empty() {
            let written = unless_stalled(self.stream.write(bytes)).await??;
            bytes = &bytes[written..];
        }
        Ok(())
    }

    /// The same half, for a thread outside the runtime.
    pub fn into_blocking(self) -> BlockingSender {
        BlockingSender {
            sender: self,
            runtime: Handle::current(),
            bytes: 0,
            failure: None,
        }
    }
}

/// The receiving half of a stream.
pub struct Receiver {
    stream: quinn::RecvStream,
    version: Version,
    buffer: Vec<u8>,
    /// How much of `buffer` has been handed on.
    taken: usize,
}

impl Receiver {
    /// The next message. Cancel-safe. It waits for as long as the peer lives, which suits a control
    /// stream. After a message that cannot be decoded, the next one can still be read.
    pub async fn receive<T: Message>(&mut self) -> Result<T, LinkError> {
        self.receive_within(MAX_FRAME).await
    }

    /// The next message, from a peer that owes one now.
    pub async fn expect<T: Message>(&mut self) -> Result<T, LinkError> {
        unless_stalled(self.receive()).await?
    }

    /// The next message, unless it is over `limit` bytes.
    pub(super) async fn receive_within<T: Message>(
        &mut self,
        limit: usize,
    ) -> Result<T, LinkError> {
        let version = self.version;
        Ok(version.decode(self.next_frame(limit).await?)?)
    }

    /// The body of the next frame. One that is over `limit` is refused from its header alone.
    pub(super) async fn next_frame(&mut self, limit: usize) -> Result<&[u8], LinkError> {
        loop {
            if let Some((header, rest)) = self.buffer[self.taken..].split_first_chunk::<HEADER>() {
                let length = check_length(u32::from_le_bytes(*header) as usize, limit)?;
                if length <= rest.len() {
                    let start = self.taken + HEADER;
                    self.taken = start + length;
                    return Ok(&self.buffer[start..self.taken]);
                }
            }
            self.fill().await?;
        }
    }

    /// Adds to the buffer whatever comes next.
    async fn fill(&mut self) -> Result<(), LinkError> {
        let chunk = self.stream.read_chunk(READ_CHUNK, true).await?;
        let chunk = chunk.ok_or(LinkError::Ended)?;
        self.buffer.drain(..self.taken);
        self.taken = 0;
        self.buffer.extend_from_slice(&chunk.bytes);
        Ok(())
    }

    /// The same half, for a thread outside the runtime.
    pub fn into_blocking(self) -> BlockingReceiver {
        BlockingReceiver {
            receiver: self,
            runtime: Handle::current(),
            bytes: 0,
            failure: None,
        }
    }
}

async fn unless_stalled<T>(work: impl Future<Output = T>) -> Result<T, LinkError> {
    timeout(STALL_TIMEOUT, work)
        .await
        .map_err(|_| LinkError::Stalled(STALL_TIMEOUT))
}

/// A [`Sender`] for a thread outside the runtime.
pub struct BlockingSender {
    sender: Sender,
    runtime: Handle,
    /// How many bytes have gone through [`Write`].
    pub bytes: u64,
    /// What lies behind the last error from [`Write`].
    failure: Option<LinkError>,
}

impl BlockingSender {
    /// The version that the link speaks.
    pub fn version(&self) -> Version {
        self.sender.version
    }

    /// As [`Sender::send`].
    pub fn send<T: Message>(&mut self, message: &T) -> Result<(), LinkError> {
        self.runtime.block_on(self.sender.send(message))
    }

    /// The same half, for a task again.
    pub fn into_async(self) -> Sender {
        self.sender
    }
}

impl Write for BlockingSender {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.bytes += bytes.len() as u64;
        if let Err(error) = self.runtime.block_on(self.sender.send_bytes(bytes)) {
            self.failure = Some(error.clone());
            return Err(error.into());
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// A [`Receiver`] for a thread outside the runtime.
pub struct BlockingReceiver {
    receiver: Receiver,
    runtime: Handle,
    /// How many bytes have gone through [`Read`].
    pub bytes: u64,
    /// What lies behind the last error or end of file from [`Read`].
    failure: Option<LinkError>,
}

impl BlockingReceiver {
    /// As [`Receiver::receive`].
    pub fn receive<T: Message>(&mut self) -> Result<T, LinkError> {
        self.runtime.block_on(self.receiver.receive())
    }

    /// As [`Receiver::expect`].
    pub fn expect<T: Message>(&mut self) -> Result<T, LinkError> {
        self.runtime.block_on(self.receiver.expect())
    }

    /// How the link has failed a reader of plain bytes, if it has.
    pub fn failure(&self) -> Option<&LinkError> {
        self.failure.as_ref()
    }
}

impl BufRead for BlockingReceiver {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.receiver.taken == self.receiver.buffer.len() {
            let filled = self.runtime.block_on(unless_stalled(self.receiver.fill()));
            if let Err(error) = filled.flatten() {
                self.failure = Some(error.clone());
                if error != LinkError::Ended {
                    return Err(error.into());
                }
            }
        }
        Ok(&self.receiver.buffer[self.receiver.taken..])
    }

    fn consume(&mut self, amount: usize) {
        self.receiver.taken += amount;
        self.bytes += amount as u64;
    }
}

impl Read for BlockingReceiver {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.fill_buf()?.read(buffer)?;
        self.consume(length);
        Ok(length)
    }
}
