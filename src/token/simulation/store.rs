//! A store in memory that takes time to answer, and can be cut off, refuse writes or forget.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use async_trait::async_trait;
use tokio::time::{Instant, sleep};

use crate::base::lock;
use crate::store::rate::Rate;
use crate::store::{
    Backend, Change, CounterPage, Counts, Document, Error, GCounter, LEASE, Result, Spend, Tallies,
};

/// What the server holds. The runs stay within one month.
#[derive(Clone, Default)]
pub struct Data {
    pub record: Option<Vec<u8>>,
    totals: Counts,
    shares: BTreeMap<u64, Counts>,
    lease: Option<(u64, Instant)>,
}

#[derive(Default)]
pub struct Server {
    pub data: Mutex<Data>,
    pub refuses_writes: AtomicBool,
}

/// One process's way to the server.
pub struct Connection {
    pub is_cut: AtomicBool,
    is_open: AtomicBool,
    connections: AtomicU64,
    server: Arc<Server>,
    id: u64,
}

#[derive(PartialEq)]
enum Access {
    Read,
    Write,
}

impl Connection {
    pub fn new(server: Arc<Server>, id: u64, is_cut: bool) -> Arc<Self> {
        let is_open = AtomicBool::new(false);
        Arc::new(Self { is_cut: is_cut.into(), is_open, connections: 0.into(), server, id })
    }

    /// A cut may come before the server acts, or after.
    async fn call<T>(&self, access: Access, act: impl FnOnce(&mut Data) -> T) -> Result<T> {
        self.travel().await?;
        if access == Access::Write && self.server.refuses_writes.load(Relaxed) {
            return Err(Error::Refused("it is full".to_owned()));
        }
        let answer = act(&mut lock(&self.server.data));
        self.travel().await.map(|()| answer)
    }

    async fn travel(&self) -> Result<()> {
        if self.is_open.load(Relaxed) {
            sleep(Duration::from_millis(fastrand::u64(1..20))).await;
        }
        if self.is_cut.load(Relaxed) {
            self.is_open.store(false, Relaxed);
        }
        self.is_open.load(Relaxed).then_some(()).ok_or(Error::Unreachable("it is down".to_owned()))
    }
}

impl Data {
    fn counters(&mut self, writer: u64) -> GCounter<'_> {
        GCounter { totals: &mut self.totals, shares: self.shares.entry(writer).or_default() }
    }
}

#[async_trait]
impl Backend for Connection {
    fn place(&self, _: Document) -> String {
        "memory".to_owned()
    }

    fn is_remote(&self) -> bool {
        true
    }

    fn is_alone(&self) -> bool {
        false
    }

    fn connections(&self) -> u64 {
        self.connections.load(Relaxed)
    }

    async fn poll_topology(&self) {}

    async fn probe(&self) -> Result<()> {
        if !self.is_cut.load(Relaxed) && !self.is_open.swap(true, Relaxed) {
            self.connections.fetch_add(1, Relaxed);
        }
        self.call(Access::Write, |_| ()).await
    }

    async fn read(&self, _: Document) -> Result<Option<Vec<u8>>> {
        self.call(Access::Read, |data| data.record.clone()).await
    }

    async fn swap(&self, _: Document, old: Option<&[u8]>, new: &[u8]) -> Result<bool> {
        let swap = |data: &mut Data| {
            let unchanged = data.record.as_deref() == old;
            if unchanged {
                data.record = Some(new.to_vec());
            }
            unchanged
        };
        self.call(Access::Write, swap).await
    }

    async fn set_aside(&self, _: &[u8]) -> Result<()> {
        panic!("a replica stored a record that another cannot read");
    }

    async fn counts(&self, _: &str, names: &[String]) -> Result<Tallies> {
        self.call(Access::Read, |data| data.counters(self.id).read(names)).await
    }

    async fn scan(&self, _: &str, _: Option<String>) -> Result<CounterPage> {
        let all = |data: &mut Data| {
            let names = Vec::from_iter(data.totals.keys().cloned());
            CounterPage { tallies: data.counters(self.id).read(&names), next: None }
        };
        self.call(Access::Read, all).await
    }

    async fn add(&self, _: &str, changes: &[Change]) -> Result<Tallies> {
        self.call(Access::Write, |data| data.counters(self.id).add(changes)).await
    }

    async fn spend(&self, _: &str, spend: &Spend) -> Result<(bool, Tallies)> {
        self.call(Access::Write, |data| data.counters(self.id).spend(spend)).await
    }

    async fn lease(&self) -> Result<bool> {
        let lease = |data: &mut Data| {
            let free = data.lease.is_none_or(|(id, at)| id == self.id || at.elapsed() >= LEASE);
            if free {
                data.lease = Some((self.id, Instant::now()));
            }
            free
        };
        self.call(Access::Write, lease).await
    }

    async fn release(&self) -> Result<()> {
        let release = |data: &mut Data| data.lease = data.lease.filter(|(id, _)| *id != self.id);
        self.call(Access::Write, release).await
    }

    async fn pace(&self, _: &str, _: Rate) -> Result<Duration> {
        panic!("no client here has a rate");
    }

    async fn post_report(&self, _: Vec<u8>, _: &[u8]) -> Result<bool> {
        panic!("no process here has an admin port");
    }

    async fn reports(&self) -> Result<Vec<(Duration, Vec<u8>)>> {
        panic!("no process here has an admin port");
    }

    async fn positions(&self, _: &str) -> Result<Option<Vec<u8>>> {
        panic!("no client here reads a stream");
    }

    async fn swap_positions(
        &self,
        _: &str,
        _: Option<&[u8]>,
        _: &[u8],
        _: Duration,
    ) -> Result<bool> {
        panic!("no client here reads a stream");
    }
}
