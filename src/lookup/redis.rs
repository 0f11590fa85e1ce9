//! The second level: replies in `cache.redis_url`, which one replica fetches for all.
//!
//! A replica that cannot read the state does not use this level, as it knows neither of a purge nor of a suspension.

use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;
use tracing::warn;

use super::Lookups;
use super::entry::Entry;
use super::flight::{FetchResult, Level};
use super::key::Key;
use super::memory::Buffer;
use super::policy::Policy;
use super::stored::{self, Reply, Stored};
use crate::base::clock::{Time, secs};
use crate::shared;
use crate::shared::{Arrival, CacheRedis, Ending, Found, Lease, PathId, Search, Stamp};
use crate::upstream::{Call, Claimed, Permit};

/// The version is that of the stored format.
const PREFIX: &str = "lookup:1";
/// Besides the body, for the headers.
const MAX_HEAD: usize = 512 << 10;
/// An entry in Redis that is hardly younger than the one in memory is the same.
const SAME_AGE: Duration = Duration::from_millis(50);
/// An admin waits this long for the entries to be deleted. The deletion then goes on unattended.
const PURGE_WAIT: Duration = secs(5);

/// The right to fetch a reply for all replicas.
pub struct Claim {
    lease: Lease,
    stamp: Stamp,
}

pub struct RedisLevel {
    lookups: Arc<Lookups>,
    redis: Arc<CacheRedis>,
}

impl RedisLevel {
    pub fn of(lookups: &Arc<Lookups>) -> Option<Self> {
        Some(Self { redis: lookups.redis.clone()?, lookups: lookups.clone() })
    }

    /// Brings into memory what Redis has, or will have once another replica's request has ended.
    /// Callers that miss together ask once.
    pub async fn consult(self, key: Key, call: &Call) -> Option<FetchResult> {
        let lookups = self.lookups.clone();
        let waiter = lookups.consultations.join(key, || None).ok()?;
        if let Some(flight) = waiter.start() {
            // Without this caller's directives, as it asks for all.
            let policy = Policy::new(&lookups.settings, call.class.api);
            let longest = policy.longest_life();
            let held =
                lookups.entries.get(&key).map(|old| lookups.age(&old).saturating_sub(SAME_AGE));
            let max_age = held.map_or(longest, |age| age.min(longest));
            let path = call.path_id();
            tokio::spawn(async move {
                let outcome = tokio::select! {
                    outcome = self.look(key, path, max_age) => outcome,
                    () = flight.closed() => None,
                };
                let store =
                    |outcome: &FetchResult| self.lookups.entries.store(&key, outcome, &policy);
                self.lookups.consultations.finish(
                    &key,
                    &flight,
                    outcome.unwrap_or(FetchResult::Abandoned),
                    store,
                );
            });
        }
        Some(waiter.outcome().await)
    }

    /// The way upstream for a request that has its permit, unless another replica spares it that.
    pub async fn claim(
        &self,
        key: Key,
        call: &Call,
        permit: Permit,
    ) -> Result<(Permit, Option<Claim>), FetchResult> {
        let path = call.path_id();
        let Some(purged_at) = self.lookups.upstream.tokens.cleared_at(path) else {
            return Ok((permit, None));
        };
        let policy = self.lookups.policy(call);
        let search = self.search(key, policy.longest_ttl(), |found| {
            self.accept(&key, path, &found, purged_at).filter(|outcome| match outcome {
                FetchResult::Whole(entry, level) => {
                    self.lookups.may_share(entry, *level, call, &policy)
                }
                _ => true,
            })
        });
        match self
            .lookups
            .upstream
            .claim_or_wait(call, permit, search)
            .await
            .map_err(FetchResult::Failed)?
        {
            Claimed::Done(outcome) => Err(outcome),
            Claimed::Send(permit, lease) => {
                let stamp = Stamp { made_at: self.lookups.upstream.clock.now(), purged_at };
                Ok((permit, lease.map(|lease| Claim { lease, stamp })))
            }
        }
    }

    /// Whether another replica is waiting for the reply that this one fetches.
    pub async fn is_wanted_elsewhere(&self, key: &Key) -> bool {
        shared::flight::is_wanted(&self.redis.shared, &name_of(key)).await
    }

    /// Deletes the entries. If that fails, their stamps keep them from being used.
    pub async fn purge(self) {
        let delete = tokio::spawn(async move {
            if let Err(error) = self.redis.delete_all(&format!("{PREFIX}:*}}")).await {
                warn!(%error, "the cleared lookups stay in Redis, unused, until they expire");
            }
        });
        let _ = tokio::time::timeout(PURGE_WAIT, delete).await;
    }

    async fn look(&self, key: Key, path: PathId, max_age: Duration) -> Option<FetchResult> {
        let purged_at = self.lookups.upstream.tokens.cleared_at(path)?;
        let accept = |found| self.accept(&key, path, &found, purged_at);
        match self.search(key, max_age, accept).wait().await {
            Ok(Found::Value(outcome)) => Some(outcome),
            _ => None,
        }
    }

    fn search<A>(&self, key: Key, max_age: Duration, accept: A) -> Search<A>
    where
        A: FnMut(shared::Stored) -> Option<FetchResult>,
    {
        let max_length = self.lookups.entries.memory.max_entry() + MAX_HEAD;
        Search::new(&self.redis.shared, name_of(&key), max_age, max_length, accept)
    }

    fn accept(
        &self,
        key: &Key,
        path: PathId,
        found: &shared::Stored,
        purged_at: Time,
    ) -> Option<FetchResult> {
        let level = match found.arrival {
            Arrival::Before => Level::Redis,
            Arrival::DuringTheWait => Level::Replica,
            Arrival::Transient => Level::Transient,
        };
        let is_older = |held: Arc<Entry>| self.lookups.age(&held) >= found.age;
        let is_obsolete = found.bytes.is_empty() && level != Level::Transient;
        if is_obsolete && self.lookups.entries.get(key).is_some_and(is_older) {
            self.lookups.entries.cache.invalidate(key);
        }
        match stored::parse(&found.bytes)? {
            Stored::Reply(reply) | Stored::Compressed(reply) => {
                let reply = Some(reply).filter(|reply| !reply.stamp.is_cleared_by(purged_at))?;
                Some(FetchResult::Whole(self.admit(path, &reply, found.age)?, level))
            }
            Stored::Failed(failure) => Some(FetchResult::Failed(failure.into())),
        }
    }

    /// `None` if there is no memory for it.
    fn admit(&self, path: PathId, reply: &Reply<'_>, age: Duration) -> Option<Arc<Entry>> {
        let mut buffer = Buffer::default();
        self.lookups
            .entries
            .reserve(&mut buffer, reply.body.len(), true)
            .then(|| buffer.push(reply.body))?;
        let status = StatusCode::from_u16(reply.status).ok()?;
        let fetched_at = self.lookups.upstream.clock.steady() - age;
        Some(Arc::new(Entry::new(path, status, &reply.headers()?, buffer.freeze(), fetched_at)))
    }
}

impl Claim {
    /// Leaves the outcome for the others.
    pub async fn finish(self, outcome: &FetchResult, policy: &Policy) {
        let Self { lease, stamp } = self;
        match outcome {
            FetchResult::Whole(entry, _) => {
                let render = || stored::render(&Stored::of(entry, stamp));
                lease.finish(policy.ending(entry.status), entry.body.len(), render).await;
            }
            FetchResult::Failed(failure) => {
                let Some(failure) = failure.for_replicas() else { return };
                lease.finish(Ending::Outcome, 0, || stored::render(&Stored::Failed(failure))).await;
            }
            FetchResult::TooLarge(status) => {
                // Unless the caller refused the stored entry for its age, that entry may be good, and only
                // too large for this replica's memory.
                let was_too_old = *status == StatusCode::OK && policy.max_age.is_some();
                let is_obsolete = was_too_old || *status == StatusCode::NOT_FOUND;
                let ending = if is_obsolete { Ending::Obsolete } else { Ending::Outcome };
                lease.finish(ending, 0, Vec::new).await;
            }
            FetchResult::Abandoned => {}
        }
    }
}

/// The braces make a Cluster keep all of an entry's keys on one node.
fn name_of(key: &Key) -> String {
    format!("{PREFIX}:{{{key}}}")
}
