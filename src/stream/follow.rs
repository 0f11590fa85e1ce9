//! One stream, over as many upstream connections as it takes.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, OptionFuture};
use http::{HeaderMap, Response, StatusCode};
use tokio::time::{Instant, sleep_until};
use tracing::{info, warn};

use super::cursor::{Cursor, Findings, Place, Verdict};
use super::gap::{Gap, Stop};
use super::link::{self, Input, Link};
use super::reconnect::{Attempt, Ending, Reconnect};
use super::{Subscription, is_compressed, probe};
use crate::base::clock::{Time, secs};
use crate::base::jittered;
use crate::net::{Body, UpstreamRequest};
use crate::telemetry::{Host, Open};
use crate::upstream::{Call, Failure, HEALTHY, Upstream};
use crate::wme::realtime::position::Event;
use crate::wme::realtime::{Added, Format, Start};

/// After a withheld event the connection is read this much longer, so that one resume serves many partitions.
const GATHER: Duration = Duration::from_millis(500);
const MAY_HAVE_SKIPPED: &str = "a partition may have skipped events";
/// A balancer's error that takes this long was a stream that waited for its first event.
const QUICK: Duration = secs(1);
const REPEATED_PART: &str =
    "upstream ends a stream at once if parts names a part twice; name each part once";

/// The shell around a [`Cursor`] and a [`Reconnect`]: it connects, and reads events.
pub struct Follower {
    upstream: Arc<Upstream>,
    subscription: Arc<Subscription>,
    added: Added,
    cursor: Cursor,
    reconnect: Reconnect,
    stage: Stage,
    attempt: Attempt,
    link: Link,
    probe: Option<BoxFuture<'static, Findings>>,
    /// The link waits for the probe's findings before it connects.
    is_held: bool,
    /// When it connects again for the events that it withholds.
    rewind_at: Option<Instant>,
    /// That of upstream's first 200.
    format: Option<Format>,
    _connection: Open,
}

/// What a follower brings.
pub enum Item {
    /// Upstream has answered 200, for the first time or after a break.
    Opened(HeaderMap),
    /// An event, a comment or a blank line, as a reader is to get it.
    Event(Format, Bytes, Option<Place>),
    /// An event from before its position.
    Repeat(Place),
    Refused(Response<Body>),
}

/// The outcome of one thing that has happened, which may bring nothing.
type Turn = Result<Option<Item>, Stop>;

/// Whether the caller has a stream yet, or is still owed upstream's refusal.
#[derive(Clone, Copy, PartialEq)]
enum Stage {
    FirstTry,
    /// After one quick error from the balancer.
    SecondTry,
    Streaming,
}

impl Follower {
    /// Sends the caller's own request, unless its events would not say where they stand.
    pub fn begin(upstream: Arc<Upstream>, subscription: Arc<Subscription>, start: &Start) -> Self {
        let cursor = Cursor::new(&subscription.selection, start, upstream.clock.now());
        let mut this = Self::new(upstream, subscription, cursor);
        let request = match this.added {
            Added::Nothing => this.subscription.call.request.clone(),
            _ => this.request(start),
        };
        this.ask(request, Duration::ZERO);
        this
    }

    /// Continues the stream that a reader had from this process or another.
    pub fn go_on(
        upstream: Arc<Upstream>,
        subscription: Arc<Subscription>,
        mut cursor: Cursor,
    ) -> Result<Self, Gap> {
        let start = cursor.resume(upstream.clock.now())?;
        let mut this = Self::new(upstream, subscription, cursor);
        this.stage = Stage::Streaming;
        this.ask(this.request(&start), Duration::ZERO);
        Ok(this)
    }

    /// Passes a refusal on, for readers who are still waiting for upstream's first answer.
    pub fn owing_an_answer(self) -> Self {
        Self { stage: Stage::SecondTry, ..self }
    }

    pub fn cursor(&self) -> &Cursor {
        &self.cursor
    }

    /// Connects again if that will bring these partitions' last events once more.
    pub fn reread(&mut self, partitions: BTreeSet<u8>) -> Turn {
        if !self.cursor.reread(partitions, self.upstream.clock.now()) {
            return Ok(None);
        }
        self.resume_after(Duration::ZERO, "others could share it if its position were confirmed")
    }

    /// Takes in one thing that happens. It may be cancelled and called again, and loses nothing.
    pub async fn turn(&mut self) -> Turn {
        tokio::select! {
            input = self.link.next(), if !self.is_held => self.on_input(input),
            Some(findings) = OptionFuture::from(self.probe.as_mut()) => self.on_findings(&findings),
            Some(()) = OptionFuture::from(self.rewind_at.map(sleep_until)) => {
                self.resume_after(Duration::ZERO, MAY_HAVE_SKIPPED)
            }
        }
    }

    fn new(upstream: Arc<Upstream>, subscription: Arc<Subscription>, cursor: Cursor) -> Self {
        Self {
            added: subscription.selection.lacks(),
            reconnect: Reconnect::default(),
            stage: Stage::FirstTry,
            attempt: Attempt::new(upstream.clock.steady()),
            link: Link::Closed,
            probe: None,
            is_held: false,
            rewind_at: None,
            format: None,
            _connection: Open::new(&upstream.metrics.stream_connections),
            upstream,
            subscription,
            cursor,
        }
    }

    fn request(&self, start: &Start) -> UpstreamRequest {
        self.subscription.selection.request(
            start,
            self.added,
            self.subscription.call.request.headers.clone(),
        )
    }

    fn ask(&mut self, request: UpstreamRequest, wait: Duration) {
        let at = self.upstream.clock.steady() + wait;
        self.attempt = Attempt::new(at);
        self.link = Link::ask(
            self.upstream.clone(),
            Call { request, ..self.subscription.call.clone() },
            at,
        );
        self.rewind_at = None;
        self.cursor.time_seeks.trust(|partition| self.subscription.probes.has_one_since(partition));
        self.probe_at(at);
        self.is_held = self.cursor.offsets_at_risk() > 0;
    }

    fn lasted(&self) -> Duration {
        self.upstream.clock.steady() - self.attempt.began
    }

    fn probe_at(&mut self, at: Time) {
        let run =
            |doubts| probe::run(self.upstream.clone(), &self.subscription, doubts, at).boxed();
        self.probe = self.cursor.doubts().map(run);
    }

    fn on_input(&mut self, input: Input) -> Turn {
        match input {
            Input::Reply(response) => self.on_reply(response),
            Input::Failure(failure) => self.on_failure(failure),
            Input::Event(format, bytes) => self.on_event(format, bytes),
            Input::TooLarge => Err(Gap::TooLarge.into()),
            Input::Broken(cut) => self.resume(Ending::Broken, &cut.to_string()),
            Input::End => self.on_end(),
        }
    }

    fn on_findings(&mut self, findings: &Findings) -> Turn {
        let (now, steady) = (self.upstream.clock.now(), self.upstream.clock.steady());
        let at_risk = self.cursor.offsets_at_risk();
        if self.cursor.learn(findings, now)? {
            return self.resume_after(Duration::ZERO, MAY_HAVE_SKIPPED);
        }
        // If the probe has cleared only some of the offsets, another follows before the link connects.
        let got_further = (1..at_risk).contains(&self.cursor.offsets_at_risk());
        if self.is_held && got_further {
            self.probe_at(steady);
            return Ok(None);
        }
        // Ever more rarely, for the partitions that it did not hear from.
        self.probe_at(steady + self.lasted());
        if std::mem::take(&mut self.is_held) {
            self.attempt = Attempt::new(steady);
            self.cursor.connect(now);
        }
        Ok(None)
    }

    fn on_failure(&mut self, failure: Failure) -> Turn {
        if failure.was_sent() {
            self.stage = Stage::Streaming;
            self.resume(Ending::Broken, &failure.message)
        } else if self.stage == Stage::Streaming {
            self.resume(Ending::Unsent, &failure.message)
        } else {
            Err(Stop::Failed(failure))
        }
    }

    fn on_reply(&mut self, response: Response<Body>) -> Turn {
        let now = self.upstream.clock.now();
        let status = response.status().as_u16();
        let is_balancers = matches!(status, 408 | 502..=504);
        let was_streaming = self.stage == Stage::Streaming;
        if status == 200 || (is_balancers && self.lasted() >= QUICK) {
            self.stage = Stage::Streaming;
        }
        if let Some(date) = link::date(response.headers())
            && (self.cursor.check_clock(date, now)
                || (status == 422 && self.cursor.pull_back(date)))
        {
            return self.resume(Ending::Refused, "upstream's clock differs from ours");
        }
        match (status, self.stage) {
            (200, _) if response.body().remaining() == Some(0) => self.on_end(),
            (200, _) if is_compressed(response.headers()) => Err(Gap::Format.into()),
            (200, _) => {
                if was_streaming {
                    self.upstream.metrics.resume("stream", "resumed");
                }
                let (head, body) = response.into_parts();
                let format = Format::of_reply(&head.headers);
                if *self.format.get_or_insert(format) != format {
                    return Err(Gap::Format.into());
                }
                self.link = Link::read(format, body);
                Ok(Some(Item::Opened(head.headers)))
            }
            // The caller gets upstream's answer to its own request, whichever that is.
            (422, Stage::FirstTry) if self.added != Added::Nothing => {
                self.added = Added::Nothing;
                self.ask(self.subscription.call.request.clone(), Duration::ZERO);
                Ok(None)
            }
            (_, Stage::FirstTry) if is_balancers => {
                self.stage = Stage::SecondTry;
                self.resume(Ending::Refused, &format!("upstream answered {status}"))
            }
            (408 | 429 | 500.., Stage::Streaming) => {
                self.resume(Ending::Refused, &format!("upstream answered {status}"))
            }
            _ => Ok(Some(Item::Refused(response))),
        }
    }

    fn on_event(&mut self, format: Format, bytes: Bytes) -> Turn {
        let Some(event) = Event::parse(format, &bytes) else {
            return Ok(Some(Item::Event(format, bytes, None)));
        };
        let (position, now) = (event.position(), self.upstream.clock.now());
        let place = position.and_then(|position| Place::of(position, now));
        match self.cursor.admit(position, now)? {
            Verdict::Repeat => Ok(place.map(Item::Repeat)),
            Verdict::Rewind => self.resume_after(Duration::ZERO, MAY_HAVE_SKIPPED),
            Verdict::Withhold => {
                self.rewind_at.get_or_insert(Instant::now() + GATHER);
                Ok(None)
            }
            Verdict::Deliver(partition) => {
                self.attempt.advanced.extend(partition);
                self.probe.take_if(|_| self.cursor.doubts().is_none());
                // The cursor keeps a partition's times in order. An event with no date must not pass for old.
                let is_dated = position.is_some_and(|position| position.published.is_some());
                let judged = partition.and_then(|at| self.cursor.last_in(at));
                let place = if is_dated { judged } else { judged.and(place) };
                Ok(Some(Item::Event(format, event.for_reader(self.added), place)))
            }
        }
    }

    fn on_end(&mut self) -> Turn {
        if self.subscription.selection.repeats_a_part() && self.attempt.advanced.is_empty() {
            let failure = Failure::request(StatusCode::UNPROCESSABLE_ENTITY, REPEATED_PART);
            return Err(Stop::Failed(failure));
        }
        if self.attempt.advanced.is_empty() && self.lasted() < HEALTHY {
            self.upstream.blame(Host::Realtime, "it ended a stream with no new event".to_owned());
        }
        self.resume(Ending::Clean, "upstream ended it")
    }

    /// Backs off, and then connects again.
    fn resume(&mut self, ending: Ending, cause: &str) -> Turn {
        let now = self.upstream.clock.now();
        if ending != Ending::Unsent {
            self.cursor.disconnect(now - self.lasted(), now);
        }
        let wait = self.reconnect.after(
            &self.attempt,
            ending,
            self.subscription.selection.partitions(),
            self.upstream.clock.steady(),
        );
        if let Err(Gap::Stalled(_)) = wait
            && let Ok(start) = self.cursor.clone().resume(now)
        {
            let body =
                self.subscription.selection.request(&start, Added::Nothing, HeaderMap::new()).body;
            let (id, body) = (&self.subscription.request_id, String::from_utf8_lossy(&body));
            warn!(id, %body, "a stream has stalled; a POST with this body goes on from where it stood");
        }
        let wait = wait.map_err(|gap| gap.after(cause))?;
        self.resume_after(jittered(wait, fastrand::f64()), cause)
    }

    fn resume_after(&mut self, wait: Duration, cause: &str) -> Turn {
        let at = self.upstream.clock.now() + wait;
        let start = self.cursor.resume(at).map_err(|gap| gap.after(cause))?;
        info!(id = self.subscription.request_id, cause, "resuming a stream");
        self.ask(self.request(&start), wait);
        Ok(None)
    }
}
