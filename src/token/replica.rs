//! This process's copy of the record, kept in step with the store.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;
use tracing::warn;

use super::record::Record;
use crate::base::Secret;
use crate::base::clock::Time;
use crate::store::{self, Document, Envelope, Role, Store, Unreadable};

/// Each lost round means that another replica wrote, so the store as a whole makes progress.
const ROUNDS: usize = 16;
/// Redis may come back stale or empty, and does so for every replica at once. One that knows
/// nothing yet gives the others this long to restore it.
const RESTORING: Duration = Duration::from_secs(3);

/// The record in memory, and what is known of the stored one.
pub struct Replica {
    pub record: Record,
    /// What the store held when it was last read or written.
    stored: Record,
    /// The bytes of `stored`, if they need no sealing anew.
    bytes: Option<Vec<u8>>,
    /// Whether the store has ever been read. Until then it may hold a suspension.
    informed: bool,
    /// Until then, what it has read may still lack one.
    trusted_from: Instant,
    /// Whether the last sync met a disk that hangs.
    is_overdue: bool,
    store: Arc<Store>,
    envelope: Envelope,
    role: Role,
}

/// Why the record is out of step with the store.
#[derive(Debug, thiserror::Error)]
pub enum Fault {
    #[error(transparent)]
    Store(#[from] store::Error),
    #[error("{place} {cause}")]
    Unreadable { place: String, cause: Unreadable },
    #[error("{0}")]
    Unwritten(String),
}

impl Replica {
    pub fn new(store: Arc<Store>, envelope: Envelope, role: Role) -> Self {
        Self {
            record: Record::default(),
            stored: Record::default(),
            bytes: None,
            informed: false,
            trusted_from: Instant::now(),
            is_overdue: false,
            store,
            envelope,
            role,
        }
    }

    /// The next sync seals the record anew.
    pub fn set_key(&mut self, key: Option<Secret>) {
        self.envelope.set_key(key);
        self.bytes = None;
    }

    pub fn stored(&self) -> &Record {
        &self.stored
    }

    /// A folder that refuses to be read is no reason to wait: it is not likely to come back.
    pub fn may_act(&self) -> bool {
        if self.store.is_remote() {
            self.informed && Instant::now() >= self.trusted_from
        } else {
            self.informed || !self.is_overdue
        }
    }

    /// Merges the stored record into ours and stores the result. What cannot be read is never
    /// overwritten. On failure the copy in memory serves on.
    pub async fn sync(&mut self, now: Time) -> Result<(), Fault> {
        let outcome = self.exchange(now).await;
        self.record.enforce(now);
        if !self.informed && matches!(outcome, Err(Fault::Store(_))) {
            self.trusted_from = Instant::now() + RESTORING;
        }
        self.is_overdue = matches!(outcome, Err(Fault::Store(store::Error::Overdue(_))));
        outcome?;
        if self.role == Role::Owner {
            self.store.finish_carry_over().await?;
        }
        Ok(())
    }

    async fn exchange(&mut self, now: Time) -> Result<(), Fault> {
        for _ in 0..ROUNDS {
            let bytes = self.store.read().await?;
            let as_wanted = match (&bytes, self.take_in(bytes.as_deref())) {
                (_, Ok(as_wanted)) => as_wanted,
                (Some(bytes), Err(Unreadable::Corrupt)) if self.role == Role::Owner => {
                    let place = self.store.place(Document::Account);
                    warn!(place, "the stored state is corrupt; setting it aside");
                    self.store.set_aside(bytes).await?;
                    continue;
                }
                (_, Err(cause)) => {
                    return Err(Fault::Unreadable {
                        place: self.store.place(Document::Account),
                        cause,
                    });
                }
            };
            if !self.informed {
                self.take_in_legacy().await?;
            }
            self.informed = true;
            self.record.enforce(now);
            // Not our copy itself, whose times may have been rewound to this machine's clock.
            let mut merged = self.stored.clone();
            merged.merge(&self.record);
            // Sealing with a guest's key would lock the owner out.
            let is_done = if as_wanted { self.stored == merged } else { self.role == Role::Guest };
            if is_done {
                return Ok(());
            }
            let new = self.envelope.wrap(&merged);
            let new = new.map_err(|error| Fault::Unwritten(error.to_string()))?;
            if self.store.swap(bytes.as_deref(), &new).await? {
                self.stored = merged;
                self.bytes = Some(new);
                return Ok(());
            }
        }
        Err(Fault::Unwritten("other replicas keep changing the state".to_owned()))
    }

    /// Says whether the record is stored under the present key.
    fn take_in(&mut self, bytes: Option<&[u8]>) -> Result<bool, Unreadable> {
        if bytes.is_some() && bytes == self.bytes.as_deref() {
            return Ok(true);
        }
        let opened = bytes.map(|bytes| self.envelope.open(bytes)).transpose()?;
        let (stored, as_wanted) = opened.unwrap_or((Record::default(), true));
        self.record.merge(&stored);
        self.stored = stored;
        self.bytes = bytes.filter(|_| as_wanted).map(<[u8]>::to_vec);
        Ok(as_wanted)
    }

    /// Merges the record of the folder that was used before Redis.
    async fn take_in_legacy(&mut self) -> Result<(), Fault> {
        let Some(legacy) = self.store.legacy().await? else { return Ok(()) };
        match self.envelope.open(&legacy.record) {
            Ok((record, _)) => self.record.merge(&record),
            Err(Unreadable::Corrupt) => {
                warn!(place = legacy.place, "the state is corrupt, and is not carried over");
            }
            Err(cause) => return Err(Fault::Unreadable { place: legacy.place, cause }),
        }
        Ok(())
    }
}

impl Fault {
    pub fn is_wrong_key(&self) -> bool {
        matches!(self, Self::Unreadable { cause, .. } if cause.is_wrong_key())
    }
}
