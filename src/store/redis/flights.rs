//! A value that one replica fetches for all, under a lease.
//!
//! Its name has three keys: the value, the lease, and for a moment the outcome of a fetch that left
//! no value. Ages are told by Redis's clock, so the replicas' own need not agree.

use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use super::shared::{Shared, millis};
use crate::store::health::Operation;
use crate::store::{Error, Result};

const KEYS: [&str; 3] = ["", ":lease", ":outcome"];
/// How long a holder that has died keeps the others waiting.
const LEASE: Duration = Duration::from_secs(3);
const RENEW_EVERY: Duration = Duration::from_secs(1);
/// Long enough for all who waited to have asked again.
const OUTCOME_LIFE: Duration = Duration::from_secs(2);
const FIRST_PAUSE: Duration = Duration::from_millis(5);
const LONGEST_PAUSE: Duration = Duration::from_millis(100);
/// After waiting in vain for this many holders, a replica fetches for itself.
const MAX_HOLDERS: usize = 2;
const FULL: &str = "Redis has used three quarters of its maxmemory and evicts nothing, so no more \
    lookups are stored; raise maxmemory, or give cache.redis_url a Redis that evicts";

/// ARGV: the greatest age, the writer to pass over, the writer of the outcome that was there before
/// (`-` at first), the longest value, who claims the lease (or nobody), and its life.
const FIND: &str = "
local outcome = redis.call('HGET', KEYS[3], 'by') or ''
local entry = redis.pcall('HMGET', KEYS[1], 'life', 'by')
local left = redis.call('PTTL', KEYS[1])
if tonumber(entry[1]) and entry[2] and entry[2] ~= ARGV[2] and left > 0 then
  local age = math.max(entry[1] - left, 0)
  if age < tonumber(ARGV[1]) and redis.call('HSTRLEN', KEYS[1], 'value') <= tonumber(ARGV[4]) then
    return {'value', entry[2], redis.call('HGET', KEYS[1], 'value') or '', age}
  end
end
if ARGV[3] ~= '-' and outcome ~= '' and outcome ~= ARGV[3] then
  return {'outcome', outcome, redis.call('HGET', KEYS[3], 'value') or '', 0}
end
local holder = redis.call('GET', KEYS[2])
if holder and holder ~= ARGV[5] then return {'held', holder, outcome, 0} end
if ARGV[5] == '' then return {'nothing', '', '', 0} end
redis.call('SET', KEYS[2], ARGV[5], 'PX', ARGV[6])
return {'granted', '', '', 0}";

/// ARGV: the holder, which of KEYS to write (or 0), the value, its life, whether the old value goes,
/// and whether to leave room. Returns 0 if there was no room.
///
/// Redis lets a script that has written once go on even when it is full, so the large write is first.
const FINISH: &str = "
if (redis.call('GET', KEYS[2]) or ARGV[1]) ~= ARGV[1] then return 1 end
local key, value, life, fits = KEYS[tonumber(ARGV[2])], ARGV[3], ARGV[4], 1
local memory = key and ARGV[6] == '1' and redis.pcall('INFO', 'memory')
if type(memory) == 'string' and string.find(memory, 'maxmemory_policy:noeviction', 1, true) then
  local most = tonumber(string.match(memory, 'maxmemory:(%d+)')) or 0
  local used = tonumber(string.match(memory, 'used_memory:(%d+)')) or 0
  if most > 0 and used + #value > most * 0.75 then key, value, life, fits = KEYS[3], '', 2000, 0 end
end
local written = 0
if key then
  if redis.call('TYPE', key).ok ~= 'hash' and redis.call('EXISTS', key) == 1 then redis.call('DEL', key) end
  written = redis.pcall('HSET', key, 'by', ARGV[1], 'life', life, 'value', value)
end
if key and type(written) == 'number' then redis.call('PEXPIRE', key, life) end
if ARGV[5] == '1' or (ARGV[2] == '1' and fits == 0) then redis.call('DEL', KEYS[1]) end
redis.call('DEL', KEYS[2])
if type(written) == 'table' then return written end
return fits";

const RENEW: &str = "
if redis.call('GET', KEYS[2]) == ARGV[1] then redis.call('PEXPIRE', KEYS[2], ARGV[2]) end";

const WRITER: &str = "return redis.call('HGET', KEYS[1], 'by')";

const FORGET: &str = "
if redis.call('HGET', KEYS[1], 'by') == ARGV[1] then redis.call('DEL', KEYS[1]) end";

/// What to look for.
pub struct Search<'a> {
    pub name: &'a str,
    /// A value must be younger, unless it is stored during the search.
    pub max_age: Duration,
    pub max_length: usize,
    /// Whether to take the lease if there is no value.
    pub claims: bool,
}

/// A value as Redis has it.
pub struct Stored {
    pub bytes: Vec<u8>,
    pub age: Duration,
    /// Names the lease under which it was written.
    pub writer: String,
    /// Whether it was still being fetched when the search began.
    pub was_awaited: bool,
}

pub enum Found<T> {
    Value(T),
    /// What a fetch that was waited for left in place of a value. It is empty if that did not fit.
    Outcome(Vec<u8>),
    /// This replica is to fetch it.
    Lease(Lease),
    Nothing,
}

/// The right to fetch a value. It is renewed until it is finished or dropped.
pub struct Lease {
    shared: Shared,
    name: String,
    pub holder: String,
    renewal: JoinSet<()>,
}

/// What a fetch leaves for the others.
pub enum Ending {
    /// For whoever asks within this time.
    Value(Vec<u8>, Duration),
    /// Only for those who wait now.
    Outcome(Vec<u8>),
    /// The same, and the old value is no good any more.
    Obsolete(Vec<u8>),
    /// One of those who wait fetches in its turn.
    Nothing,
}

impl Shared {
    /// Waits for as long as another replica is fetching. A value that `accept` turns down is passed over.
    pub async fn find<T>(
        &self,
        search: Search<'_>,
        mut accept: impl FnMut(Stored) -> Option<T>,
    ) -> Result<Found<T>> {
        let claimant = search.claims.then(|| format!("{:016x}", fastrand::u64(..)));
        let mut passed_over = Vec::new();
        let mut holders = Vec::new();
        let mut waiting: Option<(Instant, Vec<u8>)> = None;
        let mut pause = FIRST_PAUSE;
        while holders.len() <= MAX_HOLDERS && passed_over.len() <= MAX_HOLDERS {
            let waited = waiting.as_ref().map(|(since, _)| since.elapsed());
            let max_age = search.max_age.max(waited.unwrap_or_default());
            let mut command = self.script(FIND, search.name, &KEYS);
            command.arg(if max_age.is_zero() { 0 } else { millis(max_age) });
            command.arg(passed_over.last().map_or("", String::as_str));
            command.arg(waiting.as_ref().map_or(&b"-"[..], |(_, earlier)| earlier));
            command.arg(search.max_length);
            command.arg(claimant.as_deref().unwrap_or_default()).arg(millis(LEASE));
            let asked = Instant::now();
            let (answer, writer, bytes, age): (String, String, Vec<u8>, u64) =
                self.run(Operation::Find, &command).await?;
            match (answer.as_str(), &claimant) {
                ("value", _) => {
                    passed_over.push(writer.clone());
                    let age = Duration::from_millis(age);
                    let was_awaited = waiting.is_some();
                    if let Some(value) = accept(Stored { bytes, age, writer, was_awaited }) {
                        return Ok(Found::Value(value));
                    }
                }
                ("outcome", _) => return Ok(Found::Outcome(bytes)),
                ("granted", Some(holder)) => {
                    return Ok(Found::Lease(self.hold(search.name, holder)));
                }
                ("held", _) => {
                    if !holders.contains(&writer) {
                        holders.push(writer);
                    }
                    waiting.get_or_insert((asked, bytes));
                    sleep(pause).await;
                    pause = LONGEST_PAUSE.min(pause * 3 / 2);
                }
                _ => break,
            }
        }
        Ok(Found::Nothing)
    }

    /// Who wrote the value, if there is one.
    pub async fn writer(&self, name: &str) -> Result<Option<String>> {
        self.run(Operation::Find, &self.script(WRITER, name, &KEYS)).await
    }

    /// Deletes the value, unless another has taken its place.
    pub async fn forget(&self, name: &str, writer: &str) -> Result<()> {
        self.run(Operation::Release, self.script(FORGET, name, &KEYS).arg(writer)).await
    }

    fn hold(&self, name: &str, holder: &str) -> Lease {
        let mut command = self.script(RENEW, name, &KEYS);
        command.arg(holder).arg(millis(LEASE));
        let shared = self.clone();
        let mut renewal = JoinSet::new();
        renewal.spawn(async move {
            loop {
                sleep(RENEW_EVERY).await;
                let _: Result<()> = shared.run(Operation::Find, &command).await;
            }
        });
        Lease { shared: self.clone(), name: name.to_owned(), holder: holder.to_owned(), renewal }
    }
}

impl Lease {
    /// Says whether Redis took it. If not, the lease lapses.
    pub async fn finish(mut self, ending: Ending) -> bool {
        let command = self.last_command(ending);
        let outcome = match self.shared.send(&command).await {
            Ok(false) => Err(Error::Refused(FULL.to_owned())),
            outcome => outcome,
        };
        self.shared.health.note(Operation::Publish, outcome).is_ok()
    }

    fn last_command(&mut self, ending: Ending) -> redis::Cmd {
        self.renewal = JoinSet::new();
        let is_obsolete = matches!(ending, Ending::Obsolete(_));
        let (key, value, life) = match ending {
            Ending::Value(value, life) => (1, value, life),
            Ending::Outcome(outcome) | Ending::Obsolete(outcome) => (3, outcome, OUTCOME_LIFE),
            Ending::Nothing => (0, Vec::new(), OUTCOME_LIFE),
        };
        let mut command = self.shared.script(FINISH, &self.name, &KEYS);
        command.arg(&self.holder).arg(key).arg(value).arg(millis(life));
        command.arg(is_obsolete).arg(self.shared.is_of_the_cache());
        command
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        if self.renewal.is_empty() {
            return;
        }
        let command = self.last_command(Ending::Nothing);
        let shared = self.shared.clone();
        tokio::spawn(async move { shared.run::<bool>(Operation::Release, &command).await });
    }
}
