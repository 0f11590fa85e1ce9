//! The store that replicas share. Every step that must be atomic is one Lua script.
//!
//! After a failure only `read`, which the keeper calls twice a second, reconnects. Everything else
//! fails at once meanwhile, so requests do not wait for a Redis that is down.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use arc_swap::{ArcSwap, ArcSwapOption};
use async_trait::async_trait;
use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, Cmd, FromRedisValue, IntoConnectionInfo, TlsCertificates, cmd};

use super::{Change, Counts, Error, Result, Shared, Store};
use crate::config::{self, Secret};

const TIMEOUT: Duration = Duration::from_secs(1);
/// How long a paused or killed holder keeps the others waiting.
const LEASE_MS: u64 = 3000;
/// A month's counts stay for a year after their last change.
const KEEP_COUNTS_SECS: u64 = 366 * 86_400;

const SWAP: &str = "
if (redis.call('GET', KEYS[1]) or '') ~= ARGV[1] then return 0 end
redis.call('SET', KEYS[1], ARGV[2])
return 1";
const SET_ASIDE: &str = "
if redis.call('GET', KEYS[1]) == ARGV[1] then redis.call('RENAME', KEYS[1], KEYS[2]) end";
const LEASE: &str = "
if (redis.call('GET', KEYS[1]) or ARGV[1]) ~= ARGV[1] then return 0 end
redis.call('SET', KEYS[1], ARGV[1], 'PX', ARGV[2])
return 1";
const RELEASE: &str = "
if redis.call('GET', KEYS[1]) == ARGV[1] then redis.call('DEL', KEYS[1]) end";
/// ARGV: seconds to keep, a limit (or -1), then name, floor and addition for each counter.
const ADD: &str = "
local values, granted = {}, 1
for i = 3, #ARGV, 3 do
  if (tonumber(redis.call('HGET', KEYS[1], ARGV[i])) or 0) < tonumber(ARGV[i + 1]) then
    redis.call('HSET', KEYS[1], ARGV[i], ARGV[i + 1])
  end
  values[#values + 1] = redis.call('HINCRBY', KEYS[1], ARGV[i], ARGV[i + 2])
end
if ARGV[2] ~= '-1' then
  if values[1] - values[2] < tonumber(ARGV[2]) then
    values[1] = redis.call('HINCRBY', KEYS[1], ARGV[3], 1)
  else
    granted = 0
  end
end
redis.call('EXPIRE', KEYS[1], ARGV[1])
return {granted, values}";
/// The same rule as `clients::rate::Schedule`, in microseconds of Redis's clock.
const PACE: &str = "
local time = redis.call('TIME')
local now = time[1] * 1000000 + time[2]
local due = math.max(tonumber(redis.call('GET', KEYS[1])) or 0, now)
local wait = due - now - ARGV[2]
if wait > 0 then return wait end
due = due + ARGV[1]
redis.call('SET', KEYS[1], string.format('%.0f', due), 'PX', math.ceil((due - now) / 1000) + 1000)
return 0";

pub struct Redis {
    client: ArcSwap<redis::Client>,
    connection: ArcSwapOption<MultiplexedConnection>,
    connections: AtomicU64,
    prefix: String,
    replica: String,
}

impl Redis {
    pub fn new(
        url: &Secret,
        ca: Option<&str>,
        account: &str,
    ) -> std::result::Result<Self, config::Error> {
        Ok(Self {
            client: ArcSwap::from_pointee(client(url, ca)?),
            connection: ArcSwapOption::empty(),
            connections: AtomicU64::default(),
            prefix: format!("wme-proxy:{{{account}}}"),
            replica: format!("{:032x}", fastrand::u128(..)),
        })
    }

    fn key(&self, name: &str) -> String {
        format!("{}:{name}", self.prefix)
    }

    /// The record carries its format version inside; the counts carry theirs in the key.
    fn usage(month: &str) -> String {
        format!("usage:1:{month}")
    }

    fn script(&self, source: &str, keys: &[&str]) -> Cmd {
        let mut command = cmd("EVAL");
        command.arg(source).arg(keys.len());
        for key in keys {
            command.arg(self.key(key));
        }
        command
    }

    async fn run<T: FromRedisValue>(&self, command: &Cmd) -> Result<T> {
        let connection = self.connection.load_full().ok_or_else(|| failure("not connected"))?;
        command.query_async(&mut MultiplexedConnection::clone(&connection)).await.map_err(|error| {
            // Also after a refusal: a primary that has become a replica answers READONLY for ever.
            self.connection.compare_and_swap(&Some(connection), None);
            failure(error)
        })
    }

    async fn apply(
        &self,
        month: &str,
        changes: &[&Change],
        limit: Option<u64>,
    ) -> Result<(bool, Counts)> {
        let mut command = self.script(ADD, &[&Self::usage(month)]);
        command.arg(KEEP_COUNTS_SECS).arg(limit.map_or("-1".to_owned(), |limit| limit.to_string()));
        for change in changes {
            command.arg(&change.name).arg(change.floor).arg(change.add);
        }
        let (granted, values): (bool, Vec<u64>) = self.run(&command).await?;
        Ok((granted, changes.iter().map(|change| change.name.clone()).zip(values).collect()))
    }
}

#[async_trait]
impl Store for Redis {
    fn place(&self) -> String {
        format!("the Redis key {}", self.key("account"))
    }

    async fn read(&self) -> Result<Option<Vec<u8>>> {
        if self.connection.load().is_none() {
            let config = AsyncConnectionConfig::new()
                .set_connection_timeout(Some(TIMEOUT))
                .set_response_timeout(Some(TIMEOUT));
            let connection = self
                .client
                .load_full()
                .get_multiplexed_async_connection_with_config(&config)
                .await
                .map_err(failure)?;
            self.connection.store(Some(Arc::new(connection)));
            self.connections.fetch_add(1, Relaxed);
        }
        self.run(cmd("GET").arg(self.key("account"))).await
    }

    async fn swap(&self, old: Option<&[u8]>, new: &[u8]) -> Result<bool> {
        self.run(self.script(SWAP, &["account"]).arg(old.unwrap_or_default()).arg(new)).await
    }

    async fn set_aside(&self, corrupt: &[u8]) -> Result<()> {
        self.run(self.script(SET_ASIDE, &["account", "account:corrupt"]).arg(corrupt)).await
    }

    async fn counts(&self, month: &str) -> Result<Counts> {
        self.run(cmd("HGETALL").arg(self.key(&Self::usage(month)))).await
    }

    async fn add(&self, month: &str, changes: &[Change]) -> Result<Counts> {
        Ok(self.apply(month, &changes.iter().collect::<Vec<_>>(), None).await?.1)
    }

    fn shared(&self) -> Option<&dyn Shared> {
        Some(self)
    }
}

#[async_trait]
impl Shared for Redis {
    fn configure(&self, url: &Secret, ca: Option<&str>) -> std::result::Result<(), config::Error> {
        self.client.store(Arc::new(client(url, ca)?));
        self.connection.store(None);
        Ok(())
    }

    fn connections(&self) -> u64 {
        self.connections.load(Relaxed)
    }

    async fn lease(&self) -> Result<bool> {
        self.run(self.script(LEASE, &["lease"]).arg(&self.replica).arg(LEASE_MS)).await
    }

    async fn release(&self) {
        // If this fails, the lease lapses.
        let _: Result<()> = self.run(self.script(RELEASE, &["lease"]).arg(&self.replica)).await;
    }

    async fn spend(
        &self,
        month: &str,
        spent: &Change,
        refunded: &Change,
        limit: u64,
    ) -> Result<(bool, Counts)> {
        self.apply(month, &[spent, refunded], Some(limit)).await
    }

    async fn pace(&self, name: &str, interval: Duration, burst: Duration) -> Result<Duration> {
        let mut command = self.script(PACE, &[&format!("rate:{name}")]);
        command.arg(interval.as_micros() as u64).arg(burst.as_micros() as u64);
        self.run(&command).await.map(Duration::from_micros)
    }
}

fn client(url: &Secret, ca: Option<&str>) -> std::result::Result<redis::Client, config::Error> {
    let invalid = |text: &str| config::Error(text.to_owned());
    let info = url.expose().trim().into_connection_info().map_err(|_| {
        invalid("state.redis_url must look like redis://:PASSWORD@HOST:6379/0 (rediss:// for TLS), with the password percent-encoded")
    })?;
    let client = match ca {
        None => redis::Client::open(info),
        Some(pem) => redis::Client::build_with_tls(
            info,
            TlsCertificates { client_tls: None, root_cert: Some(pem.into()) },
        ),
    };
    client.map_err(|_| {
        invalid("state.redis_ca_file must hold PEM certificates, and needs a rediss:// URL")
    })
}

fn failure(cause: impl std::fmt::Display) -> Error {
    Error(format!(
        "cannot use Redis: {cause}; check that it runs and that state.redis_url is right"
    ))
}
