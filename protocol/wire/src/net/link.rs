//! Streams of frames and bytes over an established connection.

use std::io::{self, BufRead, Read, Write};
use std::net::SocketAddr;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::runtime::Handle;
use tokio::time::{sleep, timeout};

use relux_files::frame::{self, HEADER, MAX_FRAME};
use relux_files::pipe::Pipe;

/// A transfer that moves no byte for this long has a peer that is alive but stuck.
const STALL_TIMEOUT: Duration = Duration::from_secs(120);

/// How long closing waits for its last packet to leave. If that is lost, the peer's idle timeout does the job.
pub(super) const LINGER: Duration = Duration::from_millis(50);

const READ_CHUNK: usize = 64 << 10;

#[derive(Clone)]
pub struct Link {
    pub(super) connection: quinn::Connection,
    /// The endpoint that was made for this link alone, on the side that dialled.
    pub(super) endpoint: Option<quinn::Endpoint>,
    pub(super) is_tunnelled: bool,
}

impl Link {
    /// The peer learns of the stream with its first frame.
    pub async fn open(&self) -> io::Result<Stream> {
        Ok(Stream::new(self.connection.open_bi().await.map_err(lost)?))
    }

    pub async fn accept(&self) -> io::Result<Stream> {
        Ok(Stream::new(
            self.connection.accept_bi().await.map_err(lost)?,
        ))
    }

    pub fn peer(&self) -> SocketAddr {
        self.connection.remote_address()
    }

    pub fn round_trip(&self) -> Duration {
        self.connection.rtt()
    }

    /// Whether it goes over TCP.
    pub fn is_tunnelled(&self) -> bool {
        self.is_tunnelled
    }

    pub fn is_closed(&self) -> bool {
        self.connection.close_reason().is_some()
    }

    /// Ends the link at once, and tells the peer why. Data that the peer has not read is lost.
    pub async fn close(&self, reason: &str) {
        let sent = || self.connection.stats().udp_tx.datagrams;
        let sent_before = sent();
        self.connection.close(0u8.into(), reason.as_bytes());
        let Some(endpoint) = &self.endpoint else {
            return;
        };
        // quinn is idle only several round trips later, which would be much of a short run. A tunnel has a queue of its own.
        let has_left = async {
            sleep(LINGER / 50).await;
            while self.is_tunnelled || sent() == sent_before {
                sleep(LINGER / 50).await;
            }
        };
        tokio::select! {
            () = endpoint.wait_idle() => {}
            _ = timeout(LINGER, has_left) => {}
        }
    }

    pub async fn closed(&self) {
        self.connection.closed().await;
    }
}

pub(super) fn lost(error: quinn::ConnectionError) -> io::Error {
    let reason = match error {
        quinn::ConnectionError::TimedOut => "it has gone silent".to_owned(),
        quinn::ConnectionError::Reset => "it has been restarted".to_owned(),
        quinn::ConnectionError::LocallyClosed => "the link is closed".to_owned(),
        quinn::ConnectionError::ApplicationClosed(close) if close.reason.is_empty() => {
            "closed by the peer".to_owned()
        }
        quinn::ConnectionError::ApplicationClosed(close) => {
            String::from_utf8_lossy(&close.reason).into_owned()
        }
        other => other.to_string(),
    };
    io::Error::new(io::ErrorKind::ConnectionAborted, reason)
}

pub struct Stream {
    pub sender: Sender,
    pub receiver: Receiver,
}

impl Stream {
    fn new((send, receive): (quinn::SendStream, quinn::RecvStream)) -> Self {
        Self {
            sender: Sender(send),
            receiver: Receiver {
                stream: receive,
                buffer: Vec::new(),
                taken: 0,
            },
        }
    }

    /// For bytes that have frames of their own.
    pub fn into_pipe(self) -> Pipe {
        let Receiver {
            stream,
            mut buffer,
            taken,
        } = self.receiver;
        let rest = tokio::io::AsyncReadExt::chain(io::Cursor::new(buffer.split_off(taken)), stream);
        Box::new(tokio::io::join(rest, self.sender.0))
    }

    /// Runs blocking code against the stream, on a thread where it may block.
    pub async fn blocking<T: Send + 'static>(
        self,
        work: impl FnOnce(&mut BlockingReceiver, &mut BlockingSender) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let (mut receiver, mut sender) =
            (self.receiver.into_blocking(), self.sender.into_blocking());
        tokio::task::spawn_blocking(move || work(&mut receiver, &mut sender)).await?
    }
}

/// Dropping it ends the stream as if all was sent, so whatever is sent must carry its own length.
pub struct Sender(quinn::SendStream);

impl Sender {
    /// The version that the link speaks.
    pub fn version(&self) -> crate::Version {
        crate::Version::V1
    }

    /// Not cancel-safe.
    pub async fn send<T: Serialize>(&mut self, message: &T) -> io::Result<()> {
        self.send_bytes(&frame::encode(message)?).await
    }

    pub async fn send_bytes(&mut self, mut bytes: &[u8]) -> io::Result<()> {
        while !bytes.is_empty() {
            let written = unless_stalled(async {
                self.0.write(bytes).await.map_err(|error| match error {
                    quinn::WriteError::ConnectionLost(error) => lost(error),
                    other => other.into(),
                })
            });
            bytes = &bytes[written.await?..];
        }
        Ok(())
    }

    pub fn into_blocking(self) -> BlockingSender {
        BlockingSender {
            sender: self,
            runtime: Handle::current(),
            bytes: 0,
        }
    }
}

pub struct Receiver {
    stream: quinn::RecvStream,
    buffer: Vec<u8>,
    /// How much of `buffer` has been handed on.
    taken: usize,
}

impl Receiver {
    /// The next message. Cancel-safe. It waits for as long as the peer lives, which suits a control stream.
    pub async fn receive<T: DeserializeOwned>(&mut self) -> io::Result<T> {
        self.receive_within(MAX_FRAME).await
    }

    /// The next message, from a peer that owes one now.
    pub async fn expect<T: DeserializeOwned>(&mut self) -> io::Result<T> {
        unless_stalled(self.receive()).await
    }

    pub(super) async fn receive_within<T: DeserializeOwned>(
        &mut self,
        limit: usize,
    ) -> io::Result<T> {
        loop {
            if let Some((header, rest)) = self.buffer[self.taken..].split_first_chunk::<HEADER>()
                && let Some(body) = rest.get(..frame::length(*header, limit)?)
            {
                self.taken += HEADER + body.len();
                return frame::decode(body);
            }
            if !self.fill().await? {
                return Err(io::Error::new(
                    io::ErrorKind::UnexpectedEof,
                    "the peer ended the stream",
                ));
            }
        }
    }

    /// Returns false at the end of the stream.
    async fn fill(&mut self) -> io::Result<bool> {
        let chunk =
            self.stream
                .read_chunk(READ_CHUNK, true)
                .await
                .map_err(|error| match error {
                    quinn::ReadError::ConnectionLost(error) => lost(error),
                    other => other.into(),
                })?;
        self.buffer.drain(..std::mem::take(&mut self.taken));
        Ok(chunk
            .map(|chunk| self.buffer.extend_from_slice(&chunk.bytes))
            .is_some())
    }

    pub fn into_blocking(self) -> BlockingReceiver {
        BlockingReceiver {
            receiver: self,
            runtime: Handle::current(),
            bytes: 0,
        }
    }
}

async fn unless_stalled<T>(work: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    timeout(STALL_TIMEOUT, work).await.unwrap_or_else(|_| {
        Err(io::Error::new(
            io::ErrorKind::TimedOut,
            format!("the peer has stalled for {} s", STALL_TIMEOUT.as_secs()),
        ))
    })
}

/// A [`Sender`] for a thread outside the runtime.
pub struct BlockingSender {
    sender: Sender,
    runtime: Handle,
    /// How many have been written.
    pub bytes: u64,
}

impl BlockingSender {
    /// The version that the link speaks.
    pub fn version(&self) -> crate::Version {
        crate::Version::V1
    }

    pub fn into_async(self) -> Sender {
        self.sender
    }
}

impl Write for BlockingSender {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.bytes += bytes.len() as u64;
        self.runtime
            .block_on(self.sender.send_bytes(bytes))
            .map(|()| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// A [`Receiver`] for a thread outside the runtime.
pub struct BlockingReceiver {
    receiver: Receiver,
    runtime: Handle,
    /// How many have been read.
    pub bytes: u64,
}

impl BlockingReceiver {
    /// As [`Receiver::receive`].
    pub fn receive<T: DeserializeOwned>(&mut self) -> io::Result<T> {
        self.runtime.block_on(self.receiver.receive())
    }
}

impl BufRead for BlockingReceiver {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.receiver.taken == self.receiver.buffer.len() {
            self.runtime
                .block_on(unless_stalled(self.receiver.fill()))?;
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
