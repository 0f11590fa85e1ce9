//! The second level: replies in `cache.redis_url`, which one replica fetches for all.

use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;
use tracing::warn;

use super::entry::{Entry, Key};
use super::flight::{Level, Outcome};
use super::memory::Buffer;
use super::stored::{self, Reply, Stored};
use super::{CacheControl, Lookups};
use crate::clock::secs;
use crate::proxy::send::Call;
use crate::proxy::stamp::Stamp;
use crate::store::{self, Ending, Found, Lease, Search};

/// The version is that of the stored format.
const PREFIX: &str = "lookup:1";
/// Besides the body, for the headers.
const MAX_HEAD: usize = 512 << 10;
/// An entry in Redis that is hardly younger than the one in memory is the same.
const SAME_AGE: Duration = Duration::from_millis(50);
/// An admin waits this long for the entries to be deleted. That then goes on unattended.
const PURGE_WAIT: Duration = secs(5);

/// What asking the other replicas came to.
pub enum Answer {
    Done(Outcome),
    /// This replica fetches it, for all if it has the lease.
    Fetch(Option<Claim>),
}

/// The right to fetch a reply for all replicas.
pub struct Claim {
    lease: Lease,
    stamp: Stamp,
}

impl Lookups {
    /// Brings into memory what Redis has, or will have once another replica's request has ended.
    /// Callers that miss together ask once.
    pub(super) async fn consult(self: &Arc<Self>, key: Key, call: &Call) -> Option<Outcome> {
        self.redis.as_ref()?;
        let seat = self.consultations.join(key, || None).ok()?;
        if let Some(flight) = seat.start() {
            let longest = self.ttl(call) + self.settings.stale_if_error;
            let held = self.entries.get(&key).map(|old| self.age(&old).saturating_sub(SAME_AGE));
            let max_age = held.map_or(longest, |age| age.min(longest));
            let lookups = self.clone();
            tokio::spawn(async move {
                let outcome = tokio::select! {
                    answer = lookups.search(&key, max_age, false) => match answer {
                        Answer::Done(outcome) => outcome,
                        Answer::Fetch(_) => Outcome::Abandoned,
                    },
                    () = flight.closed() => Outcome::Abandoned,
                };
                let store = |outcome: &Outcome| lookups.store(&key, outcome, true);
                lookups.consultations.finish(&key, &flight, outcome, store);
            });
        }
        Some(seat.outcome().await)
    }

    /// Asks for the lease, unless a reply that this caller accepts has come meanwhile.
    pub(super) async fn claim(&self, key: &Key, call: &Call) -> Answer {
        let ttl = self.ttl(call);
        let max_age = CacheControl::of(&call.request.headers).max_age;
        self.search(key, max_age.map_or(ttl, |max_age| max_age.min(ttl)), true).await
    }

    /// Deletes the entries. If that fails, their stamps keep them from being used.
    pub async fn purge_redis(&self) {
        let Some(redis) = self.redis.clone() else { return };
        let delete = tokio::spawn(async move {
            if let Err(error) = redis.delete_all(&format!("{PREFIX}:*}}")).await {
                warn!(%error, "the cleared lookups stay in Redis, unused, until they expire");
            }
        });
        let _ = tokio::time::timeout(PURGE_WAIT, delete).await;
    }

    async fn search(&self, key: &Key, max_age: Duration, claims: bool) -> Answer {
        // A replica that cannot read the state knows neither of a purge nor of a suspension.
        let Some((redis, purged_at)) = self.redis.as_ref().zip(self.upstream.tokens.purged_at())
        else {
            return Answer::Fetch(None);
        };
        let name = format!("{PREFIX}:{{{key}}}");
        let max_length = self.memory.max_entry() + MAX_HEAD;
        let search = Search { name: &name, max_age, max_length, claims };
        let open = |bytes: &[u8], age, level| match stored::parse(bytes)? {
            Stored::Reply(reply) if reply.stamp.is_cleared_by(purged_at) => None,
            Stored::Reply(reply) => Some(Outcome::Whole(self.admit(&reply, age)?, level)),
            Stored::Failed(failure) => Some(Outcome::Failed(failure.into())),
        };
        let accept = |found: store::Stored| {
            let level = if found.was_awaited { Level::Replica } else { Level::Redis };
            open(&found.bytes, found.age, level)
        };
        match redis.shared.find(search, accept).await {
            Ok(Found::Value(outcome)) => Answer::Done(outcome),
            Ok(Found::Outcome(bytes)) => open(&bytes, Duration::ZERO, Level::Transient)
                .map_or(Answer::Fetch(None), Answer::Done),
            Ok(Found::Lease(lease)) => {
                let stamp = Stamp { made_at: self.upstream.clock.now(), purged_at };
                Answer::Fetch(Some(Claim { lease, stamp }))
            }
            Ok(Found::Nothing) | Err(_) => Answer::Fetch(None),
        }
    }

    /// `None` if there is no memory for it.
    fn admit(&self, reply: &Reply<'_>, age: Duration) -> Option<Arc<Entry>> {
        let mut buffer = Buffer::default();
        self.reserve(&mut buffer, reply.body.len(), true).then(|| buffer.push(reply.body))?;
        let status = StatusCode::from_u16(reply.status).ok()?;
        let fetched_at = self.upstream.clock.now() - age;
        Some(Arc::new(Entry::new(status, &reply.headers()?, buffer.freeze(), fetched_at)))
    }
}

impl Claim {
    /// Leaves the outcome for the others. A 200 is kept for `life`, if it has one.
    pub async fn finish(self, outcome: &Outcome, life: Option<Duration>) {
        let ending = match outcome {
            Outcome::Whole(entry, _) => {
                let bytes = stored::render(&Stored::Reply(Reply::of(entry, self.stamp)));
                match (entry.status, life) {
                    (StatusCode::OK, Some(life)) => Ending::Value(bytes, life),
                    (StatusCode::NOT_FOUND, _) => Ending::Obsolete(bytes),
                    _ => Ending::Outcome(bytes),
                }
            }
            Outcome::Failed(failure) => match failure.for_replicas() {
                Some(failure) => Ending::Outcome(stored::render(&Stored::Failed(failure))),
                None => Ending::Nothing,
            },
            Outcome::TooLarge(StatusCode::OK | StatusCode::NOT_FOUND) => {
                Ending::Obsolete(Vec::new())
            }
            Outcome::TooLarge(_) => Ending::Outcome(Vec::new()),
            Outcome::Abandoned => Ending::Nothing,
        };
        self.lease.finish(ending).await;
    }
}
