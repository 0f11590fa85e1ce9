//! Finds or makes the copy that a new filler fills.

use std::sync::Arc;

use super::super::archive::name::{CopyName, VersionId};
use super::super::archive::{Booking, Found, Listed, Presence, Shortage};
use super::super::entry::Entry;
use super::super::spans::Spans;
use super::super::volume::{Manifest, Name};
use super::message::Stock;
use super::session::Session;
use super::uploads::Uploads;
use crate::shared::Stamp;

/// A copy that is open for filling.
pub struct Opened {
    /// What the planner and the fills work on. It is on no volume.
    pub entry: Arc<Entry>,
    pub uploads: Arc<Uploads>,
    pub presence: Presence,
}

impl Opened {
    /// `inherited` is what the last filler announced, which may be more than it saved.
    pub async fn open(session: &Session, inherited: Option<Stock>) -> Result<Self, Shortage> {
        let archive = &session.fleet.archive;
        if !archive.bucket.can_write() {
            return Err(Shortage::Bucket);
        }
        let subject = session.subject;
        let found = archive.find(&subject.file, Some(subject.version), subject.purged_at).await?;
        let is_new = found.is_none();
        let Found { listed, mut manifest } = found.unwrap_or_else(|| empty(session));
        let copy = listed.name;
        if let Some(stock) = inherited.filter(|stock| stock.copy == copy) {
            manifest.held.extend(stock.held.within(0..copy.version.size));
            manifest.headers = stock.headers;
        }
        // In this order, or the copy would look abandoned.
        let presence = Presence::establish(archive, copy, session.confirmed_at()).await?;
        if is_new {
            archive.save(&copy, manifest.clone()).await?;
        }
        let entry = Entry::found(Name::new(copy.file), manifest, session.confirmed_at());
        let booking = Booking::new(archive.clone(), &listed);
        let uploads = Uploads::new(session.fleet.clone(), copy, entry.clone(), booking);
        Ok(Self { entry, uploads, presence })
    }
}

fn empty(session: &Session) -> Found {
    let Session { subject, current, fleet, .. } = session;
    let stamp = Stamp { made_at: fleet.supply.now(), purged_at: subject.purged_at };
    let manifest = Manifest {
        version: current.version.clone(),
        modified: current.modified,
        headers: Vec::new(),
        held: Spans::default(),
    };
    let name = CopyName::new(subject.file, VersionId::of(&current.version), stamp);
    Found { listed: Listed::unmarked(name), manifest }
}
