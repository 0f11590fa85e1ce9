//! One upstream connection, driven by whichever request is waiting on it.
//!
//! The connection has no task of its own, which saves a hand-over between tasks for every chunk, and dropping a
//! reply closes its connection at once.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use bytes::Bytes;
use futures_util::task::AtomicWaker;
use http::{Request, Response};
use http_body_util::Full;
use hyper::body::Incoming;
use hyper::client::conn::http1;
use hyper_util::rt::TokioIo;
use tokio::time::Instant;

use super::Wire;
use super::alarm::Alarm;
use super::connect::Connection;
use super::low_water::LowWater;
use super::socket::Socket;
use super::{Connector, SendError, root_cause, tls_failure};
use crate::base::Origin;

/// How often a request that awaits its acknowledgement is looked at, within the time allowed for that.
const LOOKS: u32 = 4;

type Io = http1::Connection<TokioIo<Box<dyn Wire>>, Full<Bytes>>;

/// An HTTP/1.1 connection.
pub struct Http1Connection {
    pub alarm: Alarm,
    pub low_water: LowWater,
    socket: Socket,
    /// How long the network may take to acknowledge a request.
    ack_timeout: Duration,
    sender: http1::SendRequest<Full<Bytes>>,
    /// Dropped when it ends, which is how its error reaches the reply or the body.
    io: Option<Io>,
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

impl Http1Connection {
    /// `buffer` bounds a reply's headers, and each chunk of its body. The result is boxed, as it
    /// is large and travels with every reply.
    pub async fn open(
        connector: &Connector,
        origin: &Origin,
        buffer: usize,
    ) -> Result<Box<Self>, SendError> {
        let Connection { wire, socket } = connector.connect(origin).await?;
        let (sender, io) = http1::Builder::new()
            .max_buf_size(buffer)
            .handshake(TokioIo::new(wire))
            .await
            .map_err(|error| SendError::Connect(root_cause(&error)))?;
        let relay = Arc::new(Relay::default());
        Ok(Box::new(Self {
            alarm: Alarm::default(),
            low_water: LowWater::new(socket.clone()),
            socket,
            ack_timeout: connector.timeout,
            sender,
            io: Some(io),
            waker: relay.clone().into(),
            relay,
        }))
    }

    /// Sends a request, and waits for the head of its reply.
    ///
    /// A slow server and a dead path look alike from here, but the server's kernel acknowledges the
    /// request at once. So ours is asked, if the reply is late.
    pub async fn exchange(
        &mut self,
        request: Request<Full<Bytes>>,
        timeout: Option<Duration>,
    ) -> Result<Response<Incoming>, SendError> {
        let start = Instant::now();
        let deadline = timeout.map(|timeout| start + timeout);
        let interval = self.ack_timeout.min(timeout.unwrap_or(Duration::MAX)) / LOOKS;
        let mut acknowledged = None;
        let mut looks_without_progress = 0;
        let mut next_look = Some(start + interval);
        self.low_water.begin_request();
        let mut reply = pin!(self.sender.send_request(request));
        loop {
            let wait =
                poll_fn(|cx| match (self.poll(cx, |cx| reply.as_mut().poll(cx)), next_look) {
                    (Poll::Pending, Some(time)) => self.alarm.poll_until(cx, time).map(|()| None),
                    (polled, _) => polled.map(Some),
                });
            if let Some(reply) = wait.await {
                return reply.map_err(|error| broken(&error));
            }
            let now = Instant::now();
            let pending = self.socket.delivery().filter(|delivery| delivery.pending_bytes > 0);
            let before = acknowledged;
            acknowledged = pending.map(|delivery| delivery.bytes_acknowledged);
            looks_without_progress =
                if acknowledged == before { looks_without_progress + 1 } else { 1 };
            let is_ignored = pending.is_some_and(|delivery| delivery.unanswered > 0);
            if is_ignored && looks_without_progress >= LOOKS {
                // Or the kernel would go on trying, and might deliver it beside its replacement.
                self.socket.reset_on_close();
                return Err(SendError::Unacknowledged);
            }
            if deadline.is_some_and(|deadline| now >= deadline) {
                return Err(SendError::Timeout);
            }
            next_look = pending.map(|_| now + interval).into_iter().chain(deadline).min();
        }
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

fn broken(error: &hyper::Error) -> SendError {
    match tls_failure::late_refusal(error) {
        Some(why) => SendError::Misconfigured(why),
        None => SendError::Broken(root_cause(error)),
    }
}
