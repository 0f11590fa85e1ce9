//! A Redis Stream that the holder of a lease writes, and the other replicas read.
//!
//! An entry's id is the count of the bytes up to its end. So a reader sees a gap, a write that is sent
//! twice is harmless, and trimming to a size needs no account.

use std::ops::RangeInclusive;
use std::time::Duration;

use crate::base::health::{Operation, Result};
use crate::redis::RedisKeyspace;
use crate::redis::keyspace::millis;
use crate::redis::lease::{self, CAP, NOW};
use crate::redis::memory::{MemoryPressure, PRESSURE};

/// The stream; the lease; and a hash of the stream's `end`, the holder's `note` and when it was written.
const KEYS: [&str; 3] = ["", ":lease", ":head"];
/// How long a holder that has died keeps the others waiting.
const LEASE: Duration = Duration::from_secs(3);
/// How long a journal outlasts its last holder.
const LIFE: Duration = Duration::from_secs(60);

/// ARGV: the lowest id that is wanted, if any is, and the lease's life.
const READ: &str = "
cap(KEYS[2], ARGV[2])
local head = redis.call('HMGET', KEYS[3], 'end', 'note', 'at')
local parts, bytes, from = {}, 0, ARGV[1]
while from ~= '' and bytes < 524288 and #parts < 1000 do
  local entries = redis.call('XRANGE', KEYS[1], from, '+', 'COUNT', 8)
  for _, entry in ipairs(entries) do
    table.insert(parts, {string.match(entry[1], '%d+'), entry[2][2]})
    bytes = bytes + #entry[2][2]
    from = string.match(entry[1], '%d+') .. '-1'
  end
  if #entries < 8 then break end
end
local age = math.abs(now - (tonumber(head[3]) or 0))
return {redis.call('EXISTS', KEYS[2]), head[1] or 0, head[2] or '', age, parts}";

/// ARGV: the member, the two lives, whether INFO must work, the note, and how to claim. To take over, the
/// note and then the end must be the stored ones.
const CLAIM: &str = "
local holder = redis.call('GET', KEYS[2])
if holder and holder ~= ARGV[1] and ARGV[6] ~= 'force' then return 'lost' end
if ARGV[6] == 'take over' then
  local head = redis.call('HMGET', KEYS[3], 'end', 'note')
  if head[1] ~= ARGV[7] or head[2] ~= ARGV[5] then return 'lost' end
else
  redis.call('DEL', KEYS[1], KEYS[3])
  local left = room(0)
  if left == 'none' or (left == 'unknown' and ARGV[4] == '1') then return left end
  redis.call('HSET', KEYS[3], 'end', 0, 'note', ARGV[5], 'at', now)
end
redis.call('SET', KEYS[2], ARGV[1], 'PX', ARGV[2])
redis.call('PEXPIRE', KEYS[3], ARGV[3])
return 'held'";

/// ARGV: as above up to the note, which may be empty; the old and the new end; the most and the fewest
/// bytes to keep; and each part's end and bytes.
const APPEND: &str = "
local known = redis.call('HGET', KEYS[3], 'end')
if redis.call('GET', KEYS[2]) ~= ARGV[1] then return 'lost' end
if known ~= ARGV[6] and known ~= ARGV[7] then return 'lost' end
if known ~= ARGV[7] then
  local keep, bytes = tonumber(ARGV[8]), ARGV[7] - ARGV[6]
  local function trim()
    local first = math.max(1, ARGV[7] - keep)
    if tonumber(redis.pcall('XTRIM', KEYS[1], 'MINID', string.format('%.0f', first))) then return end
    -- Redis 6.0 cannot trim to an id.
    for _, entry in ipairs(redis.call('XRANGE', KEYS[1], '-', string.format('%.0f', first - 1))) do
      redis.call('XDEL', KEYS[1], entry[1])
    end
  end
  local left = room(bytes)
  if left == 'tight' or left == 'none' then
    keep = tonumber(ARGV[9])
    trim()
    left = room(bytes)
  end
  if left == 'none' or (left == 'unknown' and ARGV[4] == '1') then
    redis.call('DEL', KEYS[1], KEYS[2], KEYS[3])
    return left
  end
  for i = 10, #ARGV, 2 do redis.call('XADD', KEYS[1], ARGV[i] .. '-0', 'v', ARGV[i + 1]) end
  trim()
end
redis.call('HSET', KEYS[3], 'end', ARGV[7], 'at', now)
if ARGV[5] ~= '' then redis.call('HSET', KEYS[3], 'note', ARGV[5]) end
redis.call('PEXPIRE', KEYS[2], ARGV[2])
redis.call('PEXPIRE', KEYS[1], ARGV[3])
redis.call('PEXPIRE', KEYS[3], ARGV[3])
return 'held'";

/// One member's access to a journal.
pub struct Journal {
    shared: RedisKeyspace,
    name: String,
    member: String,
}

/// How a journal stands, and some of its parts.
pub struct Page {
    pub is_held: bool,
    pub end: u64,
    /// The holder's note, which is empty if there is no journal.
    pub note: Vec<u8>,
    /// The time since the holder last wrote.
    pub silence: Duration,
    /// Each with its end.
    pub parts: Vec<(u64, Vec<u8>)>,
}

/// When a member takes the lease.
#[derive(Clone, Copy, PartialEq)]
pub enum Claim {
    IfVacant,
    FromAnybody,
}

/// What came of a write.
#[derive(Debug, PartialEq)]
pub enum LeaseStatus {
    Held,
    /// Another has the lease, or Redis has forgotten.
    Lost,
    /// Redis evicts nothing, and the rest of its room is the state's.
    NoRoom,
}

impl Journal {
    pub fn new(redis: &RedisKeyspace, name: String) -> Self {
        Self { shared: redis.clone(), name, member: lease::new_holder() }
    }

    /// With the parts that end beyond `after`, up to about half a megabyte.
    pub async fn read(&self, after: Option<u64>) -> Result<Page> {
        let mut command = self.shared.script(&format!("{CAP} {NOW} {READ}"), &self.name, &KEYS);
        command.arg(after.map(|after| after.saturating_add(1).to_string()).unwrap_or_default());
        command.arg(millis(LEASE));
        let (is_held, end, note, silence, parts) =
            self.shared.run(Operation::Find, &command).await?;
        Ok(Page { is_held, end, note, silence: Duration::from_millis(silence), parts })
    }

    /// Takes the lease, and empties the journal.
    pub async fn begin(&self, note: &[u8], claim: Claim) -> Result<LeaseStatus> {
        let how = if claim == Claim::FromAnybody { "force" } else { "if vacant" };
        self.write(self.command(CLAIM, note).arg(how)).await
    }

    /// Takes the lease, if the journal is still as on this page.
    pub async fn take_over(&self, page: &Page) -> Result<LeaseStatus> {
        self.write(self.command(CLAIM, &page.note).arg("take over").arg(page.end)).await
    }

    /// Adds parts after `end`, and extends the lease. An empty note leaves the last one. A Redis
    /// that is short of room keeps the least of `keep`.
    pub async fn append(
        &self,
        end: u64,
        parts: &[Vec<u8>],
        note: &[u8],
        keep: RangeInclusive<u64>,
    ) -> Result<LeaseStatus> {
        let length: usize = parts.iter().map(Vec::len).sum();
        let mut command = self.command(APPEND, note);
        command.arg(end).arg(end.saturating_add(length as u64)).arg(keep.end()).arg(keep.start());
        let mut end = end;
        for part in parts {
            end = end.saturating_add(part.len() as u64);
            command.arg(end).arg(part);
        }
        self.write(&command).await
    }

    /// If this fails, the lease lapses.
    pub async fn release(&self) {
        let command = lease::release(&(self.shared.key(&self.name) + KEYS[1]), &self.member);
        let _ = self.shared.run::<()>(Operation::Release, &command).await;
    }

    fn command(&self, script: &str, note: &[u8]) -> redis::Cmd {
        let mut command =
            self.shared.script(&format!("{PRESSURE} {NOW} {script}"), &self.name, &KEYS);
        command.arg(&self.member).arg(millis(LEASE)).arg(millis(LIFE));
        command.arg(self.shared.holds_the_state).arg(note);
        command
    }

    async fn write(&self, command: &redis::Cmd) -> Result<LeaseStatus> {
        let answer: String = self.shared.run(Operation::Publish, command).await?;
        Ok(match self.shared.note_pressure(&answer, &self.name, 0) {
            MemoryPressure::Low if answer == "held" => LeaseStatus::Held,
            MemoryPressure::Low => LeaseStatus::Lost,
            MemoryPressure::High | MemoryPressure::Critical => LeaseStatus::NoRoom,
        })
    }
}
