//! This process's copy of the record, kept in step with the store.

use std::sync::Arc;

use tracing::{info, warn};

use super::record::Record;
use crate::clock::Time;
use crate::config::Secret;
use crate::store::{Envelope, Store, Unreadable};

pub struct Replica {
    pub record: Record,
    /// Why the store is out of step, if it is.
    pub trouble: Option<Trouble>,
    /// Whether the store has ever been read. Until then a shared one may hold a suspension.
    pub informed: bool,
    pub store: Arc<dyn Store>,
    envelope: Envelope,
    /// The stored bytes last seen and what they hold, to skip opening them again.
    seen: Option<(Vec<u8>, Record)>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Trouble {
    pub message: String,
    pub wrong_key: bool,
}

impl Replica {
    pub fn new(store: Arc<dyn Store>, envelope: Envelope) -> Self {
        Self {
            record: Record::default(),
            trouble: None,
            informed: false,
            store,
            envelope,
            seen: None,
        }
    }

    /// The next sync seals the record anew.
    pub fn set_key(&mut self, key: Option<Secret>) {
        self.envelope.set_key(key);
        self.seen = None;
    }

    pub fn is_shared(&self) -> bool {
        self.store.shared().is_some()
    }

    /// Whether this replica may act: alone, it always may.
    pub fn may_act(&self) -> bool {
        self.informed || !self.is_shared()
    }

    /// Merges the stored record into ours and stores the result. What cannot be read is never
    /// overwritten. On failure the copy in memory serves on.
    pub async fn sync(&mut self, now: Time) {
        let trouble = self.exchange(now).await.err();
        self.record.enforce(now);
        match (&self.trouble, &trouble) {
            (None, Some(trouble)) if !trouble.wrong_key || self.informed => {
                warn!(
                    cause = trouble.message,
                    "the state cannot be stored; running from memory until it can"
                );
            }
            (Some(_), None) => info!("the state is stored again"),
            _ => {}
        }
        self.trouble = trouble;
    }

    async fn exchange(&mut self, now: Time) -> Result<(), Trouble> {
        // Each lost round means that another replica wrote, so the store as a whole makes progress.
        for _ in 0..16 {
            let bytes = self.store.read().await.map_err(trouble)?;
            let stored = match (&bytes, &self.seen) {
                (None, _) => Some(Record::default()),
                (Some(bytes), Some((seen, record))) if bytes == seen => Some(record.clone()),
                (Some(bytes), _) => match self.envelope.open::<Record>(bytes) {
                    Ok((record, as_wanted)) => {
                        self.record.merge(&record);
                        self.seen = as_wanted.then(|| (bytes.clone(), record.clone()));
                        as_wanted.then_some(record)
                    }
                    Err(Unreadable::Corrupt) => {
                        warn!(
                            place = self.store.place(),
                            "the stored state is corrupt; setting it aside"
                        );
                        self.store.set_aside(bytes).await.map_err(trouble)?;
                        continue;
                    }
                    Err(cause) => {
                        let message = format!("{} {cause}", self.store.place());
                        return Err(Trouble { message, wrong_key: cause != Unreadable::Newer });
                    }
                },
            };
            self.informed = true;
            self.record.enforce(now);
            if stored.as_ref() == Some(&self.record) {
                return Ok(());
            }
            let new = self.envelope.wrap(&self.record).map_err(trouble)?;
            if self.store.swap(bytes.as_deref(), &new).await.map_err(trouble)? {
                self.seen = Some((new, self.record.clone()));
                return Ok(());
            }
        }
        Err(trouble("other replicas keep changing the state"))
    }
}

fn trouble(cause: impl ToString) -> Trouble {
    Trouble { message: cause.to_string(), wrong_key: false }
}
