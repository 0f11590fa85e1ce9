//! This process's copy of the roster, kept in step with the store. A change counts only once it is stored.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::Mutex;
use tracing::{info, warn};

use super::change::{Change, Rejection};
use super::roster::Roster;
use super::{Clients, Known};
use crate::base::Secret;
use crate::config::Config;
use crate::store::{ClientsMark, Document, Envelope, Store, Unreadable};

/// Each lost round means that another replica wrote, so the store as a whole makes progress.
const ROUNDS: usize = 32;
/// Of the stored document, which every replica reads after each change.
const MAX_SIZE: usize = 8 << 20;
/// Each replica looks at the store once a second.
const RESTORING: Duration = Duration::from_millis(1500);

pub struct Registry {
    clients: Arc<Clients>,
    store: Arc<Store>,
    mark: ClientsMark,
    copy: Mutex<LocalCopy>,
}

struct LocalCopy {
    /// `None` until the store has been read.
    known: Option<Known>,
    /// The stored document, if it has all that is known, under the present key. Empty if there is none.
    in_step: Option<Bytes>,
    /// Whether this process has tried to leave the mark.
    has_marked: bool,
    envelope: Envelope,
}

impl Registry {
    pub async fn open(config: &Config, clients: Arc<Clients>, store: Arc<Store>) -> Arc<Self> {
        // A Redis that was just emptied looks like a new one, until the running replicas have restored it.
        let would_open = config.opens_without_clients() && !config.clients_mark().exists();
        if would_open && store.is_remote() && store.clients().await == Ok(None) {
            tokio::time::sleep(RESTORING).await;
            // An empty document spares later starts the wait.
            let _ = store.swap_clients(None, &[]).await;
        }
        let copy = LocalCopy {
            known: None,
            in_step: None,
            has_marked: false,
            envelope: Envelope::new(config),
        };
        let registry = Self { clients, store, mark: ClientsMark::new(config), copy: copy.into() };
        let _ = registry.sync().await;
        Arc::new(registry)
    }

    /// Seals the roster with a new `state.key`.
    pub async fn set_key(&self, key: Option<Secret>) {
        let mut copy = self.copy.lock().await;
        copy.envelope.set_key(key);
        copy.in_step = None;
        let _ = self.run(&mut copy, None).await;
    }

    /// Takes in what other replicas have stored, and stores what the store has lost.
    pub async fn sync(&self) -> Result<(), Rejection> {
        self.run(&mut *self.copy.lock().await, None).await
    }

    /// Leaves this replica's report, or with an empty one withdraws it. Syncs if the store's answer shows a need.
    pub async fn post_report(&self, report: Vec<u8>) {
        let in_step = self.copy.lock().await.in_step.clone();
        let answer = self.store.post_report(report, in_step.as_deref().unwrap_or_default()).await;
        let may_have_changed = answer.unwrap_or(true);
        if may_have_changed || in_step.is_none() {
            let _ = self.sync().await;
        }
    }

    /// On success, the change is stored and in force on this replica.
    pub async fn change(&self, name: &str, change: Change) -> Result<(), Rejection> {
        self.run(&mut *self.copy.lock().await, Some((name, change))).await
    }

    async fn run(
        &self,
        copy: &mut LocalCopy,
        change: Option<(&str, Change)>,
    ) -> Result<(), Rejection> {
        let outcome = self.exchange(copy, change).await;
        copy.known.iter().for_each(|known| self.clients.set_stored(known));
        if let Err(Rejection::StoreFailed(cause)) = &outcome {
            copy.in_step = None;
            self.store.report_clients(Some(cause.clone()));
        } else if outcome.is_ok() {
            self.store.report_clients(None);
            let has_had_clients = copy.known.as_ref().is_some_and(|it| it.roster.has_had_clients);
            if has_had_clients
                && !std::mem::replace(&mut copy.has_marked, true)
                && let Err(error) = self.mark.write().await
            {
                warn!(%error, "cannot note in state.dir that clients are stored; keep one in the settings, so that an emptied store cannot open the proxy");
            }
        }
        outcome
    }

    async fn exchange(
        &self,
        copy: &mut LocalCopy,
        change: Option<(&str, Change)>,
    ) -> Result<(), Rejection> {
        for _ in 0..ROUNDS {
            let bytes = self.store.clients().await.map_err(failed)?;
            if change.is_none()
                && copy.in_step.as_deref() == Some(bytes.as_deref().unwrap_or_default())
            {
                return Ok(());
            }
            copy.in_step = None;
            if bytes.is_none() {
                // Whatever emptied the store may have taken the mark too.
                copy.has_marked = false;
            }
            let (stored, is_under_this_key) = self.open_stored(&copy.envelope, bytes.as_deref())?;
            let known = match &mut copy.known {
                Some(known) => known,
                None => copy.known.insert(self.left_in_folder(&copy.envelope).await?),
            };
            Arc::make_mut(&mut known.roster).merge(&stored);

            let mut new = Roster::clone(&known.roster);
            if let Some((name, change)) = change.clone() {
                let (config, now) = (self.clients.config(), self.clients.clock.now());
                change.apply(&mut new, name, self.clients.get(name).is_some(), &config, now)?;
            }
            if new == stored && is_under_this_key {
                copy.in_step = Some(bytes.unwrap_or_default().into());
                return Ok(());
            }
            let sealed = copy.envelope.wrap(&new).map_err(failed)?;
            if change.is_some() && sealed.len() > MAX_SIZE.max(bytes.as_ref().map_or(0, Vec::len)) {
                let message = "the stored clients would take over 8 MiB; remove keys or subjects";
                return Err(Rejection::Conflict(message.to_owned()));
            }
            if self.store.swap_clients(bytes.as_deref(), &sealed).await.map_err(failed)? {
                (known.roster, copy.in_step) = (Arc::new(new), Some(sealed.into()));
                return Ok(());
            }
        }
        Err(failed("other replicas keep changing the clients"))
    }

    /// What cannot be opened is never overwritten or set aside, as a proxy must not start as if it had no clients.
    fn open_stored(
        &self,
        envelope: &Envelope,
        bytes: Option<&[u8]>,
    ) -> Result<(Roster, bool), Rejection> {
        let bytes = bytes.filter(|bytes| !(bytes.is_empty() && self.store.is_remote()));
        let Some(bytes) = bytes else { return Ok((Roster::default(), true)) };
        let opened = match envelope.open(bytes) {
            // Whoever can write to Redis could otherwise make a key.
            Ok(_) if self.store.is_remote() && !Envelope::is_sealed(bytes) => {
                Err(Unreadable::Corrupt)
            }
            opened => opened,
        };
        opened.map_err(|cause| unreadable(&self.store.place(Document::Clients), &cause))
    }

    /// What `state.dir` adds to the store: the mark, and with Redis the clients to carry over.
    async fn left_in_folder(&self, envelope: &Envelope) -> Result<Known, Rejection> {
        let (is_marked, legacy) = self.mark.read().await.map_err(failed)?;
        let Some(legacy) = legacy else { return Ok(Known { roster: Arc::default(), is_marked }) };
        let (roster, _) =
            envelope.open(&legacy.record).map_err(|cause| unreadable(&legacy.place, &cause))?;
        info!(file = legacy.place, "carrying the stored clients over to Redis");
        Ok(Known { roster: Arc::new(roster), is_marked })
    }
}

fn failed(cause: impl ToString) -> Rejection {
    Rejection::StoreFailed(cause.to_string())
}

fn unreadable(place: &str, cause: &Unreadable) -> Rejection {
    let cure =
        "; restore it, or delete it and the running replicas write back the clients that they know";
    failed(format!("{place} {cause}{}", if *cause == Unreadable::Corrupt { cure } else { "" }))
}
