//! Keeps lookups and stream events from filling a Redis that evicts nothing, as the state may be in it too.

use super::KEYS;
use crate::base::health::{Error, Operation, Result};
use crate::base::lock;
use crate::redis::RedisKeyspace;

const FULL: &str = "Redis has used three quarters of its maxmemory and evicts nothing, so no more \
    lookups or events are stored; raise maxmemory, or give cache.redis_url a Redis that evicts";
const UNKNOWN: &str = "Redis refuses INFO, so lookups and events could take the state's room, and none \
    are stored; allow the user in cache.redis_url +info, or give the cache a Redis of its own";

/// A Lua function that says what so many bytes more leave room for.
pub const PRESSURE: &str = "
local function room(bytes)
  local memory = redis.pcall('INFO', 'memory')
  if type(memory) ~= 'string' then return 'unknown' end
  local most = tonumber(string.match(memory, 'maxmemory:(%d+)')) or 0
  if most == 0 or not string.find(memory, 'maxmemory_policy:noeviction', 1, true) then return 'ample' end
  local share = ((tonumber(string.match(memory, 'used_memory:(%d+)')) or 0) + bytes) / most
  return share <= 0.75 and 'ample' or share <= 0.85 and 'tight' or 'none'
end";

#[derive(Clone, Copy, PartialEq)]
pub enum MemoryPressure {
    Low,
    /// Only for an outcome, which is gone in a moment.
    High,
    Critical,
}

/// The last value that did not fit. Redis counts as full until it would.
pub struct Shortfall {
    name: String,
    length: usize,
}

impl RedisKeyspace {
    /// Asks again whether the value that last did not fit would now.
    pub async fn probe_memory(&self) -> Result<()> {
        let (name, length) = match &*lock(&self.shortfall) {
            Some(Shortfall { name, length }) => (name.clone(), *length),
            None => ("{probe}".to_owned(), 0),
        };
        let mut command =
            self.script(&format!("{PRESSURE} return room(ARGV[1])"), &name, &KEYS[..1]);
        let answer: String = self.run(Operation::Find, command.arg(length)).await?;
        let room = self.note_pressure(&answer, &name, length);
        if room == MemoryPressure::Low {
            *lock(&self.shortfall) = None;
            self.health.set(Operation::Add, None);
        }
        Ok(())
    }

    /// Takes in what the Lua function said of a value.
    pub fn note_pressure(&self, answer: &str, name: &str, length: usize) -> MemoryPressure {
        let (room, why) = match answer {
            "tight" => (MemoryPressure::High, FULL),
            "none" => (MemoryPressure::Critical, FULL),
            "unknown" if self.holds_the_state => (MemoryPressure::Critical, UNKNOWN),
            _ => return MemoryPressure::Low,
        };
        *lock(&self.shortfall) = Some(Shortfall { name: name.to_owned(), length });
        let _ = self.health.note::<()>(Operation::Add, Err(Error::Refused(why.to_owned())));
        room
    }
}
