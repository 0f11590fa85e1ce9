//! The caller's side of a stream: its head, heartbeats, and how it ends.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::OptionFuture;
use http::response::Parts;
use http::{HeaderName, HeaderValue, Response, header};
use tokio::sync::watch;
use tokio::time::{Instant, timeout, timeout_at};

use super::bookmarks::Bookmark;
use super::gap::Gap;
use super::{Source, Step, Streams, is_compressed};
use crate::clients::Client;
use crate::config;
use crate::net::{Body, BodyError, DownstreamHandle, Endless};
use crate::upstream::{Call, Failure, Upstream, headers};
use crate::wme::realtime::Format;

const WARNING: HeaderName = HeaderName::from_static("x-proxy-warning");
/// Upstream's first event comes with its head, unless it was a repeat.
const FIRST_EVENT: Duration = Duration::from_secs(1);

/// The one reply that a caller gets, however many upstream connections feed it.
pub struct Reply {
    /// The caller is an EventSource that comes back, and would give up on any status but 200.
    pub is_reconnect: bool,
    pub bookmark: Option<Bookmark>,
    warning: Option<HeaderValue>,
    settings: config::Streams,
    /// Until the head is sent, the format that upstream is expected to choose.
    format: Format,
    compressed: bool,
    cross_origin: bool,
    last_sent: Instant,
    /// What came while the head was held back.
    early: Option<Box<Wake>>,
    closing: Option<Closing>,
    _endless: Option<Endless>,
    ending: watch::Receiver<bool>,
    client: Arc<Client>,
    upstream: Arc<Upstream>,
}

/// What is left of a reply that cannot go on.
enum Closing {
    Explain(BodyError),
    Abort(BodyError),
}

/// What ends a wait.
enum Wake {
    Step(Result<Step, BodyError>),
    Silence,
    Shutdown,
    /// The client's budget of bytes is spent.
    Spent(Failure),
}

impl Reply {
    pub fn new(streams: &Streams, call: &Call, downstream: Option<&DownstreamHandle>) -> Self {
        let request = &call.request.headers;
        Self {
            is_reconnect: false,
            bookmark: None,
            warning: None,
            settings: streams.settings,
            format: Format::expected_for(request),
            compressed: false,
            cross_origin: request.contains_key(header::ORIGIN),
            last_sent: Instant::now(),
            early: None,
            closing: None,
            _endless: downstream.map(DownstreamHandle::endless),
            ending: streams.ending.subscribe(),
            client: call.client.clone(),
            upstream: streams.upstream.clone(),
        }
    }

    /// Says in the log and the head why the stream may not be what its caller expects.
    pub fn warn(&mut self, id: &str, warning: &str) {
        let client = self.client.settings.name.as_str();
        tracing::warn!(id, client, warning, "a stream may have a gap");
        self.warning = warning.parse().ok();
    }

    pub fn has_heartbeat(&self) -> bool {
        self.settings.heartbeat > Duration::ZERO
            && (self.format == Format::Sse || self.settings.ndjson_heartbeat)
            && !self.compressed
    }

    /// Waits for upstream's head or the first heartbeat, so that a quick refusal keeps its status.
    pub(super) async fn send(mut self, source: impl Source) -> Result<Response<Body>, Failure> {
        let mut source = Box::new(source);
        self.mark(&*source);
        let mut head = match self.wait(&mut *source).await {
            Wake::Step(Ok(Step::Bytes(bytes))) => {
                self.early = Some(Box::new(Wake::Step(Ok(Step::Bytes(bytes)))));
                self.own_head()
            }
            Wake::Step(Ok(Step::Opened(head))) => {
                self.format = Format::of_reply(&head.headers);
                self.compressed = is_compressed(&head.headers);
                if self.is_reconnect {
                    self.await_first_event(&mut *source).await?;
                }
                head
            }
            Wake::Step(Ok(Step::Refused(response))) => return Ok(response),
            Wake::Step(Ok(Step::Failed(failure))) | Wake::Spent(failure) => return Err(failure),
            Wake::Step(Err(cut)) if self.is_reconnect => {
                self.closing = Some(Closing::Explain(self.count(cut)));
                self.own_head()
            }
            Wake::Step(Err(cut)) => return Err(self.count(cut).into()),
            Wake::Shutdown if !self.is_reconnect => {
                self.store_position(&mut *source).await;
                return Err(Failure::draining(Duration::from_secs(1)));
            }
            _ => self.own_head(),
        };
        head.headers.remove(header::CONTENT_LENGTH);
        // Keeps an nginx in front of us from holding events back.
        head.headers.insert("x-accel-buffering", HeaderValue::from_static("no"));
        head.headers.extend(self.warning.take().map(|warning| (WARNING, warning)));
        let body = Body::unfold((Box::new(self), source), |(mut reply, mut source)| async move {
            let chunk = reply.chunk(&mut *source).await?;
            Ok(chunk.map(|chunk| (reply.give(chunk), (reply, source))))
        });
        Ok(Response::from_parts(head, body))
    }

    fn give(&mut self, chunk: Bytes) -> Bytes {
        self.last_sent = Instant::now();
        match &mut self.bookmark {
            Some(bookmark) => bookmark.give(chunk),
            None => chunk,
        }
    }

    fn mark(&mut self, source: &impl Source) {
        // An event that came early is in the source's position, and has yet to be given.
        if let Some(bookmark) = &mut self.bookmark
            && source.is_between_events()
            && self.early.is_none()
        {
            bookmark.mark(|| source.position());
        }
    }

    async fn store_position(&mut self, source: &mut impl Source) {
        source.refresh();
        if let Some(bookmark) = &mut self.bookmark
            && let Some(position) = source.position()
        {
            Box::pin(bookmark.close(position)).await;
        }
    }

    /// It may show that the reader's position has expired.
    async fn await_first_event(&mut self, source: &mut impl Source) -> Result<(), Failure> {
        match timeout(FIRST_EVENT, self.wait(source)).await.ok() {
            Some(Wake::Step(Ok(Step::Failed(failure)))) => return Err(failure),
            wake => self.early = wake.map(Box::new),
        }
        Ok(())
    }

    async fn chunk(&mut self, source: &mut impl Source) -> Result<Option<Bytes>, BodyError> {
        match self.closing.take() {
            Some(Closing::Explain(cut)) => return self.explain(cut, source),
            Some(Closing::Abort(cut)) => return Err(cut),
            None => {}
        }
        self.mark(source);
        let cut = loop {
            match self.wait(source).await {
                Wake::Shutdown => {
                    self.store_position(source).await;
                    // Some readers drop the events that they hold if a body breaks.
                    return Ok(None);
                }
                Wake::Spent(failure) => return self.explain(failure.into(), source),
                Wake::Silence => return Ok(Some(self.heartbeat(source))),
                Wake::Step(Ok(Step::Bytes(bytes))) => return Ok(Some(bytes)),
                Wake::Step(Ok(Step::Ended)) => return Ok(None),
                Wake::Step(Ok(Step::Joined)) => {}
                Wake::Step(Ok(Step::Opened(head))) if self.is_continued_by(&head) => {}
                Wake::Step(Ok(Step::Opened(_))) => break Gap::Format.into(),
                Wake::Step(Ok(Step::Refused(reply))) => break Gap::Refused(reply.status()).into(),
                Wake::Step(Ok(Step::Failed(failure))) => break failure.into(),
                Wake::Step(Err(cut)) => break cut,
            }
        };
        self.explain(self.count(cut), source)
    }

    /// Aborts, after a comment with the reason where the format has room for one.
    fn explain(
        &mut self,
        cut: BodyError,
        source: &mut impl Source,
    ) -> Result<Option<Bytes>, BodyError> {
        let has_comments = self.format == Format::Sse && !self.compressed;
        // An expired position gets 410. With an older one, the reader would come back for ever.
        let has_expired = source.is_between_events() && source.refresh();
        if let Some(bookmark) = self.bookmark.as_mut().filter(|_| has_expired) {
            bookmark.expire(|| source.position());
        }
        match &cut {
            BodyError::GivenUp(reason) if has_comments && source.is_between_events() => {
                let comment = format!(": {}\n", reason.replace(char::is_control, " "));
                let id = has_expired.then(|| source.unsent_id()).flatten().unwrap_or_default();
                self.closing = Some(Closing::Abort(cut));
                Ok(Some([comment.as_bytes(), &id].concat().into()))
            }
            _ => Err(cut),
        }
    }

    async fn wait(&mut self, source: &mut impl Source) -> Wake {
        if let Some(wake) = self.early.take() {
            return *wake;
        }
        let may_interrupt = source.is_between_events();
        let beats = may_interrupt && self.has_heartbeat();
        // By the monotonic clock, as an ingress measures silence.
        let due = self.last_sent + self.settings.heartbeat;
        loop {
            let tick =
                self.bookmark.as_ref().and_then(Bookmark::next_tick).filter(|_| may_interrupt);
            let tick = OptionFuture::from(tick.map(|at| self.upstream.clock.sleep_until(at)));
            let step = async {
                if !beats {
                    return Wake::Step(source.next().await);
                }
                timeout_at(due, source.next()).await.map_or(Wake::Silence, Wake::Step)
            };
            tokio::select! {
                biased;
                _ = self.ending.wait_for(|ending| *ending), if may_interrupt => return Wake::Shutdown,
                budget = self.upstream.ledger.until_bytes_are_spent(&self.client), if may_interrupt => {
                    return Wake::Spent(Failure::over_budget(&budget, self.upstream.clock.now()));
                }
                Some(()) = tick => {}
                wake = step => return wake,
            }
            if let Some(bookmark) = &mut self.bookmark {
                source.refresh();
                bookmark.tick(|| source.position());
            }
        }
    }

    fn heartbeat(&self, source: &mut impl Source) -> Bytes {
        if self.format == Format::Ndjson {
            return Bytes::from_static(b" ");
        }
        source.refresh();
        // Only an id brings a blank line, which some clients would take for an empty event.
        [b": heartbeat\n", &source.unsent_id().unwrap_or_default()[..]].concat().into()
    }

    /// The head that upstream would send, were it not waiting for an event.
    fn own_head(&self) -> Parts {
        let (mut head, ()) = Response::new(()).into_parts();
        let mut set = |name, value| head.headers.insert(name, HeaderValue::from_static(value));
        set(header::CONTENT_TYPE, self.format.content_type());
        set(header::CACHE_CONTROL, "no-cache");
        if self.cross_origin {
            set(header::ACCESS_CONTROL_ALLOW_ORIGIN, "*");
        }
        headers::from_upstream(&mut head.headers);
        head
    }

    fn is_continued_by(&self, head: &Parts) -> bool {
        Format::of_reply(&head.headers) == self.format && !is_compressed(&head.headers)
    }

    fn count(&self, cut: BodyError) -> BodyError {
        if self.settings.resume {
            self.upstream.metrics.resume("stream", "aborted");
        }
        cut
    }
}
