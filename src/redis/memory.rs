//! Keeps lookups and stream events from filling a Redis that evicts nothing, as the state may be in it too,
//! and finds a Redis that would evict the state.

pub(super) const FULL: &str = "Redis has used three quarters of its maxmemory and evicts nothing, so no more \
    lookups or events are stored; raise maxmemory, or give cache.redis_url a Redis that evicts";
pub(super) const UNKNOWN: &str = "Redis refuses INFO, so lookups and events could take the state's room, and none \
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

/// Answers the policy by which Redis evicts keys, if it does, or `unknown`.
pub const EVICTION: &str = "
local memory = redis.pcall('INFO', 'memory')
if type(memory) ~= 'string' then return 'unknown' end
local policy = string.match(memory, 'maxmemory_policy:([%a-]+)') or 'unknown'
return policy ~= 'noeviction' and not string.find(memory, 'maxmemory:0') and string.sub(policy, 1, 32)";

#[derive(Clone, Copy, PartialEq)]
pub enum MemoryPressure {
    Low,
    /// Only for an outcome, which is gone in a moment.
    High,
    Critical,
}
