//! Looks for a value, waits for whoever fetches it, or takes the lease.

use std::time::Duration;

use redis::cmd;
use tokio::time::{Instant, sleep};

use super::{FIRST_PART, KEYS, LEASE, Lease, PART};
use crate::base::Backoff;
use crate::base::health::{Operation, Result};
use crate::redis::keyspace::millis;
use crate::redis::{RedisKeyspace, lease};

/// Between looks at whether the holder has finished.
const POLL: Backoff =
    Backoff { first: Duration::from_millis(5), longest: Duration::from_millis(100), factor: 1.5 };
/// A search waits in vain for this many holders, and passes over this many values, at most.
const MAX_TRIES: usize = 3;

/// ARGV: the greatest age, the writer to pass over, the writer of the outcome that was there before the
/// wait (`-` without one), who claims the lease (or nobody), and its life.
const FIND: &str = "
local function found(kind, key, by, age)
  local fields = redis.call('HMGET', key, 'value', 'length')
  return {kind, by, fields[1] or '', age, tonumber(fields[2]) or #(fields[1] or '')}
end
local outcome = redis.call('HGET', KEYS[3], 'by') or ''
local entry = redis.pcall('HMGET', KEYS[1], 'life', 'by')
local left = redis.call('PTTL', KEYS[1])
if ARGV[3] ~= '-' and outcome ~= '' and outcome ~= ARGV[3] then return found('outcome', KEYS[3], outcome, 0) end
if tonumber(entry[1]) and entry[2] and entry[2] ~= ARGV[2] and left > 0 and left <= tonumber(entry[1]) then
  local age = entry[1] - left
  if age < tonumber(ARGV[1]) then return found('value', KEYS[1], entry[2], age) end
end
cap(KEYS[2], ARGV[5])
local holder = redis.call('GET', KEYS[2])
if holder and holder ~= ARGV[4] then
  redis.pcall('SET', KEYS[4], 1, 'PX', 1000)
  return {'held', holder, outcome, 0, 0}
end
if ARGV[4] == '' then return {'nothing', '', '', 0, 0} end
redis.call('SET', KEYS[2], ARGV[4], 'PX', ARGV[5])
return {'granted', '', '', 0, 0}";

/// One replica's search for one value. `accept` makes something of it, or has it passed over.
pub struct Search<A> {
    shared: RedisKeyspace,
    name: String,
    /// A value must be younger, unless it is stored during the wait.
    max_age: Duration,
    max_length: usize,
    accept: A,
    passed_over: Vec<String>,
    holders: Vec<String>,
    /// When the wait began, and who had written the outcome then.
    waiting: Option<(Instant, Vec<u8>)>,
}

/// A value as Redis has it. It is empty if the last fetch showed that there is none any more.
pub struct Stored {
    pub bytes: Vec<u8>,
    pub age: Duration,
    /// Names the lease under which it was written.
    pub writer: String,
    pub arrival: Arrival,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Arrival {
    Before,
    DuringTheWait,
    /// During the wait, and only for those who waited.
    Transient,
}

pub enum Found<T> {
    Value(T),
    /// This replica is to fetch it.
    Lease(Lease),
    /// Another is fetching it.
    Held,
    /// Another has fetched it, and left nothing of use. So each fetches for itself.
    Unshared,
    Nothing,
}

impl<T, A: FnMut(Stored) -> Option<T>> Search<A> {
    pub fn new(
        redis: &RedisKeyspace,
        name: String,
        max_age: Duration,
        max_length: usize,
        accept: A,
    ) -> Self {
        Self {
            shared: redis.clone(),
            name,
            max_age,
            max_length,
            accept,
            passed_over: Vec::new(),
            holders: Vec::new(),
            waiting: None,
        }
    }

    /// Takes the lease if there is neither a value nor a holder. It does not wait.
    pub async fn claim(&mut self) -> Result<Found<T>> {
        self.ask(&lease::new_holder()).await
    }

    /// Waits for as long as another replica is fetching.
    pub async fn wait(&mut self) -> Result<Found<T>> {
        let mut looks = 0;
        loop {
            match self.ask("").await? {
                Found::Held => sleep(POLL.next(&mut looks)).await,
                found => return Ok(found),
            }
        }
    }

    async fn ask(&mut self, claimant: &str) -> Result<Found<T>> {
        while self.holders.len() < MAX_TRIES && self.passed_over.len() < MAX_TRIES {
            let asked = Instant::now();
            let command = self.command(claimant);
            let (kind, writer, bytes, age, length): (String, String, Vec<u8>, u64, usize) =
                self.shared.run(Operation::Find, &command).await?;
            let arrival = match (kind.as_str(), &self.waiting) {
                ("value", None) => Arrival::Before,
                ("value", Some(_)) => Arrival::DuringTheWait,
                ("outcome", _) => Arrival::Transient,
                ("granted", _) => {
                    return Ok(Found::Lease(Lease::new(&self.shared, &self.name, claimant)));
                }
                ("held", _) => {
                    if !self.holders.contains(&writer) {
                        self.holders.push(writer);
                    }
                    self.waiting.get_or_insert((asked, bytes));
                    return Ok(Found::Held);
                }
                _ => return Ok(Found::Nothing),
            };
            self.passed_over.push(writer.clone());
            let stored = Stored { bytes, age: Duration::from_millis(age), writer, arrival };
            match self.complete(stored, length).await?.and_then(&mut self.accept) {
                Some(value) => return Ok(Found::Value(value)),
                None if arrival == Arrival::Transient => break,
                None => {}
            }
        }
        Ok(Found::Unshared)
    }

    fn command(&self, claimant: &str) -> redis::Cmd {
        let waited = self.waiting.as_ref().map(|(since, _)| since.elapsed());
        let max_age = self.max_age.max(waited.unwrap_or_default());
        let mut command = self.shared.script(&format!("{} {FIND}", lease::CAP), &self.name, &KEYS);
        command.arg(if max_age.is_zero() { 0 } else { millis(max_age) });
        command.arg(self.passed_over.last().map_or("", String::as_str));
        command.arg(self.waiting.as_ref().map_or(&b"-"[..], |(_, earlier)| earlier));
        command.arg(claimant).arg(millis(LEASE));
        command
    }

    /// Reads the parts after the first. `None` if it is too long, or goes meanwhile.
    async fn complete(&self, mut stored: Stored, length: usize) -> Result<Option<Stored>> {
        if length <= FIRST_PART || length > self.max_length {
            return Ok((length <= FIRST_PART).then_some(stored));
        }
        let ending = if stored.arrival == Arrival::Transient { KEYS[2] } else { KEYS[0] };
        let key = self.shared.key(&self.name) + ending;
        let read = async {
            stored.bytes.reserve_exact(length - FIRST_PART);
            for number in 1..=(length - FIRST_PART).div_ceil(PART) {
                let mut command = cmd("HMGET");
                command.arg(&key).arg("by").arg(number);
                let (writer, part): (Option<String>, Option<Vec<u8>>) =
                    self.shared.run(Operation::Find, &command).await?;
                match part.filter(|_| writer.as_ref() == Some(&stored.writer)) {
                    Some(part) => stored.bytes.extend_from_slice(&part),
                    None => return Ok(None),
                }
            }
            Ok(Some(stored))
        };
        self.shared.in_bulk(read).await
    }
}
