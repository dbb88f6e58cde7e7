//! QUIC's packets through TLS over TCP, for networks that block UDP.
//!
//! That encrypts twice. In return there is one kind of link, with one handshake, one set of streams
//! and one timeout. Each packet has two bytes of length before it, and each tunnel has an endpoint
//! to itself.

use std::io::{self, IoSliceMut};
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::{Arc, Mutex, PoisonError};
use std::task::{Context, Poll};

use quinn::udp::{RecvMeta, Transmit};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufStream};
use tokio::net::TcpStream;
use tokio::sync::mpsc;
use tokio_rustls::{TlsAcceptor, TlsConnector};

use super::tls::SERVER_NAME;

/// How many packets may wait in each direction. More are dropped on the way out, as a router would
/// drop them, and QUIC slows down.
const QUEUE: usize = 512;

/// The largest packet that is accepted, which is more than quinn ever sends.
const MAX_PACKET: usize = 2048;

/// The dialling side of a tunnel through `stream`.
pub(super) async fn open(
    stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
    remote: SocketAddr,
    tls: Arc<rustls::ClientConfig>,
) -> io::Result<quinn::Endpoint> {
    let name = SERVER_NAME.try_into().expect("the constant is a host name");
    let stream = TlsConnector::from(tls).connect(name, stream).await?;
    endpoint(stream, remote, None)
}

/// The coordinator's side of a tunnel through `stream`.
pub(super) async fn accept(
    stream: TcpStream,
    tls: Arc<rustls::ServerConfig>,
    server: quinn::ServerConfig,
) -> io::Result<quinn::Endpoint> {
    stream.set_nodelay(true)?;
    let peer = stream.peer_addr()?;
    endpoint(
        TlsAcceptor::from(tls).accept(stream).await?,
        peer,
        Some(server),
    )
}

/// The stream is closed once the endpoint and its connection are gone.
fn endpoint(
    stream: impl AsyncRead + AsyncWrite + Send + 'static,
    peer: SocketAddr,
    server: Option<quinn::ServerConfig>,
) -> io::Result<quinn::Endpoint> {
    let (outgoing, to_send) = mpsc::channel(QUEUE);
    let (received, incoming) = mpsc::channel(QUEUE);
    tokio::spawn(async move {
        if let Err(error) = carry(stream, to_send, received).await {
            tracing::debug!(%peer, %error, "a tunnel has ended");
        }
    });

    let socket = Arc::new(Socket {
        peer,
        outgoing,
        incoming: Mutex::new(incoming),
    });
    quinn::Endpoint::new_with_abstract_socket(
        Default::default(),
        server,
        socket,
        Arc::new(quinn::TokioRuntime),
    )
}

/// Moves packets between the queues and the stream, until either ends.
async fn carry(
    stream: impl AsyncRead + AsyncWrite,
    mut to_send: mpsc::Receiver<Vec<u8>>,
    received: mpsc::Sender<Vec<u8>>,
) -> io::Result<()> {
    let (mut reader, mut writer) = tokio::io::split(BufStream::new(stream));
    let endpoint_side = received.clone();
    let read = async {
        loop {
            let length = usize::from(reader.read_u16().await?);
            if length > MAX_PACKET {
                return Err(io::Error::new(
                    io::ErrorKind::InvalidData,
                    "a packet is too large",
                ));
            }
            let mut packet = vec![0; length];
            reader.read_exact(&mut packet).await?;
            if received.send(packet).await.is_err() {
                return Ok(());
            }
        }
    };
    let write = async {
        while let Some(packet) = to_send.recv().await {
            writer.write_u16(packet.len() as u16).await?;
            writer.write_all(&packet).await?;
            if to_send.is_empty() {
                writer.flush().await?;
            }
        }
        Ok(())
    };
    tokio::select! {
        biased;
        ending = write => ending,
        ending = read => ending,
        () = endpoint_side.closed() => Ok(()),
    }
}

/// What quinn takes for a UDP socket.
#[derive(Debug)]
struct Socket {
    peer: SocketAddr,
    outgoing: mpsc::Sender<Vec<u8>>,
    incoming: Mutex<mpsc::Receiver<Vec<u8>>>,
}

impl quinn::AsyncUdpSocket for Socket {
    fn create_io_poller(self: Arc<Self>) -> Pin<Box<dyn quinn::UdpPoller>> {
        Box::pin(AlwaysWritable)
    }

    fn try_send(&self, transmit: &Transmit<'_>) -> io::Result<()> {
        // A packet that does not fit into the queue is lost, and QUIC sends it again.
        let _ = self.outgoing.try_send(transmit.contents.to_vec());
        Ok(())
    }

    /// An error ends the endpoint, and its connection with it.
    fn poll_recv(
        &self,
        context: &mut Context<'_>,
        buffers: &mut [IoSliceMut<'_>],
        meta: &mut [RecvMeta],
    ) -> Poll<io::Result<usize>> {
        self.incoming
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .poll_recv(context)
            .map(|packet| {
                let packet =
                    packet.ok_or_else(|| io::Error::other("the TCP connection has ended"))?;
                let len = io::Read::read(&mut &packet[..], &mut buffers[0])?;
                meta[0] = RecvMeta {
                    addr: self.peer,
                    len,
                    stride: len.max(1),
                    ecn: None,
                    dst_ip: None,
                };
                Ok(1)
            })
    }

    /// quinn looks only at its family.
    fn local_addr(&self) -> io::Result<SocketAddr> {
        Ok(self.peer)
    }
}

#[derive(Debug)]
struct AlwaysWritable;

impl quinn::UdpPoller for AlwaysWritable {
    fn poll_writable(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
