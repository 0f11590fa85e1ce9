//! One stream, over as many upstream connections as it takes.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use http::{Response, StatusCode};
use tracing::info;

use super::cursor::{Cursor, Findings, Verdict};
use super::gap::Gap;
use super::link::{self, Input, Link};
use super::reconnect::{Attempt, Ending, Reconnect};
use super::sent_id::SentId;
use super::subscription::Subscription;
use super::{Source, Step, is_compressed, probe};
use crate::base::clock::{Time, secs};
use crate::base::jittered;
use crate::net::{Body, BodyError, UpstreamRequest};
use crate::telemetry::{Host, Open};
use crate::upstream::{Call, Failure, HEALTHY, Upstream};
use crate::wme::realtime::position::Event;
use crate::wme::realtime::{Added, Format, Start};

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
    writes_ids: bool,
    last_id: Option<SentId>,
    last_place: Option<(u8, Option<Time>)>,
    resumes: u64,
    _connection: Open,
}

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
        let now = upstream.clock.now();
        let cursor = Cursor::new(&subscription.selection, start, now);
        let mut this = Self::new(upstream, subscription, cursor);
        let request = match this.added {
            Added::Nothing => this.subscription.call.request.clone(),
            _ => this.request(start),
        };
        this.ask(request, now);
        this
    }

    /// Continues the stream that a reader had from this process or another.
    pub fn go_on(
        upstream: Arc<Upstream>,
        subscription: Arc<Subscription>,
        mut cursor: Cursor,
    ) -> Result<Self, Gap> {
        let now = upstream.clock.now();
        let start = cursor.resume(now)?;
        let mut this = Self::new(upstream, subscription, cursor);
        this.stage = Stage::Streaming;
        this.ask_from(&start, now);
        Ok(this)
    }

    /// Passes a refusal on, for readers who are still waiting for upstream's first answer.
    pub fn owing_an_answer(self) -> Self {
        Self { stage: Stage::SecondTry, ..self }
    }

    /// Leaves the SSE ids to whoever takes its events.
    pub fn without_ids(self) -> Self {
        Self { writes_ids: false, ..self }
    }

    pub fn cursor(&self) -> &Cursor {
        &self.cursor
    }

    /// The partition and date of what it gave last, if that has a place.
    pub fn last_place(&self) -> Option<(u8, Option<Time>)> {
        self.last_place
    }

    /// How often it has asked again, or begun to read after a probe.
    pub fn resumes(&self) -> u64 {
        self.resumes
    }

    pub fn connects_at(&self) -> Time {
        self.attempt.began
    }

    /// Takes in one thing that happens, which may be no step for the caller. It may be cancelled.
    pub(super) async fn turn(&mut self) -> Result<Option<Step>, BodyError> {
        let Some(probe) = &mut self.probe else {
            let input = self.link.next().await;
            return self.on_input(input);
        };
        tokio::select! {
            input = self.link.next(), if !self.is_held => self.on_input(input),
            findings = probe => self.on_findings(&findings),
        }
    }

    fn new(upstream: Arc<Upstream>, subscription: Arc<Subscription>, cursor: Cursor) -> Self {
        Self {
            added: subscription.selection.lacks(),
            reconnect: Reconnect::default(),
            stage: Stage::FirstTry,
            attempt: Attempt::new(upstream.clock.now()),
            link: Link::Closed,
            probe: None,
            is_held: false,
            writes_ids: true,
            last_id: None,
            last_place: None,
            resumes: 0,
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

    fn ask(&mut self, request: UpstreamRequest, at: Time) {
        self.attempt = Attempt::new(at);
        self.link = Link::ask(
            self.upstream.clone(),
            Call { request, ..self.subscription.call.clone() },
            at,
        );
    }

    fn ask_from(&mut self, start: &Start, at: Time) {
        self.ask(self.request(start), at);
        self.probe_at(at);
        self.is_held = self.cursor.offsets_at_risk() > 0;
    }

    fn probe_at(&mut self, at: Time) {
        self.probe = self.cursor.own_offsets().map(|own| {
            probe::run(
                self.upstream.clone(),
                &self.subscription.call,
                &self.subscription.selection,
                own,
                at,
            )
            .boxed()
        });
    }

    fn on_input(&mut self, input: Input) -> Result<Option<Step>, BodyError> {
        match input {
            Input::Reply(response) => self.on_reply(response),
            Input::Failure(failure) => self.on_failure(failure),
            Input::Event(format, bytes) => self.on_event(format, bytes),
            Input::TooLarge => Err(Gap::TooLarge.into()),
            Input::Broken(cut) => self.resume(Ending::Broken, &cut.to_string()),
            Input::End => self.on_end(),
        }
    }

    fn on_findings(&mut self, findings: &Findings) -> Result<Option<Step>, BodyError> {
        let now = self.upstream.clock.now();
        let at_risk = self.cursor.offsets_at_risk();
        let was_wrong = match self.cursor.learn(findings, now) {
            Ok(was_wrong) => was_wrong,
            Err(gap) => return give_up(gap),
        };
        if was_wrong {
            let cause = "upstream lacks an offset that the caller asked for";
            return self.resume_after(Duration::ZERO, cause);
        }
        let got_further = (1..at_risk).contains(&self.cursor.offsets_at_risk());
        if self.is_held && got_further {
            self.probe_at(now);
            return Ok(None);
        }
        // Ever more rarely, for the partitions that it did not hear from.
        self.probe_at(now + (now - self.attempt.began) * 2);
        if std::mem::take(&mut self.is_held) {
            self.attempt = Attempt::new(now);
            self.cursor.connect(now);
            self.resumes += 1;
        }
        Ok(None)
    }

    fn on_failure(&mut self, failure: Failure) -> Result<Option<Step>, BodyError> {
        if failure.was_sent() {
            self.stage = Stage::Streaming;
            self.resume(Ending::Broken, &failure.message)
        } else if self.stage == Stage::Streaming {
            self.resume(Ending::Unsent, &failure.message)
        } else {
            Ok(Some(Step::Failed(failure)))
        }
    }

    fn on_reply(&mut self, response: Response<Body>) -> Result<Option<Step>, BodyError> {
        let now = self.upstream.clock.now();
        let status = response.status().as_u16();
        let is_balancers = matches!(status, 408 | 502..=504);
        let was_streaming = self.stage == Stage::Streaming;
        if status == 200 || (is_balancers && now - self.attempt.began >= QUICK) {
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
                self.link = Link::read(&head.headers, body);
                Ok(Some(Step::Opened(head)))
            }
            // The caller gets upstream's answer to its own request, whichever that is.
            (422, Stage::FirstTry) if self.added != Added::Nothing => {
                self.added = Added::Nothing;
                self.ask(self.subscription.call.request.clone(), now);
                Ok(None)
            }
            (_, Stage::FirstTry) if is_balancers => {
                self.stage = Stage::SecondTry;
                self.resume(Ending::Refused, &format!("upstream answered {status}"))
            }
            (408 | 429 | 500.., Stage::Streaming) => {
                self.resume(Ending::Refused, &format!("upstream answered {status}"))
            }
            _ => Ok(Some(Step::Refused(response))),
        }
    }

    fn on_event(&mut self, format: Format, bytes: Bytes) -> Result<Option<Step>, BodyError> {
        self.last_place = None;
        let Some(event) = Event::parse(format, &bytes) else {
            return Ok(Some(Step::Bytes(bytes)));
        };
        let position = event.position();
        let verdict = match self.cursor.admit(position, self.upstream.clock.now()) {
            Ok(verdict) => verdict,
            Err(gap) => return give_up(gap),
        };
        match verdict {
            Verdict::Repeat => Ok(None),
            Verdict::Rewind => {
                self.resume_after(Duration::ZERO, "a partition may have skipped events")
            }
            Verdict::Deliver(partition) => {
                self.attempt.advanced.extend(partition);
                self.last_place = partition.map(|at| (at, position.and_then(|it| it.published)));
                let id = (format == Format::Sse && self.writes_ids).then(|| self.id());
                Ok(Some(Step::Bytes(event.for_reader(self.added, id.as_deref()))))
            }
        }
    }

    fn on_end(&mut self) -> Result<Option<Step>, BodyError> {
        if self.subscription.selection.repeats_a_part() && self.attempt.advanced.is_empty() {
            let failure = Failure::request(StatusCode::UNPROCESSABLE_ENTITY, REPEATED_PART);
            return Ok(Some(Step::Failed(failure)));
        }
        let lasted = self.upstream.clock.now() - self.attempt.began;
        if self.attempt.advanced.is_empty() && lasted < HEALTHY {
            self.upstream.blame(Host::Realtime, "it ended a stream with no new event".to_owned());
        }
        self.resume(Ending::Clean, "upstream ended it")
    }

    /// Backs off, and then connects again. There is no step for the caller.
    fn resume(&mut self, ending: Ending, cause: &str) -> Result<Option<Step>, BodyError> {
        let now = self.upstream.clock.now();
        if ending != Ending::Unsent {
            self.cursor.disconnect(self.attempt.began, now);
        }
        let wait = self.reconnect.after(
            &self.attempt,
            ending,
            self.subscription.selection.partitions(),
            now,
        );
        let wait = wait.map_err(|gap| gap.after(cause))?;
        self.resume_after(jittered(wait, fastrand::f64()), cause)
    }

    fn resume_after(&mut self, wait: Duration, cause: &str) -> Result<Option<Step>, BodyError> {
        let at = self.upstream.clock.now() + wait;
        let start = self.cursor.resume(at).map_err(|gap| gap.after(cause))?;
        info!(
            id = self.subscription.request_id.to_str().unwrap_or_default(),
            cause, "resuming a stream"
        );
        self.resumes += 1;
        self.ask_from(&start, at);
        Ok(None)
    }

    fn id(&mut self) -> String {
        self.last_id = Some(SentId::of(&self.cursor));
        self.cursor.id()
    }
}

impl Source for Follower {
    async fn next(&mut self) -> Result<Step, BodyError> {
        loop {
            if let Some(step) = self.turn().await? {
                return Ok(step);
            }
        }
    }

    fn is_between_events(&self) -> bool {
        true
    }

    fn fresh_id(&mut self) -> Option<String> {
        self.cursor.wait(self.upstream.clock.now());
        self.last_id.is_none_or(|last| last.is_outdated_by(&self.cursor)).then(|| self.id())
    }

    fn position(&mut self) -> Option<String> {
        self.cursor.wait(self.upstream.clock.now());
        Some(self.cursor.id())
    }

    fn last_position(&self) -> Option<Bytes> {
        Some(self.cursor.id().into())
    }

    fn expired_id(&self) -> Option<String> {
        self.cursor.has_expired(self.upstream.clock.now()).then(|| self.cursor.id())
    }
}

/// Before the head, an expired position is still a 410.
fn give_up(gap: Gap) -> Result<Option<Step>, BodyError> {
    match gap {
        Gap::Expired => Ok(Some(Step::Failed(gap.into()))),
        _ => Err(gap.into()),
    }
}
