//! The simulation's state, shared by its four hosts.

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use http::{HeaderMap, Method};
use serde_json::Value;
use tokio::sync::watch;

use super::auth::{Account, Plan};
use super::deviation::Deviation;
use super::faults::Injection;
use super::files::Files;
use super::realtime::{Brokers, Interruption, Log};
use super::{Host, Options};

/// The bound on each of the simulation's lists of requests, tokens, links and events.
pub const MAX_KEPT: usize = 5000;

pub struct World {
    pub urls: [String; 4],
    /// Signals a new realtime event.
    pub published: watch::Sender<()>,
    /// Closes every open connection.
    pub hang_up: watch::Sender<()>,
    /// Befalls every open stream.
    pub interruptions: watch::Sender<Interruption>,
    pub throttled: bool,
    state: Mutex<State>,
}

pub struct State {
    /// How far the simulation's clock is ahead of the system's.
    pub ahead: Duration,
    pub account: Account,
    pub plan: Plan,
    /// By `Feed`.
    pub logs: [Log; 2],
    pub brokers: Brokers,
    /// With it, a backlog comes in runs of one partition at a time, rather than oldest event first.
    pub shuffle: Option<fastrand::Rng>,
    /// The records of titles that are not invented on demand.
    pub articles: BTreeMap<String, Vec<Value>>,
    /// Titles and files whose names start with one of these do not exist.
    pub missing: Vec<&'static str>,
    pub files: Files,
    /// Signatures of presigned links, with their expiry.
    pub links: VecDeque<(String, SystemTime)>,
    /// By `ondemand`, `snapshot` and `chunk`.
    pub limits: BTreeMap<&'static str, u64>,
    /// Paths that the account's plan lacks.
    pub denied: Vec<&'static str>,
    pub counters: BTreeMap<String, u64>,
    pub injections: Vec<Injection>,
    pub deviations: Vec<Deviation>,
    #[cfg(feature = "internals")]
    pub seen: VecDeque<Seen>,
}

/// A request as it arrived.
#[derive(Clone, Debug)]
pub struct Seen {
    pub host: Host,
    pub method: Method,
    pub target: String,
    pub headers: HeaderMap,
    pub body: Bytes,
}

impl World {
    pub fn new(urls: [String; 4], options: &Options) -> Self {
        let state = State {
            ahead: Duration::ZERO,
            account: Account::new(options.token_life),
            plan: Plan::Trial,
            logs: Default::default(),
            brokers: Brokers::default(),
            shuffle: None,
            articles: BTreeMap::new(),
            missing: vec!["Missing"],
            files: Files::new(options.file_size),
            links: VecDeque::new(),
            limits: [("ondemand", 50_000), ("snapshot", 30), ("chunk", 1500)].into(),
            denied: Vec::new(),
            counters: BTreeMap::new(),
            injections: Vec::new(),
            deviations: Vec::new(),
            #[cfg(feature = "internals")]
            seen: VecDeque::new(),
        };
        Self {
            urls,
            published: watch::Sender::default(),
            hang_up: watch::Sender::default(),
            interruptions: watch::Sender::default(),
            throttled: options.throttled,
            state: Mutex::new(state),
        }
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl State {
    pub fn now(&self) -> SystemTime {
        SystemTime::now() + self.ahead
    }

    pub fn deviates(&self, deviation: Deviation) -> bool {
        self.deviations.contains(&deviation)
    }

    pub fn is_missing(&self, path: &str) -> bool {
        path.split('/').any(|name| self.missing.iter().any(|start| name.starts_with(start)))
    }

    /// Names come from the code, never from a request.
    pub fn add(&mut self, counter: &str, amount: i64) {
        let count = self.counters.entry(counter.to_owned()).or_default();
        *count = count.saturating_add_signed(amount);
    }

    pub fn count(&self, counter: &str) -> u64 {
        self.counters.get(counter).copied().unwrap_or(0)
    }
}

impl Seen {
    pub fn path(&self) -> &str {
        self.target.split('?').next().unwrap_or_default()
    }

    pub fn query(&self) -> &str {
        self.target.split_once('?').unwrap_or_default().1
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }
}

pub fn keep<T>(list: &mut VecDeque<T>, item: T) {
    if list.len() >= MAX_KEPT {
        list.pop_front();
    }
    list.push_back(item);
}

pub fn random(prefix: &str) -> String {
    format!("{prefix}{:032x}", fastrand::u128(..))
}
