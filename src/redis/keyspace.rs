//! Keys that replicas share and that expire by themselves, in the state's Redis or the cache's.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use redis::{Cmd, FromRedisValue, cmd};
use tokio::sync::Semaphore;
use tokio::time::timeout;

use super::ConnectionManager;
use super::memory::{FULL, MemoryPressure, PRESSURE, UNKNOWN};
use crate::base::health::{Error, Health, Operation, Result};
use crate::base::lock;

/// A miss waits no longer than this for an answer of the cache's Redis, and after that not at all.
pub const CACHE_TIMEOUT: Duration = Duration::from_millis(500);
/// The most commands, and large values, in flight to the cache's Redis. They bound its
/// buffers, and how long an answer waits behind others.
const COMMANDS: usize = 32;
const LARGE_VALUES: usize = 4;
/// How long a command may wait in the queue, and a large value take in all.
const QUEUE_TIMEOUT: Duration = Duration::from_secs(1);
const BULK_TIMEOUT: Duration = Duration::from_secs(5);

/// A flag is a hash, as the replicas of earlier releases keep counters under its name.
const RAISE_FLAG: &str = "
redis.call('HSETNX', KEYS[1], 'new', 0)
redis.call('PEXPIRE', KEYS[1], ARGV[1])";

/// A way to one account's expiring keys.
#[derive(Clone)]
pub struct RedisKeyspace {
    manager: Arc<ConnectionManager>,
    prefix: Arc<str>,
    pub health: Arc<Health>,
    /// Only for the cache's Redis.
    commands: Option<Arc<Semaphore>>,
    large_values: Arc<Semaphore>,
    pub holds_the_state: bool,
    shortfall: Arc<Mutex<Option<Shortfall>>>,
}

/// The last value that did not fit. Redis counts as full until it would.
struct Shortfall {
    name: String,
    length: usize,
}

impl RedisKeyspace {
    pub fn of_the_state(
        manager: Arc<ConnectionManager>,
        prefix: String,
        health: Arc<Health>,
    ) -> Self {
        Self {
            manager,
            prefix: prefix.into(),
            health,
            commands: None,
            large_values: Arc::new(Semaphore::new(LARGE_VALUES)),
            holds_the_state: true,
            shortfall: Arc::default(),
        }
    }

    pub fn of_the_cache(
        manager: Arc<ConnectionManager>,
        prefix: String,
        health: Health,
        holds_the_state: bool,
    ) -> Self {
        let commands = Some(Arc::new(Semaphore::new(COMMANDS)));
        Self { commands, holds_the_state, ..Self::of_the_state(manager, prefix, Arc::new(health)) }
    }

    /// Leaves a short text for the other replicas.
    pub async fn note(&self, name: &str, text: &str, life: Duration) -> Result<()> {
        let mut command = cmd("SET");
        command.arg(self.key(name)).arg(text).arg("PX").arg(millis(life));
        self.run(Operation::Publish, &command).await
    }

    /// Leaves a note unless there is one, and returns the one that stands.
    pub async fn note_first(&self, name: &str, text: &str, life: Duration) -> Result<String> {
        let source = "redis.call('SET', KEYS[1], ARGV[1], 'NX', 'PX', ARGV[2]) return redis.call('GET', KEYS[1])";
        self.run(Operation::Publish, self.script(source, name, &[""]).arg(text).arg(millis(life)))
            .await
    }

    pub async fn noted(&self, name: &str) -> Result<Option<String>> {
        self.run(Operation::Find, cmd("GET").arg(self.key(name))).await
    }

    /// Makes [`Self::has_flag`] true for `life` from now.
    pub async fn raise_flag(&self, name: &str, life: Duration) -> Result<()> {
        self.run(Operation::Publish, self.script(RAISE_FLAG, name, &[""]).arg(millis(life))).await
    }

    pub async fn has_flag(&self, name: &str, life: Duration) -> Result<bool> {
        let left: i64 = self.run(Operation::Find, cmd("PTTL").arg(self.key(name))).await?;
        Ok(u64::try_from(left).is_ok_and(|left| left <= millis(life)))
    }

    pub fn key(&self, name: &str) -> String {
        format!("{}:{name}", self.prefix)
    }

    pub fn is_of_the_cache(&self) -> bool {
        self.commands.is_some()
    }

    /// Whether the keys lie on several nodes. The state's share one slot.
    pub fn spans_nodes(&self) -> bool {
        self.is_of_the_cache() && self.manager.is_cluster()
    }

    /// A script on the keys that are `name` with each of these endings.
    pub fn script(&self, source: &str, name: &str, endings: &[&str]) -> Cmd {
        let mut command = cmd("EVAL");
        command.arg(source).arg(endings.len());
        for ending in endings {
            command.arg(self.key(name) + ending);
        }
        command
    }

    pub async fn run<T: FromRedisValue>(&self, operation: Operation, command: &Cmd) -> Result<T> {
        let Some(commands) = &self.commands else {
            return self.health.note(operation, self.manager.run(command).await);
        };
        let Ok(_place) = timeout(QUEUE_TIMEOUT, commands.acquire()).await else {
            return self.falls_behind();
        };
        if let Some(silence) = self.health.silence() {
            return Err(silence);
        }
        let outcome = timeout(CACHE_TIMEOUT, self.manager.run(command)).await;
        self.health
            .note(operation, outcome.unwrap_or_else(|_| Err(self.manager.too_slow(CACHE_TIMEOUT))))
    }

    /// Moves the parts of a large value. Few of those move at once.
    pub async fn in_bulk<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let work = async {
            let _place = self.large_values.acquire().await;
            work.await
        };
        timeout(BULK_TIMEOUT, work).await.unwrap_or_else(|_| self.falls_behind())
    }

    /// Asks again whether the value that last did not fit would now.
    pub async fn probe_memory(&self) -> Result<()> {
        let (name, length) = match &*lock(&self.shortfall) {
            Some(Shortfall { name, length }) => (name.clone(), *length),
            None => ("{probe}".to_owned(), 0),
        };
        let mut command = self.script(&format!("{PRESSURE} return room(ARGV[1])"), &name, &[""]);
        let answer: String = self.run(Operation::Find, command.arg(length)).await?;
        let pressure = self.note_pressure(&answer, &name, length);
        if pressure == MemoryPressure::Low {
            *lock(&self.shortfall) = None;
            self.health.set(Operation::Add, None);
        }
        Ok(())
    }

    /// Takes in what the Lua function said of a value.
    pub fn note_pressure(&self, answer: &str, name: &str, length: usize) -> MemoryPressure {
        let (pressure, why) = match answer {
            "tight" => (MemoryPressure::High, FULL),
            "none" => (MemoryPressure::Critical, FULL),
            "unknown" if self.holds_the_state => (MemoryPressure::Critical, UNKNOWN),
            _ => return MemoryPressure::Low,
        };
        *lock(&self.shortfall) = Some(Shortfall { name: name.to_owned(), length });
        let _ = self.health.note::<()>(Operation::Add, Err(Error::Refused(why.to_owned())));
        pressure
    }

    /// Redis answers, so the others go on using it.
    fn falls_behind<T>(&self) -> Result<T> {
        let message = "Redis does not keep up with the lookups, so some pass it by; give \
            cache.redis_url a faster one, or a Cluster";
        self.health.note(Operation::Pace, Err(Error::Overdue(message.to_owned())))
    }
}

/// Redis refuses a life of no time, and Lua counts exactly only so far.
pub fn millis(time: Duration) -> u64 {
    time.as_millis().clamp(1, 1 << 45) as u64
}
