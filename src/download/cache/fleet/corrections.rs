//! Brings a filler's account of the bucket in line with what other replicas know of it.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use super::super::archive::Archive;
use super::super::archive::block::range_of;
use super::super::spans::Spans;
use super::errand::Errand;
use super::message::{Report, Tag};
use super::uploads::Uploads;
use crate::base::clock::{Time, secs};

const AUDIT_EVERY: Duration = secs(30);

#[derive(Default)]
pub struct Corrections {
    /// Those that are allowed for, and still reported.
    noted: BTreeSet<Tag>,
    auditing: Errand,
}

impl Corrections {
    pub fn noted(&self) -> Vec<Tag> {
        self.noted.iter().copied().collect()
    }

    pub fn take(
        &mut self,
        reports: &[Report],
        uploads: &Arc<Uploads>,
        archive: &Arc<Archive>,
        now: Time,
    ) {
        let before = std::mem::take(&mut self.noted);
        let mut is_news =
            |tag, copy| self.noted.insert(tag) && !before.contains(&tag) && copy == uploads.copy;
        for handover in reports.iter().flat_map(|report| &report.handover) {
            if is_news(handover.tag, handover.copy) {
                uploads.adopt(&handover.held);
            }
        }
        let damage = reports.iter().flat_map(|report| &report.damage);
        let new = damage.filter(|damage| is_news(damage.tag, damage.copy));
        let lost: Spans =
            new.map(|damage| range_of(damage.block, uploads.copy.version.size)).collect();
        if lost.is_empty() {
            return;
        }
        uploads.forget(&lost);
        // Whatever took one block may have taken thousands, which readers would find one by one.
        let uploads = uploads.clone();
        let archive = archive.clone();
        self.auditing.run_every(AUDIT_EVERY, now, async move {
            if let Ok(lost) = archive.audit(&uploads.copy, &uploads.published()).await {
                uploads.forget(&lost);
            }
        });
    }
}
