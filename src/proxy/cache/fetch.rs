//! The task that fetches one reply for everyone who waits for it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use http::{Response, StatusCode};
use tokio::sync::{OwnedSemaphorePermit, oneshot, watch};

use super::Lookups;
use super::entry::{Entry, Key};
use crate::net::Body;
use crate::proxy::Failure;
use crate::proxy::send::Call;
use crate::sync::lock;

/// Ten of the largest articles. No entry may take more than a quarter of the cache either.
const MAX_ENTRY: u64 = 32 << 20;
/// The request is paid for, so it runs on this long with nobody waiting: the caller may retry.
const LINGER: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub enum Outcome {
    Whole(Arc<Entry>),
    Failed(Failure),
    TooLarge,
}

/// Brings the leader a reply that is too large to share.
pub type Handover = oneshot::Receiver<Response<Body>>;

impl Lookups {
    pub(super) fn fly(
        self: Arc<Self>,
        key: Key,
        call: Call,
        flight: watch::Sender<Option<Outcome>>,
        store: bool,
    ) -> Handover {
        let (handover, receiver) = oneshot::channel();
        let purges = self.purges.load(Relaxed);
        tokio::spawn(async move {
            let abandoned = async {
                loop {
                    flight.closed().await;
                    tokio::time::sleep(LINGER).await;
                    if flight.is_closed() {
                        break;
                    }
                }
            };
            let outcome = tokio::select! {
                outcome = self.fetch(&call, handover) => outcome.unwrap_or_else(Outcome::Failed),
                // Whoever joins at this very moment then fetches for itself.
                () = abandoned => Outcome::TooLarge,
            };
            let mut flights = lock(&self.flights);
            if let Outcome::Whole(entry) = &outcome
                && self.purges.load(Relaxed) == purges
            {
                match entry.status {
                    StatusCode::OK if store => self.entries.insert(key, entry.clone()),
                    // A deleted article must not come back as a stale copy.
                    StatusCode::NOT_FOUND => self.entries.invalidate(&key),
                    _ => {}
                }
            }
            if flights.get(&key).is_some_and(|current| current.same_channel(&flight)) {
                flights.remove(&key);
            }
            flight.send_replace(Some(outcome));
        });
        receiver
    }

    async fn fetch(
        &self,
        call: &Call,
        handover: oneshot::Sender<Response<Body>>,
    ) -> Result<Outcome, Failure> {
        let (head, mut body) = self.upstream.send(call).await?.into_parts();
        let (mut bytes, mut room) = (Vec::new(), None);
        let mut fits = self.reserve(&mut room, body.remaining().unwrap_or(0));
        if fits {
            bytes.reserve_exact(body.remaining().unwrap_or(0) as usize);
        }
        while fits {
            let Some(chunk) = body.chunk().await? else {
                return Ok(Outcome::Whole(Arc::new(Entry::new(
                    head.status,
                    &head.headers,
                    bytes,
                    self.upstream.clock.now(),
                ))));
            };
            bytes.extend_from_slice(&chunk);
            fits = self.reserve(&mut room, bytes.len() as u64);
        }
        let rest = Body::unfold(
            (Some((Bytes::from(bytes), room)), body),
            |(start, mut body)| async move {
                let chunk = match start.filter(|(bytes, _)| !bytes.is_empty()) {
                    Some((bytes, _)) => Some(bytes),
                    None => body.chunk().await?,
                };
                Ok(chunk.map(|chunk| (chunk, (None, body))))
            },
        );
        let _ = handover.send(Response::from_parts(head, rest));
        Ok(Outcome::TooLarge)
    }

    /// Grows `room` to hold `size` bytes, if a reply may be that large and the memory is free.
    fn reserve(&self, room: &mut Option<OwnedSemaphorePermit>, size: u64) -> bool {
        if size > MAX_ENTRY.min(self.settings.max_size / 4) {
            return false;
        }
        let held = room.as_ref().map_or(0, OwnedSemaphorePermit::num_permits) as u32;
        let Ok(more) =
            self.buffers.clone().try_acquire_many_owned(((size >> 10) as u32).saturating_sub(held))
        else {
            return false;
        };
        match room {
            Some(room) => room.merge(more),
            None => *room = Some(more),
        }
        true
    }
}
