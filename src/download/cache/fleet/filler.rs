//! The task that fetches one version of a file for the whole fleet, on the replica that has the lease.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout_at};

use super::super::archive::Shortage;
use super::super::fill;
use super::super::fills::Fills;
use super::super::spans::Spans;
use super::super::volume::Manifest;
use super::corrections::Corrections;
use super::errand::Errand;
use super::message::{Bulletin, End, Report, Stock};
use super::opening::Opened;
use super::session::Session;
use super::stand_ins::StandIns;
use crate::base::clock::{Time, secs};

const TICK: Duration = Duration::from_millis(100);
/// What is fetched again if Redis and this replica fail together.
const SAVE_EVERY: Duration = secs(2);
const LOOK_FOR_A_LINK_EVERY: Duration = secs(1);
/// A lone range may turn out to be the first of a scan.
const AFTER_A_RANGE: Duration = secs(10);
/// When it cannot store, it says so for this long. The next readers then find a new filler.
const AFTER_A_SHORTAGE: Duration = secs(3);
/// Readers wait no longer than this for a copy to be opened and given room.
const MAX_START: Duration = secs(4);

pub struct Filler {
    session: Arc<Session>,
    opened: Opened,
    fills: Fills,
    stand_ins: StandIns,
    reports: watch::Receiver<Vec<Report>>,
    bulletin: watch::Sender<Bulletin>,
    corrections: Corrections,
    uploading: JoinSet<()>,
    saving: Errand,
    saved: Spans,
    looking: Errand,
    booking: Errand,
    short_since: Option<Time>,
}

impl Filler {
    /// It ends when there is nothing more to fetch, and all that it fetched is stored.
    pub async fn run(
        session: Arc<Session>,
        inherited: Option<Stock>,
        reports: watch::Receiver<Vec<Report>>,
        bulletin: watch::Sender<Bulletin>,
    ) {
        let deadline = Instant::now() + MAX_START;
        let too_slow = || session.fleet.archive.bucket.report_slow("beginning a file", MAX_START);
        let opened = timeout_at(deadline, Opened::open(&session, inherited)).await;
        let Ok(Ok(opened)) = opened.inspect_err(|_| too_slow()) else {
            return turn_all_away(reports, bulletin).await;
        };
        let held = opened.uploads.published();
        let supply = session.fleet.supply.clone();
        let mut filler = Self {
            fills: Fills::new(supply, opened.entry.clone(), opened.uploads.clone()),
            stand_ins: StandIns::new(held.clone()),
            session: session.clone(),
            opened,
            reports,
            bulletin,
            corrections: Corrections::default(),
            uploading: JoinSet::new(),
            saving: Errand::default(),
            saved: held,
            looking: Errand::default(),
            booking: Errand::default(),
            short_since: None,
        };
        if timeout_at(deadline, filler.book_for_the_first_readers()).await.is_err() {
            too_slow();
            filler.opened.uploads.give_up();
        }
        filler.fill().await;
    }

    async fn fill(mut self) {
        let entry = self.opened.entry.clone();
        while self.replan() {
            self.save_if_due();
            tokio::select! {
                biased;
                Some(error) = self.fills.settle_next() => {
                    if matches!(error, Some(fill::Error::Replaced)) {
                        entry.state().progress.is_replaced = true;
                    }
                }
                Some(_) = self.uploading.join_next() => {}
                Some(()) = self.looking.ended() => {}
                Ok(()) = self.reports.changed() => {}
                () = entry.replan.notified() => {}
                () = tokio::time::sleep(TICK) => {}
            }
        }
        self.fills.shutdown().await;
        self.booking = Errand::default();
        self.saving.ended().await;
        let uploads = &self.opened.uploads;
        let _ = self.session.fleet.archive.save(&uploads.copy, self.manifest()).await;
        uploads.settle().await;
    }

    /// Before a link is bought, so that a file that does not fit passes through from the start.
    async fn book_for_the_first_readers(&mut self) {
        let now = self.session.fleet.supply.now();
        self.hear(now);
        if !self.opened.entry.state().progress.is_at_rest() {
            let _ = self.opened.uploads.book(1).await;
        }
    }

    /// Says whether there is more to do.
    fn replan(&mut self) -> bool {
        let supply = self.session.fleet.supply.clone();
        let now = supply.now();
        self.hear(now);
        let Opened { entry, uploads, .. } = &self.opened;
        let shortage = uploads.shortage();
        let published = uploads.published();
        let slot = &self.session.slot;
        let has_a_link = slot.live(now).is_some();

        let mut state = entry.state();
        state.cannot_fill |= shortage.is_some();
        let is_fetching = self.fills.replan(&mut state, slot, now);
        let mut verdicts = self.stand_ins.judge(&mut state, &published, has_a_link, now);
        let progress = &state.progress;
        let unfinished = self.stand_ins.unfinished(progress, &published, now);
        let may_be_scanned =
            progress.scans.last_read_at().is_some_and(|at| now - at < AFTER_A_RANGE);
        let lingers = may_be_scanned && !progress.is_complete() && !progress.is_replaced;
        let stock = Stock { copy: uploads.copy, held: published, headers: state.headers.clone() };
        drop(state);

        if matches!(shortage, Some(Shortage::NoRoom)) {
            let ends = verdicts.values_mut().filter_map(|verdict| verdict.end.as_mut());
            ends.filter(|end| **end == End::Bypass).for_each(|end| *end = End::NoRoom);
        }
        let noted = self.corrections.noted();
        let asked = self.stand_ins.asked.clone();
        post(&self.bulletin, Bulletin { stock: Some(stock), asked, verdicts, noted });
        for upload in uploads.take_due(&unfinished) {
            self.uploading.spawn(upload);
        }
        let is_storing = !uploads.is_idle() || !self.uploading.is_empty();
        if is_fetching && shortage.is_none() && uploads.claims.load(Relaxed) {
            let uploads = uploads.clone();
            self.booking.run_every(TICK / 4, now, async move { uploads.book_ahead().await });
        }
        if is_fetching && !has_a_link {
            self.look_for_a_link(now);
        }
        let short_for = shortage.map(|_| now - *self.short_since.get_or_insert(now));
        let is_wanted = short_for.map_or(is_fetching || lingers, |time| time < AFTER_A_SHORTAGE);
        is_storing || (is_wanted && !supply.is_closed())
    }

    fn hear(&mut self, now: Time) {
        let reports = self.reports.borrow_and_update().clone();
        let Opened { entry, uploads, presence } = &self.opened;
        self.corrections.take(&reports, uploads, &self.session.fleet.archive, now);
        presence.confirm(self.session.confirmed_at());
        let mut state = entry.state();
        state.progress.tick(now);
        self.stand_ins.hear(&reports, &mut state, now);
        let progress = &state.progress;
        if progress.readers.values().any(|want| progress.wants_much(want)) {
            uploads.claims.store(true, Relaxed);
        }
    }

    fn look_for_a_link(&mut self, now: Time) {
        let pause = if self.stand_ins.awaits_a_link() { TICK / 4 } else { LOOK_FOR_A_LINK_EVERY };
        let session = self.session.clone();
        self.looking.run_every(pause, now, async move {
            session.slot.look_for_a_link(&session.fleet.supply.source.upstream.clock).await;
        });
    }

    fn save_if_due(&mut self) {
        let now = self.session.fleet.supply.now();
        if !self.saving.is_due(SAVE_EVERY, now) {
            return;
        }
        let manifest = self.manifest();
        if manifest.held == self.saved {
            return;
        }
        self.saved = manifest.held.clone();
        let archive = self.session.fleet.archive.clone();
        let copy = self.opened.uploads.copy;
        self.saving.run_every(SAVE_EVERY, now, async move {
            let _ = archive.save(&copy, manifest).await;
        });
    }

    fn manifest(&self) -> Manifest {
        Manifest { held: self.opened.uploads.published(), ..self.opened.entry.manifest() }
    }
}

/// For a filler that cannot use the bucket.
async fn turn_all_away(
    mut reports: watch::Receiver<Vec<Report>>,
    bulletin: watch::Sender<Bulletin>,
) {
    let answer = async {
        loop {
            post(&bulletin, Bulletin::turning_away(&reports.borrow_and_update()));
            if reports.changed().await.is_err() {
                return;
            }
        }
    };
    let _ = tokio::time::timeout(AFTER_A_SHORTAGE, answer).await;
}

fn post(sender: &watch::Sender<Bulletin>, new: Bulletin) {
    sender.send_if_modified(|old| {
        let is_news = *old != new;
        *old = new;
        is_news
    });
}
