//! The right to fetch a value, and how its holder leaves the result for the others.

use std::sync::LazyLock;
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::sleep;

use super::{FIRST_PART, KEYS, LEASE, PART};
use crate::base::health::{Operation, Result};
use crate::redis::keyspace::millis;
use crate::redis::memory::{MemoryPressure, PRESSURE};
use crate::redis::{RedisKeyspace, lease};

const RENEW_EVERY: Duration = Duration::from_secs(1);
/// Long enough for all who waited to have asked again.
const OUTCOME_LIFE: Duration = Duration::from_secs(2);

/// Ends a script unless the holder in ARGV[1] still has the lease. ARGV[2] is 1 for a lookup, which may
/// have been overtaken while its lease had lapsed. Any link is as good as another.
const IF_HELD: &str = "
if (redis.call('GET', KEYS[2]) or (ARGV[2] == '0' and ARGV[1])) ~= ARGV[1] then return 'lapsed' end";

/// More ARGV: the field, the part, the bytes that are left with it, and the draft's life.
static WRITE: LazyLock<String> = LazyLock::new(|| {
    format!(
        "{PRESSURE} {IF_HELD}
local answer = ARGV[2] == '1' and room(ARGV[5]) or 'ample'
if answer == 'none' then return answer end
if ARGV[3] == 'value' and redis.call('EXISTS', KEYS[5]) == 1 then redis.call('DEL', KEYS[5]) end
redis.call('HSET', KEYS[5], ARGV[3], ARGV[4])
redis.call('PEXPIRE', KEYS[5], ARGV[6])
return answer"
    )
});

/// More ARGV: which of KEYS the draft becomes (or 0), its length, its life, and whether the old value is
/// obsolete. In place of that an empty one stays, for the replicas that have it in memory.
static FINISH: LazyLock<String> = LazyLock::new(|| {
    format!(
        "{IF_HELD}
redis.call('DEL', KEYS[2])
local left = redis.call('PTTL', KEYS[1])
if ARGV[6] == '1' and left > 0 then
  redis.call('DEL', KEYS[1])
  redis.call('HSET', KEYS[1], 'by', ARGV[1], 'life', left, 'value', '')
  redis.call('PEXPIRE', KEYS[1], left)
end
local key = KEYS[tonumber(ARGV[3])]
if not key or ARGV[4] == '0' then redis.call('DEL', KEYS[5]) end
if key then
  redis.call('HSET', KEYS[5], 'by', ARGV[1], 'life', ARGV[5], 'length', ARGV[4])
  redis.call('PEXPIRE', KEYS[5], ARGV[5])
  redis.call('RENAME', KEYS[5], key)
end
return 'done'"
    )
});

/// The right to fetch a value for all replicas. It is renewed until it is finished or dropped.
pub struct Lease {
    shared: RedisKeyspace,
    name: String,
    pub holder: String,
    renewal: JoinSet<()>,
}

/// What a fetch leaves for the others.
#[derive(Clone, Copy, PartialEq)]
pub enum Ending {
    /// For whoever asks within this time.
    Value(Duration),
    /// Only for those who wait now. With no bytes, they each fetch for themselves.
    Outcome,
    /// Like `Outcome`, and the old value is no good any more.
    Obsolete,
}

impl Lease {
    pub(super) fn new(shared: &RedisKeyspace, name: &str, holder: &str) -> Self {
        let command = lease::renew(&(shared.key(name) + KEYS[1]), holder, LEASE);
        let renewing = shared.clone();
        let mut renewal = JoinSet::new();
        renewal.spawn(async move {
            loop {
                sleep(RENEW_EVERY).await;
                let _: Result<()> = renewing.run(Operation::Find, &command).await;
            }
        });
        Self { shared: shared.clone(), name: name.to_owned(), holder: holder.to_owned(), renewal }
    }

    /// Says whether Redis took the bytes. A large value is rendered only when it may be sent.
    pub async fn finish(
        mut self,
        ending: Ending,
        length: usize,
        render: impl FnOnce() -> Vec<u8>,
    ) -> bool {
        let write = async { self.write(&render()).await };
        let written =
            if length > FIRST_PART { self.shared.in_bulk(write).await } else { write.await };
        let (pressure, length) = written.unwrap_or((MemoryPressure::Critical, 0));
        let command = match (ending, pressure) {
            (Ending::Value(life), MemoryPressure::Low) => self.last_command(1, length, life, false),
            (_, MemoryPressure::Critical) => {
                self.last_command(3, 0, OUTCOME_LIFE, ending == Ending::Obsolete)
            }
            _ => self.last_command(3, length, OUTCOME_LIFE, ending == Ending::Obsolete),
        };
        let answer = self.shared.run::<String>(Operation::Release, &command).await;
        pressure == MemoryPressure::Low && answer.is_ok_and(|answer| answer == "done")
    }

    /// Writes the draft, and gives its length.
    async fn write(&self, bytes: &[u8]) -> Result<(MemoryPressure, usize)> {
        let (first, rest) = bytes.split_at(bytes.len().min(FIRST_PART));
        let numbered = (1..).map(|number: usize| number.to_string()).zip(rest.chunks(PART));
        let mut pressure = MemoryPressure::Low;
        let mut left = bytes.len();
        for (field, part) in [("value".to_owned(), first)].into_iter().chain(numbered) {
            let mut command = self.script(&WRITE);
            command.arg(field).arg(part).arg(left).arg(millis(LEASE));
            let answer: String = self.shared.run(Operation::Publish, &command).await?;
            pressure = self.shared.note_pressure(&answer, &self.name, bytes.len());
            if pressure == MemoryPressure::Critical || answer == "lapsed" {
                return Ok((MemoryPressure::Critical, 0));
            }
            left -= part.len();
        }
        Ok((pressure, bytes.len()))
    }

    fn last_command(
        &mut self,
        key: u8,
        length: usize,
        life: Duration,
        is_obsolete: bool,
    ) -> redis::Cmd {
        self.renewal = JoinSet::new();
        let mut command = self.script(&FINISH);
        command.arg(key).arg(length).arg(millis(life)).arg(is_obsolete);
        command
    }

    fn script(&self, source: &str) -> redis::Cmd {
        let mut command = self.shared.script(source, &self.name, &KEYS);
        command.arg(&self.holder).arg(self.shared.is_of_the_cache());
        command
    }
}

/// One of those who wait then takes the lease.
impl Drop for Lease {
    fn drop(&mut self) {
        if self.renewal.is_empty() {
            return;
        }
        let command = self.last_command(0, 0, OUTCOME_LIFE, false);
        let shared = self.shared.clone();
        tokio::spawn(async move { shared.run::<String>(Operation::Release, &command).await });
    }
}
