//! The task that speaks for a session on the file's board: it reports its readers, hears the filler, and
//! runs the filler itself while it has the lease.
//!
//! Without Redis, or after Redis has failed for a while, it fills for its own readers alone.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until};

use super::super::archive::Presence;
use super::filler::Filler;
use super::message::{Bulletin, Report, Stock, decode, encode};
use super::session::{Session, Stage};
use crate::shared::{Board, BoardRole, Post};

/// Between exchanges: at least, while anybody may be waiting, and otherwise.
const SHORTEST_PAUSE: Duration = Duration::from_millis(20);
const BUSY_PAUSE: Duration = Duration::from_millis(50);
const IDLE_PAUSE: Duration = Duration::from_millis(200);
/// When Redis has forgotten the lease, its holder gets it back first, and keeps its connections. After a
/// failure it must also connect again.
const HEAD_START: Duration = Duration::from_millis(500);
const HEAD_START_AFTER_A_FAILURE: Duration = Duration::from_secs(2);
/// A failover is over sooner.
const OUTAGE: Duration = Duration::from_secs(5);

pub struct Member {
    session: Arc<Session>,
    board: Option<Board>,
    filling: Option<Filling>,
    presence: Option<Presence>,
    /// The other replicas' reports, as last heard.
    others: Vec<Report>,
    has_reported: bool,
    answered_at: Option<Instant>,
    /// Until when it leaves the lease to the replica that was last seen to have it.
    defers_until: Option<Instant>,
}

/// The way to this replica's filler. Dropping it ends that.
struct Filling {
    task: JoinSet<()>,
    reports: watch::Sender<Vec<Report>>,
    bulletin: watch::Receiver<Bulletin>,
}

impl Member {
    pub fn spawn(session: Arc<Session>) {
        let fleet = &session.fleet;
        let unfinished = fleet.archive.delay_the_end();
        let member = Self {
            board: fleet.redis.as_ref().map(|redis| Board::new(redis, session.subject.board())),
            session,
            filling: None,
            presence: None,
            others: Vec::new(),
            has_reported: false,
            answered_at: None,
            defers_until: None,
        };
        tokio::spawn(async move {
            member.run().await;
            drop(unfinished);
        });
    }

    async fn run(mut self) {
        let session = self.session.clone();
        if !self.open().await {
            session.fleet.end(&session, |_| true);
            session.stage.send_replace(Stage::Failed);
            return;
        }
        loop {
            let began = Instant::now();
            self.exchange().await;
            self.attend();
            session.stage.send_replace(Stage::Open);
            let is_closed = session.fleet.supply.is_closed();
            if self.filling.is_none()
                && session.fleet.end(&session, |view| view.is_idle() || is_closed)
            {
                break;
            }
            self.pause(began).await;
        }
        session.stage.send_replace(Stage::Failed);
        if let Some(board) = self.board.as_ref().filter(|_| self.has_reported) {
            let nothing = Post { report: Vec::new(), bulletin: Vec::new(), wants_lease: false };
            let _ = board.exchange(nothing).await;
        }
    }

    /// Says whether the bucket could be read.
    async fn open(&self) -> bool {
        let Session { fleet, subject, .. } = &*self.session;
        let found =
            fleet.archive.find(&subject.file, Some(subject.version), subject.purged_at).await;
        let Ok(found) = found else { return false };
        if let Some(found) = found {
            let manifest = found.manifest;
            let stock =
                Stock { copy: found.listed.name, held: manifest.held, headers: manifest.headers };
            self.session.view().found(stock);
        }
        // A reader whose bytes are all there does not wait for Redis.
        self.session.stage.send_replace(Stage::Open);
        true
    }

    async fn exchange(&mut self) {
        let session = self.session.clone();
        let supply = &session.fleet.supply;
        let has_ended = self.filling.as_mut().is_some_and(|it| it.task.try_join_next().is_some());
        let bulletin = self.filling.as_mut().map(|it| it.bulletin.borrow_and_update().clone());
        // Before the news is heard, or a reader that keeps up would seem to lag by all of it.
        let report = session.view().report(session.now());
        if let Some(bulletin) = &bulletin {
            session.view().hear(bulletin, session.now());
            session.stage.send_replace(Stage::Open);
        }
        if bulletin.is_none() && !self.has_reported && session.view().is_complete() {
            return;
        }
        let has_work = match &bulletin {
            Some(_) => !has_ended,
            None => session.view().is_needy() && !supply.is_closed(),
        };
        let defers = bulletin.is_none() && self.defers_until.is_some_and(|at| Instant::now() < at);
        let role = self.post(&report, bulletin.as_ref(), has_work && !defers).await;
        match role {
            Some(BoardRole::Holder { reports, inherited }) => {
                self.others = reports.iter().filter_map(|report| Report::decode(report)).collect();
                self.fill(report, decode::<Bulletin>(&inherited).and_then(|last| last.stock));
            }
            Some(BoardRole::Follower { bulletin }) => {
                if self.filling.take().is_some() {
                    session.view().hand_over(fastrand::u64(..));
                }
                self.defers_until = Some(Instant::now() + HEAD_START);
                match decode(&bulletin) {
                    Some(bulletin) => session.view().hear(&bulletin, session.now()),
                    None => session.view().hear_nobody(None),
                }
            }
            Some(BoardRole::Vacant { last_bulletin }) => {
                self.filling = None;
                session
                    .view()
                    .hear_nobody(decode::<Bulletin>(&last_bulletin).and_then(|last| last.stock));
            }
            None => self.go_on_unheard(report, has_work),
        }
    }

    /// `None` if there is no Redis, or it fails.
    async fn post(
        &mut self,
        report: &Report,
        bulletin: Option<&Bulletin>,
        wants_lease: bool,
    ) -> Option<BoardRole> {
        // Until the filler has something to say, its predecessor's last words stand.
        let bulletin = bulletin.filter(|bulletin| **bulletin != Bulletin::default());
        let post = Post {
            report: report.encode(),
            bulletin: bulletin.map(encode).unwrap_or_default(),
            wants_lease,
        };
        let role = self.board.as_ref()?.exchange(post).await.ok()?;
        self.has_reported = true;
        self.answered_at = Some(Instant::now());
        Some(role)
    }

    fn go_on_unheard(&mut self, report: Report, has_work: bool) {
        if let Some(until) = &mut self.defers_until {
            *until = Instant::now() + HEAD_START_AFTER_A_FAILURE;
        }
        let is_alone = self.answered_at.is_none_or(|at| at.elapsed() >= OUTAGE);
        if is_alone {
            self.others.clear();
        }
        if has_work && (is_alone || self.filling.is_some()) {
            let known = self.session.view().stock.clone();
            self.fill(report, known);
        } else if self.filling.take().is_some() {
            self.session.view().hear_nobody(None);
        }
    }

    fn fill(&mut self, own: Report, inherited: Option<Stock>) {
        let reports = [own].into_iter().chain(self.others.iter().cloned()).collect();
        if let Some(filling) = &self.filling {
            filling.reports.send_if_modified(|old| std::mem::replace(old, reports) != *old);
            return;
        }
        self.session.view().hear_nobody(None);
        let (reports, heard) = watch::channel(reports);
        let (posted, bulletin) = watch::channel(Bulletin::default());
        let mut task = JoinSet::new();
        task.spawn(Filler::run(self.session.clone(), inherited, heard, posted));
        self.filling = Some(Filling { task, reports, bulletin });
    }

    /// Keeps the copy that the readers use from eviction.
    fn attend(&mut self) {
        let copy = self.session.view().stock.as_ref().map(|stock| stock.copy);
        let confirmed_at = self.session.confirmed_at();
        if self.presence.as_ref().map(|presence| presence.copy) != copy {
            let archive = &self.session.fleet.archive;
            self.presence = copy.map(|copy| Presence::begin(archive, copy, confirmed_at));
        }
        self.presence.iter().for_each(|presence| presence.confirm(confirmed_at));
    }

    async fn pause(&mut self, began: Instant) {
        let has_readers = self.others.iter().any(|report| !report.readers.is_empty());
        let is_busy = self.session.view().is_needy() || (self.filling.is_some() && has_readers);
        let bulletin = async {
            match &mut self.filling {
                // An error means that the filler has ended, which is news too.
                Some(filling) => drop(filling.bulletin.changed().await),
                None => std::future::pending().await,
            }
        };
        tokio::select! {
            () = self.session.news.notified() => {}
            () = bulletin => {}
            () = sleep(if is_busy { BUSY_PAUSE } else { IDLE_PAUSE }) => {}
        }
        sleep_until(began + SHORTEST_PAUSE).await;
    }
}
