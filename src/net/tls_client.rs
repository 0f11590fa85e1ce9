//! The client's side of TLS, on rustls's unbuffered interface.
//!
//! Records are decrypted where the kernel has put them. tokio-rustls would first copy them into a buffer
//! of its own, a few kilobytes at a time.

use std::cell::Cell;
use std::io;
use std::mem::take;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::{Buf, BytesMut};
use rustls::ClientConfig;
use rustls::client::{ClientConnectionData, UnbufferedClientConnection};
use rustls::pki_types::ServerName;
use rustls::unbuffered::{ConnectionState, EncodeError, EncodeTlsData, UnbufferedStatus};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadBuf};

use super::Wire;

/// This much is taken from the kernel in one call.
const READ_SIZE: usize = 256 << 10;
const MAX_RECORD: usize = 16 << 10;
/// More than encryption adds to a record.
const OVERHEAD: usize = 256;

thread_local! {
    /// A connection has a read buffer only while that holds bytes, so a quiet one costs nothing.
    static SPARE_BUFFER: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

pub struct TlsStream<W> {
    wire: W,
    tls: UnbufferedClientConnection,
    /// Records from the server, of which rustls is done with the first `consumed` bytes.
    incoming: Vec<u8>,
    consumed: usize,
    /// Records for the server.
    outgoing: BytesMut,
    /// Plaintext for which the reader had no room.
    unread: BytesMut,
    /// The server has said that it sends no more.
    is_closed: bool,
    /// rustls must not be run again after an error.
    failure: Option<rustls::Error>,
}

impl<W: Wire> TlsStream<W> {
    pub async fn connect(
        config: Arc<ClientConfig>,
        name: ServerName<'static>,
        wire: W,
    ) -> io::Result<Self> {
        let tls = UnbufferedClientConnection::new(config, name).map_err(io::Error::other)?;
        let (incoming, consumed, outgoing, unread, is_closed, failure) = Default::default();
        let mut stream =
            Self { wire, tls, incoming, consumed, outgoing, unread, is_closed, failure };
        loop {
            let processed = stream.process(&mut ReadBuf::new(&mut []), &[]);
            // Also after an error, whose alert tells the server why.
            processed.and(stream.flush().await)?;
            if !stream.tls.is_handshaking() {
                return Ok(stream);
            }
            std::future::poll_fn(|cx| stream.poll_receive(cx)).await?;
        }
    }

    /// Decrypts what has arrived into `out`. Then encrypts `plaintext`, which must fit one record.
    fn process(&mut self, out: &mut ReadBuf<'_>, plaintext: &[u8]) -> io::Result<()> {
        if let Some(error) = &self.failure {
            return Err(io::Error::other(error.clone()));
        }
        loop {
            let UnbufferedStatus { discard, state } =
                self.tls.process_tls_records(&mut self.incoming[self.consumed..]);
            self.consumed += discard;
            let state = match state {
                Ok(state) => state,
                Err(error) => return Err(self.fail(error)),
            };
            match state {
                ConnectionState::ReadTraffic(mut records) => {
                    while let Some(record) = records.next_record() {
                        let payload = record.map_err(io::Error::other)?.payload;
                        let (now, later) = payload.split_at(payload.len().min(out.remaining()));
                        out.put_slice(now);
                        self.unread.extend_from_slice(later);
                    }
                    if plaintext.is_empty() && out.capacity() > 0 && out.remaining() == 0 {
                        break;
                    }
                }
                ConnectionState::EncodeTlsData(message) => encode(message, &mut self.outgoing)?,
                // Whoever writes next sends `outgoing` first.
                ConnectionState::TransmitTlsData(message) => message.done(),
                ConnectionState::PeerClosed => self.is_closed = true,
                ConnectionState::WriteTraffic(mut writer) if !plaintext.is_empty() => {
                    let start = self.outgoing.len();
                    self.outgoing.resize(start + plaintext.len() + OVERHEAD, 0);
                    let length = writer.encrypt(plaintext, &mut self.outgoing[start..]);
                    self.outgoing.truncate(start + length.as_ref().unwrap_or(&0));
                    length.map_err(io::Error::other)?;
                    break;
                }
                _ if plaintext.is_empty() => break,
                _ => return Err(io::ErrorKind::BrokenPipe.into()),
            }
        }
        self.release_buffer();
        Ok(())
    }

    fn fail(&mut self, error: rustls::Error) -> io::Error {
        if self.tls.wants_write()
            && let Ok(ConnectionState::EncodeTlsData(alert)) =
                self.tls.process_tls_records(&mut []).state
        {
            let _ = encode(alert, &mut self.outgoing);
        }
        io::Error::other(self.failure.insert(error).clone())
    }

    /// Adds to `incoming`. An end that TLS has not announced is an error, as it may have cut a reply.
    fn poll_receive(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.incoming.is_empty() {
            self.incoming = SPARE_BUFFER.take();
            self.incoming.reserve_exact(READ_SIZE);
        }
        self.incoming.drain(..take(&mut self.consumed));
        let polled = if self.incoming.len() < READ_SIZE {
            pin!(self.wire.read_buf(&mut self.incoming)).poll(cx)
        } else {
            Poll::Ready(Err(io::Error::other("the server's TLS message is too long")))
        };
        self.release_buffer();
        Poll::Ready(match ready!(polled)? {
            0 => Err(io::Error::new(io::ErrorKind::UnexpectedEof, "it was closed without warning")),
            _ => Ok(()),
        })
    }

    fn release_buffer(&mut self) {
        if self.consumed == self.incoming.len() && self.incoming.capacity() > 0 {
            self.consumed = 0;
            self.incoming.clear();
            SPARE_BUFFER.set(take(&mut self.incoming));
        }
    }
}

fn encode(
    mut message: EncodeTlsData<'_, ClientConnectionData>,
    outgoing: &mut BytesMut,
) -> io::Result<()> {
    if let Err(EncodeError::InsufficientSize(size)) = message.encode(&mut []) {
        let start = outgoing.len();
        outgoing.resize(start + size.required_size, 0);
        message.encode(&mut outgoing[start..]).map_err(io::Error::other)?;
    }
    Ok(())
}

impl<W: Wire> AsyncRead for TlsStream<W> {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        out: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        let before = out.filled().len();
        if !this.unread.is_empty() {
            let count = this.unread.len().min(out.remaining());
            out.put_slice(&this.unread.split_to(count));
            if this.unread.is_empty() {
                this.unread = BytesMut::new();
            }
        }
        while out.remaining() > 0 {
            let processed = if this.incoming.is_empty() { Ok(()) } else { this.process(out, &[]) };
            // What came before a bad record is good. The next read meets the error again.
            if out.filled().len() > before || this.is_closed {
                break;
            }
            processed?;
            ready!(this.poll_receive(cx))?;
        }
        Poll::Ready(Ok(()))
    }
}

impl<W: Wire> AsyncWrite for TlsStream<W> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        if self.outgoing.len() >= MAX_RECORD {
            ready!(self.as_mut().poll_flush(cx))?;
        }
        let record = &bytes[..bytes.len().min(MAX_RECORD)];
        Poll::Ready(self.process(&mut ReadBuf::new(&mut []), record).map(|()| record.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let Self { wire, outgoing, .. } = self.get_mut();
        while !outgoing.is_empty() {
            match ready!(Pin::new(&mut *wire).poll_write(cx, outgoing))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                count => outgoing.advance(count),
            }
        }
        Pin::new(wire).poll_flush(cx)
    }

    /// Sends no `close_notify`: a request states its length, so the server needs none.
    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.as_mut().poll_flush(cx))?;
        Pin::new(&mut self.wire).poll_shutdown(cx)
    }
}

#[cfg(test)]
mod tests {
    use rustls::ServerConfig;
    use rustls::version::{TLS12, TLS13};
    use tokio_rustls::TlsAcceptor;

    use super::*;
    use crate::net::tls;

    #[tokio::test]
    async fn bytes_pass_both_ways_in_any_pieces_and_only_an_announced_end_is_clean() {
        let made = rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap();
        let certificate = made.cert.der().clone();
        let client = Arc::new(tls::client_of_only(std::slice::from_ref(&certificate)).unwrap());
        for seed in 0..24 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (version, is_announced) = ([&TLS12, &TLS13][seed as usize % 2], seed % 3 == 2);
            let key = made.signing_key.serialize_der().try_into().unwrap();
            let builder = ServerConfig::builder_with_provider(tls::provider());
            let builder = builder.with_protocol_versions(&[version]).unwrap().with_no_client_auth();
            let server = builder.with_single_cert(vec![certificate.clone()], key).unwrap();
            let (near, far) = tokio::io::duplex(1 << rng.u32(9..21));
            let mut bytes = vec![0; rng.usize(1..600_000)];
            rng.fill(&mut bytes);

            let echo = async {
                let mut far = TlsAcceptor::from(Arc::new(server)).accept(far).await.unwrap();
                let mut received = vec![0; bytes.len()];
                far.read_exact(&mut received).await.unwrap();
                for piece in received.chunks(50_000) {
                    // Only TLS 1.3 can.
                    let _ = (version == &TLS13).then(|| far.get_mut().1.refresh_traffic_keys());
                    far.write_all(piece).await.unwrap();
                }
                far.flush().await.unwrap();
                assert_eq!(far.read_u8().await.unwrap(), 7);
                match seed % 3 {
                    0 => far.get_mut().0.shutdown().await,
                    1 => {
                        far.get_mut()
                            .0
                            .write_all(&[&[23, 3, 3, 0, 40][..], &[0; 40]].concat())
                            .await
                    }
                    _ => far.shutdown().await,
                }
                .unwrap();
            };
            let ask = async {
                let name = "localhost".try_into().unwrap();
                let mut near = TlsStream::connect(client.clone(), name, near).await.unwrap();
                near.write_all(&bytes).await.unwrap();
                near.flush().await.unwrap();
                let mut received = Vec::new();
                loop {
                    let mut piece = vec![0; 1 << rng.u32(..19)];
                    match near.read(&mut piece).await {
                        Ok(count @ 1..) => received.extend_from_slice(&piece[..count]),
                        end => break (received, end.is_ok()),
                    }
                    if received.len() == bytes.len() {
                        near.write_u8(7).await.unwrap();
                        near.flush().await.unwrap();
                    }
                }
            };
            let ((), (received, is_clean)) = tokio::join!(echo, ask);
            assert!(received == bytes && is_clean == is_announced, "seed {seed}");
        }
    }
}
