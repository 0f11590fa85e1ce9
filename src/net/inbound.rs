//! A caller's byte stream, wrapped to show what it is doing and to end it when a reply is cut.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::Wire;
use super::activity::Activity;
use super::socket::Socket;

const HTTP2_PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n";

/// A caller's connection. It lies above TLS, whose own messages are no part of any request.
pub struct Inbound {
    pub wire: Box<dyn Wire>,
    pub socket: Socket,
    pub activity: Arc<Activity>,
}

impl Inbound {
    fn wrote(&self, polled: Poll<io::Result<usize>>) -> Poll<io::Result<usize>> {
        self.activity.blocked.store(polled.is_pending(), Relaxed);
        if polled.is_ready() {
            self.activity.writes.fetch_add(1, Relaxed);
        }
        polled
    }
}

impl AsyncRead for Inbound {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        out: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        ready!(Pin::new(&mut self.wire).poll_read(cx, out))?;
        let activity = &self.activity;
        activity.head_begun.store(!activity.is_running(), Relaxed);
        if activity.requests.load(Relaxed) == 0 && out.filled().starts_with(HTTP2_PREFACE) {
            activity.http2.store(true, Relaxed);
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Inbound {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let polled = Pin::new(&mut self.wire).poll_write(cx, bytes);
        self.wrote(polled)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let polled = Pin::new(&mut self.wire).poll_write_vectored(cx, slices);
        self.wrote(polled)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let flushed = Pin::new(&mut self.wire).poll_flush(cx);
        self.activity.blocked.store(flushed.is_pending(), Relaxed);
        ready!(flushed)?;
        let abort = self.activity.abort_when_flushed.load(Relaxed);
        Poll::Ready(if abort { Err(io::ErrorKind::ConnectionAborted.into()) } else { Ok(()) })
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.wire).poll_shutdown(cx)
    }
}

impl Drop for Inbound {
    fn drop(&mut self) {
        if self.activity.reset_on_close.load(Relaxed) {
            self.socket.reset_on_close();
        }
    }
}
