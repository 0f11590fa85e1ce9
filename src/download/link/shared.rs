//! Links in the state's Redis, so that a fleet buys one where a single process would.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use serde::{Deserialize, Serialize};

use crate::base::Secret;
use crate::config::Config;
use crate::download::file::FileId;
use crate::redis::RedisKeyspace;
use crate::shared::{Arrival, Ending, Lease, PathId, Search, Stored, flight};
use crate::store::Envelope;
use crate::token::Tokens;
use crate::upstream::Failure;
use crate::upstream::failure::Relayed;
use crate::wme::{LINK_LIFE, Location};

const MAX_SEALED: usize = 256 << 10;

pub struct SharedLinks {
    redis: RedisKeyspace,
    envelope: ArcSwap<Envelope>,
    tokens: Arc<Tokens>,
}

/// A link that another replica bought.
pub struct Offer {
    pub location: Location,
    pub life_left: Duration,
    /// Names it in Redis.
    pub id: String,
}

/// What another replica's request came to.
pub type Answer = Result<Offer, Failure>;

/// What is sealed. It names the file, so that it cannot be moved to another's key.
#[derive(Serialize, Deserialize)]
struct Sealed {
    #[serde(with = "hex")]
    file: FileId,
    url: Secret,
    life_ms: u64,
}

impl SharedLinks {
    pub fn new(redis: RedisKeyspace, config: &Config, tokens: Arc<Tokens>) -> Arc<Self> {
        Arc::new(Self { redis, envelope: ArcSwap::from_pointee(Envelope::new(config)), tokens })
    }

    /// Takes up a new `state.key`.
    pub fn configure(&self, config: &Config) {
        // Without a key, links would go to Redis unsealed.
        if config.state.key.is_some() {
            self.envelope.store(Arc::new(Envelope::new(config)));
        }
    }

    /// `spent` names a link that is known to be no good. `None` until the state has been read.
    pub fn search(
        &self,
        file: FileId,
        spent: Option<String>,
    ) -> Option<Search<impl FnMut(Stored) -> Option<Answer>>> {
        let accept = move |stored: Stored| {
            if stored.arrival == Arrival::Transient {
                return Some(Err(postcard::from_bytes::<Relayed>(&stored.bytes).ok()?.into()));
            }
            if spent.as_ref() == Some(&stored.writer) {
                self.withdraw(&file, stored.writer);
                return None;
            }
            self.open(&file, stored).map(Ok)
        };
        Some(Search::new(&self.redis, self.name(&file)?, LINK_LIFE, MAX_SEALED, accept))
    }

    /// Says whether the others can now find it.
    pub async fn offer(
        &self,
        lease: Lease,
        file: &FileId,
        location: &Location,
        life: Duration,
    ) -> bool {
        let life_ms = life.as_millis() as u64;
        let sealed = Sealed { file: *file, url: location.url(), life_ms };
        let Ok(bytes) = self.envelope.load().wrap(&sealed) else { return false };
        lease.finish(Ending::Value(life), bytes.len(), || bytes).await
    }

    pub fn withdraw(&self, file: &FileId, id: String) {
        let Some(name) = self.name(file) else { return };
        let redis = self.redis.clone();
        tokio::spawn(async move { flight::forget(&redis, &name, &id).await });
    }

    /// Notes the version that a HEAD showed, as a caller's next request may go to another replica.
    pub async fn announce(&self, file: &FileId, etag: &str, life: Duration) {
        let _ = self.redis.note(&version_name(file), etag, life).await;
    }

    pub async fn announced(&self, file: &FileId) -> Option<String> {
        self.redis.noted(&version_name(file)).await.ok().flatten()
    }

    fn open(&self, file: &FileId, stored: Stored) -> Option<Offer> {
        let (sealed, is_sealed): (Sealed, _) = self.envelope.load().open(&stored.bytes).ok()?;
        let is_good = is_sealed && sealed.file == *file;
        let location = Location::parse(sealed.url.expose()).filter(|_| is_good)?;
        let life = Duration::from_millis(sealed.life_ms).min(LINK_LIFE);
        Some(Offer { location, life_left: life.checked_sub(stored.age)?, id: stored.writer })
    }

    /// The name changes with each purge or eviction, which so forgets the links.
    fn name(&self, file: &FileId) -> Option<String> {
        Some(format!(
            "link:1:{}:{}",
            self.tokens.cleared_at(PathId::of_file(file))?.0,
            hex::encode(file)
        ))
    }
}

/// Spares those who wait the same failure, if it is one that they would meet too.
pub async fn share_failure(lease: Lease, failure: &Failure) {
    if let Some(bytes) = failure.for_replicas().and_then(|it| postcard::to_allocvec(&it).ok()) {
        lease.finish(Ending::Outcome, bytes.len(), || bytes).await;
    }
}

fn version_name(file: &FileId) -> String {
    format!("version:1:{}", hex::encode(file))
}
