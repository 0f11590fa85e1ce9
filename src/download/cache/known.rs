//! What follows from the HEADs that any replica has sent: which copies are out of date, and which may
//! stand in while upstream fails.

use std::time::Duration;

use http::StatusCode;

use super::Cache;
use super::archive::name::VersionId;
use super::check::SHARED_FOR;
use crate::base::clock::secs;
use crate::base::lock;
use crate::download::file::file_id;
use crate::download::link::Slot;
use crate::download::versions::Current;
use crate::upstream::Call;

/// Longer than any replica goes by a HEAD of its own.
const ANNOUNCED_FOR: Duration = secs(15);

impl Cache {
    /// Brings the cache and the other replicas in line with a HEAD that has just been answered.
    pub(super) async fn follow(&self, head: &Call, slot: &Slot, status: StatusCode) {
        let file = file_id(head);
        let current = lock(&slot.versions).current().cloned();
        if let Some(disk) = &self.disk {
            disk.follow(&file, status, current.as_ref()).await;
        }
        let etag = match (status, &current) {
            (StatusCode::OK, Some(Current { version, .. })) => {
                self.fleet.iter().for_each(|fleet| fleet.archive.saw(file, VersionId::of(version)));
                version.etag.as_str()
            }
            (StatusCode::NOT_FOUND, _) if !self.stale_if_error.is_zero() => {
                lock(&slot.versions).unconfirm();
                if let Some(fleet) = &self.fleet {
                    Box::pin(fleet.disown(&file)).await;
                }
                ""
            }
            _ => return,
        };
        if let Some(shared) = &self.source.links.shared {
            shared.announce(&file, etag, ANNOUNCED_FOR + self.stale_if_error).await;
        }
    }

    /// Whether another replica has last seen another version than this one knows.
    pub(super) async fn is_overtaken(&self, call: &Call, slot: &Slot) -> bool {
        let known = lock(&slot.versions).current().map(|current| current.version.etag.clone());
        let Some(known) = known else { return false };
        self.announced(call).await.is_some_and(|announced| announced != known)
    }

    /// The version that may stand in while upstream fails: the last that was seen, if it is whole.
    pub(super) async fn stale(&self, call: &Call, slot: &Slot) -> Option<Current> {
        if self.stale_if_error.is_zero() {
            return None;
        }
        let file = file_id(call);
        let known = lock(&slot.versions).current().cloned();
        let announced = self.announced(call).await;
        let latest = announced.as_ref().or(known.as_ref().map(|known| &known.version.etag));
        let is_allowed = |copy: &Current| {
            let is_recent = self.now() - copy.confirmed_at < SHARED_FOR + self.stale_if_error;
            is_recent && latest.is_none_or(|latest| *latest == copy.version.etag)
        };
        let on_disk = self.disk.as_ref().and_then(|disk| disk.complete(&file)).filter(is_allowed);
        if on_disk.is_some() {
            return on_disk;
        }
        let mut copy = Box::pin(self.fleet.as_ref()?.complete(&file)).await?;
        if let Some(known) = known.as_ref().filter(|known| known.version == copy.version) {
            copy.confirmed_at = copy.confirmed_at.max(known.confirmed_at);
        }
        Some(copy).filter(is_allowed)
    }

    /// The ETag that a replica last saw. It is empty if that saw no file.
    async fn announced(&self, call: &Call) -> Option<String> {
        self.source.links.shared.as_ref()?.announced(&file_id(call)).await
    }
}
