//! A caller's socket and the replies on it, wrapped to show what they are doing and to make an
//! abort unmistakable.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http::{Response, Version, header};
use http_body::{Body, Frame, SizeHint};
use tokio::io::{AsyncRead, AsyncWrite, Interest, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::Sleep;

use super::Mirror;
use super::watchdog::Phase;
use crate::sync::lock;

/// An HTTP/2 reset discards what is still queued, so the queue gets this long to empty.
const RESET_DELAY: Duration = Duration::from_millis(200);

#[derive(Default)]
pub struct Activity {
    requests: AtomicU64,
    running: AtomicU64,
    /// Replies whose last chunk the caller has not taken yet.
    untaken: AtomicU64,
    written: AtomicU64,
    head_begun: AtomicBool,
    http2: AtomicBool,
    abort_when_flushed: AtomicBool,
    /// Set while closing normally would pass for the end of a reply (HTTP/1.0 without a length).
    reset_on_close: AtomicBool,
    /// Of the reply that is being written.
    mirror: Mutex<Option<Arc<Mirror>>>,
    tls: bool,
}

impl Activity {
    pub fn new(tls: bool) -> Arc<Self> {
        Arc::new(Self { tls, ..Self::default() })
    }

    pub fn begin(self: &Arc<Self>, version: Version) -> Running {
        self.requests.fetch_add(1, Relaxed);
        self.running.fetch_add(1, Relaxed);
        self.head_begun.store(false, Relaxed);
        self.http2.store(version == Version::HTTP_2, Relaxed);
        Running { activity: self.clone(), version, untaken: false }
    }

    pub fn is_running(&self) -> bool {
        self.running.load(Relaxed) > 0
    }

    pub fn phase(&self) -> Phase {
        let requests = self.requests.load(Relaxed);
        if self.untaken.load(Relaxed) > 0 {
            Phase::WaitingForCaller(self.written.load(Relaxed))
        } else if self.is_running() {
            Phase::Working
        } else if self.head_begun.load(Relaxed) && !self.http2.load(Relaxed) {
            Phase::ReadingHead(requests)
        } else {
            Phase::Idle(requests)
        }
    }
}

/// One request, from its head to the end of its reply.
pub struct Running {
    activity: Arc<Activity>,
    version: Version,
    untaken: bool,
}

impl Running {
    pub fn reply<B: Body>(self, mut response: Response<B>) -> Response<Outgoing<B>> {
        if let Some(mirror) = response
            .extensions_mut()
            .remove()
            .filter(|_| self.version != Version::HTTP_2 && !self.activity.tls)
        {
            *lock(&self.activity.mirror) = Some(mirror);
        }
        let sized = || {
            response.headers().contains_key(header::CONTENT_LENGTH)
                || response.body().size_hint().exact().is_some()
        };
        self.activity.reset_on_close.store(self.version == Version::HTTP_10 && !sized(), Relaxed);
        response.map(|body| Outgoing { body, running: self, aborting: None })
    }

    fn set_untaken(&mut self, untaken: bool) {
        match (std::mem::replace(&mut self.untaken, untaken), untaken) {
            (false, true) => self.activity.untaken.fetch_add(1, Relaxed),
            (true, false) => self.activity.untaken.fetch_sub(1, Relaxed),
            _ => 0,
        };
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.set_untaken(false);
        self.activity.running.fetch_sub(1, Relaxed);
    }
}

/// A reply's body. When it fails, what came before still reaches the caller, and then the abort.
pub struct Outgoing<B> {
    body: B,
    running: Running,
    aborting: Option<Pin<Box<Sleep>>>,
}

impl<B: Body<Data = Bytes> + Unpin> Body for Outgoing<B> {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        let this = self.get_mut();
        if this.aborting.is_none() {
            let polled = Pin::new(&mut this.body).poll_frame(cx);
            this.running.set_untaken(polled.is_ready());
            match ready!(polled) {
                Some(Ok(frame)) => return Poll::Ready(Some(Ok(frame))),
                Some(Err(_)) => {}
                None => {
                    this.running.activity.reset_on_close.store(false, Relaxed);
                    return Poll::Ready(None);
                }
            }
        }
        let delay = this.aborting.get_or_insert_with(|| Box::pin(tokio::time::sleep(RESET_DELAY)));
        if this.running.version == Version::HTTP_2 {
            return delay
                .as_mut()
                .poll(cx)
                .map(|()| Some(Err(io::ErrorKind::ConnectionAborted.into())));
        }
        // hyper would drop its unwritten bytes on an error. It flushes after a pending body, and
        // the socket fails then.
        this.running.activity.abort_when_flushed.store(true, Relaxed);
        Poll::Pending
    }

    fn is_end_stream(&self) -> bool {
        self.aborting.is_none() && self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

pub struct Socket {
    pub stream: TcpStream,
    pub activity: Arc<Activity>,
}

impl Socket {
    /// `None` unless `slices` are a head, if any, and the rest of a mirrored body.
    fn poll_mirrored(
        &self,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Option<Poll<io::Result<usize>>> {
        let mut slot = lock(&self.activity.mirror);
        let (head, rest): (&[u8], &[u8]) = match slices {
            [rest] => (&[], rest),
            [head, rest] => (head, rest),
            _ => return None,
        };
        let mirror = slot.as_ref().filter(|mirror| mirror.ends_with(rest))?;
        let sent = loop {
            if self.stream.poll_write_ready(cx).is_pending() {
                return Some(Poll::Pending);
            }
            match self.stream.try_io(Interest::WRITABLE, || mirror.send(&self.stream, head, rest)) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                // The usual way reports a broken socket, and works where `sendfile` is forbidden.
                outcome => break outcome.ok()?,
            }
        };
        slot.take_if(|_| head.is_empty() && sent == rest.len());
        Some(Poll::Ready(Ok(sent)))
    }

    fn wrote(&self, polled: Poll<io::Result<usize>>) -> Poll<io::Result<usize>> {
        if polled.is_ready() {
            self.activity.written.fetch_add(1, Relaxed);
        }
        polled
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        out: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        ready!(Pin::new(&mut self.stream).poll_read(cx, out))?;
        self.activity.head_begun.store(!self.activity.is_running(), Relaxed);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let polled = Pin::new(&mut self.stream).poll_write(cx, bytes);
        self.wrote(polled)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let polled = self
            .poll_mirrored(cx, slices)
            .unwrap_or_else(|| Pin::new(&mut self.stream).poll_write_vectored(cx, slices));
        self.wrote(polled)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        let abort = self.activity.abort_when_flushed.load(Relaxed);
        Poll::Ready(if abort { Err(io::ErrorKind::ConnectionAborted.into()) } else { Ok(()) })
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        if self.activity.reset_on_close.load(Relaxed) {
            let _ = socket2::SockRef::from(&self.stream).set_linger(Some(Duration::ZERO));
        }
    }
}
