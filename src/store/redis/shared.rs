//! Keys that replicas share and that expire by themselves, in the state's Redis or the cache's.

use std::sync::Arc;
use std::time::Duration;

use redis::{Cmd, FromRedisValue, cmd};
use tokio::sync::Semaphore;
use tokio::time::timeout;

use super::link::Link;
use crate::store::Result;
use crate::store::health::{Health, Operation};

/// A miss waits no longer than this for the cache's Redis, and after that not at all.
pub const CACHE_TIMEOUT: Duration = Duration::from_millis(500);
/// Each command to the cache's Redis may carry a whole reply, in either direction.
const CACHE_COMMANDS: usize = 16;

/// A way to one account's expiring keys.
#[derive(Clone)]
pub struct Shared {
    link: Arc<Link>,
    prefix: Arc<str>,
    pub(super) health: Arc<Health>,
    /// Only for the cache's Redis.
    commands: Option<Arc<Semaphore>>,
}

impl Shared {
    pub(super) fn of_the_state(link: Arc<Link>, prefix: String, health: Arc<Health>) -> Self {
        Self { link, prefix: prefix.into(), health, commands: None }
    }

    pub(super) fn of_the_cache(link: Arc<Link>, prefix: String, health: Arc<Health>) -> Self {
        let commands = Some(Arc::new(Semaphore::new(CACHE_COMMANDS)));
        Self { link, prefix: prefix.into(), health, commands }
    }

    /// Leaves a short text for the other replicas.
    pub async fn note(&self, name: &str, text: &str, life: Duration) -> Result<()> {
        let mut command = cmd("SET");
        command.arg(self.key(name)).arg(text).arg("PX").arg(millis(life));
        self.run(Operation::Publish, &command).await
    }

    pub async fn noted(&self, name: &str) -> Result<Option<String>> {
        self.run(Operation::Find, cmd("GET").arg(self.key(name))).await
    }

    pub(super) fn key(&self, name: &str) -> String {
        format!("{}:{name}", self.prefix)
    }

    pub(super) fn is_of_the_cache(&self) -> bool {
        self.commands.is_some()
    }

    /// A script on the keys that are `name` with each of these endings.
    pub(super) fn script(&self, source: &str, name: &str, endings: &[&str]) -> Cmd {
        let mut command = cmd("EVAL");
        command.arg(source).arg(endings.len());
        for ending in endings {
            command.arg(self.key(name) + ending);
        }
        command
    }

    pub(super) async fn run<T: FromRedisValue>(
        &self,
        operation: Operation,
        command: &Cmd,
    ) -> Result<T> {
        let outcome = self.send(command).await;
        self.health.note(operation, outcome)
    }

    /// Leaves the account of Redis's health to the caller.
    pub(super) async fn send<T: FromRedisValue>(&self, command: &Cmd) -> Result<T> {
        let Some(commands) = &self.commands else { return self.link.run(command).await };
        if let Some(silence) = self.health.silence() {
            return Err(silence);
        }
        let send = async {
            let _place = commands.acquire().await;
            self.link.run(command).await
        };
        let outcome = timeout(CACHE_TIMEOUT, send).await;
        outcome.unwrap_or_else(|_| Err(self.link.too_slow(CACHE_TIMEOUT)))
    }
}

/// Redis refuses a life of no time, and Lua counts exactly only so far.
pub fn millis(time: Duration) -> u64 {
    time.as_millis().clamp(1, 1 << 45) as u64
}
