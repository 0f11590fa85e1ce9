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
use rustls::client::UnbufferedClientConnection;
use rustls::pki_types::ServerName;
use rustls::unbuffered::{ConnectionState, EncodeError, UnbufferedStatus};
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
}

impl<W: Wire> TlsStream<W> {
    pub async fn connect(
        config: Arc<ClientConfig>,
        name: ServerName<'static>,
        wire: W,
    ) -> io::Result<Self> {
        let tls = UnbufferedClientConnection::new(config, name).map_err(io::Error::other)?;
        let (incoming, consumed, outgoing, unread, is_closed) = Default::default();
        let mut stream = Self { wire, tls, incoming, consumed, outgoing, unread, is_closed };
        loop {
            let mut nowhere = ReadBuf::new(&mut []);
            if let Err(error) = stream.process(&mut nowhere, &[]) {
                // The next round encodes the alert, which tells the server why.
                let _ = stream.process(&mut nowhere, &[]);
                let _ = stream.flush().await;
                return Err(error);
            }
            stream.flush().await?;
            if !stream.tls.is_handshaking() {
                return Ok(stream);
            }
            std::future::poll_fn(|cx| stream.poll_receive(cx)).await?;
        }
    }

    /// Decrypts what has arrived into `out`. Then encrypts `plaintext`, which must fit one record.
    fn process(&mut self, out: &mut ReadBuf<'_>, plaintext: &[u8]) -> io::Result<()> {
        loop {
            let UnbufferedStatus { discard, state } =
                self.tls.process_tls_records(&mut self.incoming[self.consumed..]);
            self.consumed += discard;
            let start = self.outgoing.len();
            match state.map_err(io::Error::other)? {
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
                ConnectionState::EncodeTlsData(mut message) => {
                    if let Err(EncodeError::InsufficientSize(size)) = message.encode(&mut []) {
                        self.outgoing.resize(start + size.required_size, 0);
                        message.encode(&mut self.outgoing[start..]).map_err(io::Error::other)?;
                    }
                }
                // Whoever writes next sends `outgoing` first.
                ConnectionState::TransmitTlsData(message) => message.done(),
                ConnectionState::PeerClosed => self.is_closed = true,
                ConnectionState::WriteTraffic(mut writer) if !plaintext.is_empty() => {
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
            if !this.incoming.is_empty() {
                this.process(out, &[])?;
            }
            if out.filled().len() > before || this.is_closed {
                break;
            }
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

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.as_mut().poll_flush(cx))?;
        Pin::new(&mut self.wire).poll_shutdown(cx)
    }
}
