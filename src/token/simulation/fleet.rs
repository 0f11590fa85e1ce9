//! What happens to the replicas, step by step.
//!
//! There is one admin, who does one thing at a time. The only copy of a password or a suspension is
//! never destroyed: nothing could survive that.

mod promises;

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::Duration;

pub use promises::Checks;
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep};

use super::auth::{Account, Host, secret};
use super::budget::{Audit, RECOVERY, Request};
use super::process::{Process, Setup};
use super::store::{Connection, Data, Server};
use crate::base::clock::secs;
use crate::base::{Secret, lock};
use crate::store::Role;
use crate::token::{Flow, FlowError};

const REPLICAS: usize = 3;
/// The record reaches a replica that can use the store within this time.
const SPREAD: Duration = secs(2);

pub struct Fleet {
    seed: u64,
    /// What was done, for the report of a failure.
    history: Vec<String>,
    setup: Setup,
    server: Arc<Server>,
    /// What a server that comes back stale has.
    backup: Data,
    replicas: Vec<Process>,
    /// A `check --online` that is running.
    guest: Option<Process>,
    /// When each process started, by its id.
    starts: Vec<Instant>,
    crashed_at: Instant,
    /// Every password that settings could hold. Only the first was ever set without the proxy.
    passwords: Vec<Secret>,
    order: Option<Order>,
    suspension: Option<Suspension>,
    audit: Arc<Mutex<Audit>>,
    limit: u64,
}

/// An admin's flow in progress.
struct Order {
    process: u64,
    suspends: bool,
    /// The suspension that a login would end.
    ends: Option<Suspension>,
    outcome: oneshot::Receiver<Result<(), FlowError>>,
}

#[derive(Clone, Copy)]
struct Suspension {
    process: u64,
    since: Instant,
    /// The admin was told that it is stored, and the store has not forgotten since.
    is_stored: bool,
}

impl Fleet {
    pub async fn new(seed: u64) -> Self {
        let password = secret("first");
        let account =
            Account { password: password.clone(), refresh_tokens: Vec::new(), is_reliable: false };
        // Times before the start can then be spoken of.
        sleep(RECOVERY).await;
        let mut fleet = Self {
            seed,
            history: Vec::new(),
            setup: Setup::new(Arc::new(Host(account.into()))),
            server: Arc::default(),
            backup: Data::default(),
            replicas: Vec::new(),
            guest: None,
            starts: Vec::new(),
            crashed_at: Instant::now(),
            passwords: vec![password.clone(), secret("mistyped")],
            order: None,
            suspension: None,
            audit: Arc::default(),
            limit: 10,
        };
        for _ in 0..REPLICAS {
            let replica = fleet.start(&password, Role::Owner, false).await;
            fleet.replicas.push(replica);
        }
        fleet
    }

    pub async fn step(&mut self) {
        let replica = fastrand::usize(..REPLICAS);
        let done = match fastrand::u8(..100) {
            0..30 => self.spend(replica),
            30..50 => self.give_order(replica),
            50..60 => self.restart(replica).await,
            60..64 => self.reconfigure(replica).await,
            64..67 => self.run_check().await,
            67..70 => self.cut(&[replica]),
            70..72 => self.cut(&[0, 1, 2]),
            72..74 => self.refuse_writes(),
            74..76 => self.forget(),
            76..79 => self.back_up(),
            79..93 => self.heal(),
            _ => self.wait(RECOVERY).await,
        };
        self.history.push(format!("{} replica {replica}: {done}", self.setup.clock.now()));
        // Often so short that the next step meets this one half done.
        self.wait(Duration::from_millis(1 << fastrand::u8(..13))).await;
    }

    /// Mends everything. Every replica must then be able to log in, whatever its settings.
    pub async fn recover(&mut self) {
        lock(&self.setup.auth.0).is_reliable = true;
        self.heal();
        self.guest = None;
        self.wait(secs(90)).await;
        self.suspension = None;
        let first = self.passwords[0].clone();
        for replica in &self.replicas {
            if self.password() == first {
                replica.tokens.configure(self.setup.account(&first), None).await;
            }
            let outcome = replica.tokens.run(Flow::Login(None)).await;
            self.require(outcome.is_ok(), format!("the last login ended in {outcome:?}"));
        }
    }

    async fn wait(&mut self, time: Duration) -> &'static str {
        self.observe();
        sleep(time).await;
        self.observe();
        "waited"
    }

    /// Brings the simulation's own knowledge up to date.
    fn observe(&mut self) {
        let refuses_writes = self.server.refuses_writes.load(Relaxed);
        for replica in &mut self.replicas {
            let has_order = self.order.as_ref().is_some_and(|order| order.process == replica.id);
            if refuses_writes || replica.connection.is_cut.load(Relaxed) {
                replica.troubled_at = Instant::now();
                lock(&self.audit).note_fault(false);
            }
            let is_settled = replica.troubled_at.elapsed() >= SPREAD;
            replica.may_hold_unstored = !is_settled && (replica.may_hold_unstored || has_order);
        }
        let Some(order) = &mut self.order else { return };
        let outcome = match order.outcome.try_recv() {
            Err(oneshot::error::TryRecvError::Empty) => return,
            // After a crash it may have been carried out or not.
            Err(oneshot::error::TryRecvError::Closed) => return self.order = None,
            Ok(outcome) => outcome,
        };
        let says = |words| outcome.as_ref().is_err_and(|error| error.message.contains(words));
        if order.suspends && !says("not been able to read") {
            let is_stored = !says("could not be stored") && lock(&self.audit).is_calm();
            self.suspension =
                Some(Suspension { process: order.process, since: Instant::now(), is_stored });
        } else if outcome.is_err() && !says("end of the suspension") {
            self.suspension = self.suspension.or(order.ends);
        }
        self.history.push(format!("the order ended in {outcome:?}"));
        self.order = None;
    }

    async fn start(&mut self, password: &Secret, role: Role, is_cut: bool) -> Process {
        let id = self.starts.len() as u64;
        self.starts.push(Instant::now());
        let connection = Connection::new(self.server.clone(), id, is_cut);
        self.setup.start(id, connection, password, role).await
    }

    fn password(&self) -> Secret {
        lock(&self.setup.auth.0).password.clone()
    }

    /// The right one, a stale one, or one that never was right.
    fn any_password(&self) -> Secret {
        let any = fastrand::choice(&self.passwords).unwrap().clone();
        if fastrand::bool() { any } else { self.password() }
    }

    fn spend(&mut self, replica: usize) -> &'static str {
        let replica = &mut self.replicas[replica];
        if replica.tokens.current().is_none() && !replica.tokens.is_suspended() {
            return "had no token to spend with";
        }
        if lock(&self.audit).is_calm() && replica.ledger.used(&replica.budget) >= self.limit {
            self.limit += fastrand::u64(..2) * 10;
        }
        replica.budget.limit = self.limit;
        for _ in 0..fastrand::u8(1..6) {
            let audit = self.audit.clone();
            let index = lock(&audit).requests.len();
            let at = Instant::now();
            let request = Request { process: replica.id, at, limit: self.limit, is_counted: false };
            lock(&audit).requests.push(request);
            let ledger = replica.ledger.clone();
            let budget = replica.budget.clone();
            replica.tasks.spawn(async move {
                let Some(reservation) = ledger.spend(&budget).await else { return };
                match fastrand::u8(..8) {
                    0 => reservation.refund().await,
                    1 => drop(reservation),
                    _ => {
                        reservation.keep();
                        lock(&audit).requests[index].is_counted = true;
                    }
                }
            });
        }
        "spent"
    }

    fn give_order(&mut self, replica: usize) -> &'static str {
        if self.order.is_some() {
            return "found the admin busy";
        }
        let new = secret("new");
        let code = Secret::from(if fastrand::bool() { "right" } else { "wrong" });
        let (name, flow) = match fastrand::u8(..10) {
            0 | 1 => ("suspend", Flow::Suspend("admin".into())),
            2..5 => ("login", Flow::Login(None)),
            5 => ("login with a password", Flow::Login(Some(self.any_password()))),
            6 => ("rotate", Flow::Rotate),
            7 => ("confirm", Flow::ConfirmPassword { code, password: new.clone() }),
            _ => ("change", Flow::ChangePassword { previous: self.any_password(), proposed: new }),
        };
        self.passwords.push(self.password());
        let replica = &mut self.replicas[replica];
        let (reply, outcome) = oneshot::channel();
        self.order = Some(Order {
            process: replica.id,
            suspends: matches!(flow, Flow::Suspend(_)),
            ends: self.suspension.take_if(|_| matches!(flow, Flow::Login(_))),
            outcome,
        });
        let tokens = replica.tokens.clone();
        replica.tasks.spawn(async move { drop(reply.send(tokens.run(flow).await)) });
        name
    }

    async fn restart(&mut self, replica: usize) -> &'static str {
        if self.replicas[replica].may_hold_unstored {
            return "was spared a crash";
        }
        let crashed = self.replicas.remove(replica);
        let is_cut = crashed.connection.is_cut.load(Relaxed);
        lock(&self.audit).note_crash(crashed.id);
        drop(crashed);
        self.crashed_at = Instant::now();
        let started = self.start(&self.any_password(), Role::Owner, is_cut).await;
        self.replicas.insert(replica, started);
        "crashed and restarted"
    }

    async fn reconfigure(&mut self, replica: usize) -> &'static str {
        let account = self.setup.account(&self.any_password());
        self.replicas[replica].tokens.configure(account, None).await;
        "got new settings"
    }

    async fn run_check(&mut self) -> &'static str {
        self.guest = Some(self.start(&self.any_password(), Role::Guest, false).await);
        "a check began"
    }

    fn cut(&mut self, replicas: &[usize]) -> &'static str {
        for replica in replicas {
            self.replicas[*replica].connection.is_cut.store(true, Relaxed);
        }
        if replicas.len() == REPLICAS { "the store went down" } else { "was cut off" }
    }

    fn refuse_writes(&mut self) -> &'static str {
        self.server.refuses_writes.store(true, Relaxed);
        "the store filled up"
    }

    fn back_up(&mut self) -> &'static str {
        self.backup = lock(&self.server.data).clone();
        "the store was saved"
    }

    fn forget(&mut self) -> &'static str {
        let is_informed = |replica: &Process| replica.troubled_at.elapsed() >= SPREAD * 2;
        if self.crashed_at.elapsed() < SPREAD || !self.replicas.iter().any(is_informed) {
            return "the store was spared";
        }
        *lock(&self.server.data) =
            if fastrand::bool() { self.backup.clone() } else { Data::default() };
        lock(&self.audit).note_fault(true);
        for replica in &mut self.replicas {
            replica.troubled_at = Instant::now();
            replica.may_hold_unstored = true;
        }
        let ended = self.order.as_mut().and_then(|order| order.ends.as_mut());
        for suspension in self.suspension.iter_mut().chain(ended) {
            suspension.is_stored = false;
        }
        "the store forgot"
    }

    fn heal(&mut self) -> &'static str {
        self.server.refuses_writes.store(false, Relaxed);
        for replica in &self.replicas {
            replica.connection.is_cut.store(false, Relaxed);
        }
        "the store was mended"
    }
}
