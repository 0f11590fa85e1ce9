//! A TCP socket that can be asked about and tuned while hyper or rustls holds it.

use std::io::{self, IoSlice};
use std::mem::replace;
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use rustix::net::SendFlags;
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncWrite, Interest, ReadBuf};
use tokio::net::TcpStream;

use super::kernel::{self, Delivery};
use crate::base::clock::secs;
use crate::base::lock;

/// What may wait unsent for a slow reader. The kernel would queue megabytes, and charge them to the container's
/// memory. Bytes in flight do not count, so a distant reader is not slowed.
const UNSENT: u32 = 128 << 10;

/// A handle to a connection, which closes with its last handle.
#[derive(Clone)]
pub struct Socket(Arc<Mutex<Shared>>);

struct Shared {
    stream: TcpStream,
    bytes_read: u64,
    /// What [`Socket::fit_queue`] last saw, and the limit that it set.
    acknowledged: u64,
    unsent_limit: u32,
}

/// A silent peer is probed every 20 s, and given up after 80 s. The probes also keep NAT entries
/// alive through hours of silence.
pub fn keepalive() -> TcpKeepalive {
    TcpKeepalive::new().with_time(secs(20)).with_interval(secs(20)).with_retries(3)
}

impl Socket {
    pub fn new(stream: TcpStream) -> Self {
        // Options fail only on a connection that is already gone.
        let _ = SockRef::from(&stream).set_tcp_keepalive(&keepalive());
        let _ = stream.set_nodelay(true);
        Self(Arc::new(Mutex::new(Shared {
            stream,
            bytes_read: 0,
            acknowledged: 0,
            unsent_limit: 0,
        })))
    }

    pub fn bytes_read(&self) -> u64 {
        lock(&self.0).bytes_read
    }

    /// `None` where the system does not tell.
    pub fn delivery(&self) -> Option<Delivery> {
        kernel::delivery(&lock(&self.0).stream)
    }

    /// Limits what may wait unsent. A reader that has taken many bytes since the last call gets more, which
    /// costs fewer writes.
    pub fn fit_queue(&self, delivery: Delivery) {
        let mut shared = lock(&self.0);
        let before = replace(&mut shared.acknowledged, delivery.bytes_acknowledged);
        let taken = delivery.bytes_acknowledged.saturating_sub(before);
        let limit = u32::try_from(taken / 64).unwrap_or(u32::MAX).max(UNSENT);
        if replace(&mut shared.unsent_limit, limit) != limit {
            kernel::limit_unsent(&shared.stream, limit);
        }
    }

    /// Has the kernel wake a reader only once this many bytes wait, or the connection ends.
    pub fn set_low_water(&self, bytes: u32) {
        kernel::set_low_water(&lock(&self.0).stream, bytes);
    }

    /// Makes closing a reset, which also discards what the kernel has yet to deliver.
    pub fn reset_on_close(&self) {
        let _ = SockRef::from(&lock(&self.0).stream).set_linger(Some(Duration::ZERO));
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        out: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let mut shared = lock(&self.0);
        let before = out.filled().len();
        let polled = Pin::new(&mut shared.stream).poll_read(cx, out);
        shared.bytes_read += (out.filled().len() - before) as u64;
        polled
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let stream = &lock(&self.0).stream;
        // These go straight to the socket. tokio would use `writev`, which goes by way of the file system.
        let send = || match slices {
            [only] => rustix::net::send(stream, only, SendFlags::empty()),
            _ => rustix::net::sendmsg(stream, slices, &mut Default::default(), SendFlags::empty()),
        };
        loop {
            ready!(stream.poll_write_ready(cx))?;
            match stream.try_io(Interest::WRITABLE, || Ok(send()?)) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                sent => return Poll::Ready(sent),
            }
        }
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut lock(&self.0).stream).poll_shutdown(cx)
    }
}
