//! One upstream connection, driven by whichever request is waiting on it.
//!
//! It has no task of its own. That saves a hand-over between tasks for every chunk, and dropping a
//! reply closes its connection at once.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::task::{Context, Poll, Wake, Waker};

use bytes::Bytes;
use futures_util::task::AtomicWaker;
use http::{Request, Response};
use http_body_util::Full;
use hyper::body::Incoming;
use hyper::client::conn::http1;
use hyper_util::rt::TokioIo;

use super::wire::Wire;

type Io = http1::Connection<TokioIo<Box<dyn Wire>>, Full<Bytes>>;

pub struct Driver {
    sender: http1::SendRequest<Full<Bytes>>,
    /// Dropped when it ends, which is how its error reaches the reply or the body.
    io: Option<Box<Io>>,
    relay: Arc<Relay>,
    waker: Waker,
}

/// hyper wakes the connection whenever it is handed a request or a chunk is taken from it. We are
/// about to drive it then anyway, so wake-ups are passed on only while a task really waits.
#[derive(Default)]
struct Relay {
    woken: AtomicBool,
    waiter: AtomicWaker,
}

impl Wake for Relay {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.woken.store(true, SeqCst);
        self.waiter.wake();
    }
}

impl Driver {
    /// `buffer` bounds a reply's headers, and each chunk of its body.
    pub async fn new(wire: Box<dyn Wire>, buffer: usize) -> hyper::Result<Self> {
        let (sender, io) =
            http1::Builder::new().max_buf_size(buffer).handshake(TokioIo::new(wire)).await?;
        let relay = Arc::new(Relay::default());
        Ok(Self { sender, io: Some(Box::new(io)), waker: relay.clone().into(), relay })
    }

    /// The reply, to be polled through [`Self::poll`].
    pub fn send(
        &mut self,
        request: Request<Full<Bytes>>,
    ) -> impl Future<Output = hyper::Result<Response<Incoming>>> + use<> {
        self.sender.send_request(request)
    }

    /// Polls a reply or a body that only this connection can advance.
    pub fn poll<T>(
        &mut self,
        cx: &mut Context<'_>,
        mut wanted: impl FnMut(&mut Context<'_>) -> Poll<T>,
    ) -> Poll<T> {
        self.relay.waiter.take();
        let mut unwatched = Context::from_waker(Waker::noop());
        let mut polled = wanted(&mut unwatched);
        if polled.is_pending() {
            self.drive();
            polled = wanted(&mut unwatched);
        }
        if polled.is_pending() {
            self.relay.waiter.register(cx.waker());
            if self.relay.woken.load(SeqCst) {
                cx.waker().wake_by_ref();
            }
        }
        polled
    }

    /// Whether an idle connection can take a request.
    pub fn is_usable(&mut self) -> bool {
        if self.relay.woken.load(SeqCst) || !self.sender.is_ready() {
            self.drive();
        }
        self.io.is_some() && self.sender.is_ready()
    }

    fn drive(&mut self) {
        self.relay.woken.store(false, SeqCst);
        self.io.take_if(|io| Pin::new(io).poll(&mut Context::from_waker(&self.waker)).is_ready());
    }
}
