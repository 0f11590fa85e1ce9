//! Every step that must be atomic is one Lua script.

/// KEYS: the document and, for the record, the mark that it was begun by a release with the carry-over.
pub const SWAP: &str = "
if (redis.call('GET', KEYS[1]) or '') ~= ARGV[1] then return 0 end
redis.call('SET', KEYS[1], ARGV[2])
if ARGV[1] == '' and KEYS[2] then redis.call('SET', KEYS[2], 1) end
return 1";

/// Compares and swaps a key that expires. ARGV: the old value, the new one, and its life in seconds.
pub const SWAP_EXPIRING: &str = "
if (redis.call('GET', KEYS[1]) or '') ~= ARGV[1] then return 0 end
redis.call('SET', KEYS[1], ARGV[2], 'EX', ARGV[3])
return 1";

pub const PREDATES_CARRY_OVER: &str = "
return redis.call('EXISTS', KEYS[1]) > redis.call('EXISTS', KEYS[2]) and 1 or 0";

pub const SET_ASIDE: &str = "
if redis.call('GET', KEYS[1]) == ARGV[1] then redis.call('RENAME', KEYS[1], KEYS[2]) end";

/// KEYS: the totals and one writer's shares. ARGV: a cursor, the size of a page, and the counters if it is
/// not to scan. Answers the next cursor, and each counter's name, total and share.
pub const COUNTS: &str = "
local cursor, names, found = ARGV[1], {unpack(ARGV, 3)}, {}
if #names == 0 then
  local page = redis.call('HSCAN', KEYS[1], cursor, 'COUNT', ARGV[2])
  cursor = page[1]
  for i = 1, #page[2], 2 do table.insert(names, page[2][i]) end
end
for from = 1, #names, ARGV[2] do
  local some = {unpack(names, from, math.min(#names, from + ARGV[2] - 1))}
  local totals, shares = redis.call('HMGET', KEYS[1], unpack(some)), redis.call('HMGET', KEYS[2], unpack(some))
  for i, name in ipairs(some) do
    if totals[i] then table.insert(found, {name, totals[i], shares[i] or 0}) end
  end
end
return {cursor, found}";

/// The rules of `counts::GCounter`. KEYS as above. ARGV: the seconds to keep each of the two, a budget's
/// limit or -1, and then for each change its name, known total, known share and share.
///
/// With a limit, a third key marks the request as granted, so that sending it again takes no more.
///
/// The script writes only what changes, so that a spent budget is still refused by a Redis that is full.
pub const ADD: &str = "
local written = false
local function get(key, name) return tonumber(redis.call('HGET', KEYS[key], name)) or 0 end
local function set(name, total, share)
  redis.call('HSET', KEYS[1], name, string.format('%.0f', total))
  redis.call('HSET', KEYS[2], name, string.format('%.0f', share))
  written = true
end
local tallies = {}
for i = 4, #ARGV, 4 do
  local old_total, old_share = get(1, ARGV[i]), get(2, ARGV[i])
  local known_share = math.max(old_share, ARGV[i + 2])
  local share = math.max(known_share, ARGV[i + 3])
  local total = math.min(math.max(old_total, ARGV[i + 1]) + share - known_share, 2 ^ 62)
  if total ~= old_total or share ~= old_share then set(ARGV[i], total, share) end
  table.insert(tallies, {total, math.min(share, 2 ^ 62)})
end
local granted = KEYS[3] and redis.call('EXISTS', KEYS[3]) == 1
if KEYS[3] and not granted and math.max(tallies[1][1] - tallies[2][1], 0) < tonumber(ARGV[3]) then
  granted = true
  redis.call('SET', KEYS[3], 1, 'PX', 5000)
  tallies[1] = {tallies[1][1] + 1, tallies[1][2] + 1}
  set(ARGV[4], tallies[1][1], tallies[1][2])
end
if written then
  redis.call('EXPIRE', KEYS[1], ARGV[1])
  redis.call('EXPIRE', KEYS[2], ARGV[2])
end
return {granted and 1 or 0, tallies}";

/// KEYS: the reports and the clients. ARGV: this replica, a report's life, its report, how the clients'
/// document should end, and that end's length. Each new replica clears out the dead ones' reports.
pub const POST_REPORT: &str = "
if ARGV[3] == '' then
  redis.call('HDEL', KEYS[1], ARGV[1])
elseif post(ARGV[3]) == 1 then
  others(ARGV[2])
end
redis.call('PEXPIRE', KEYS[1], ARGV[2])
return string.sub(redis.call('GET', KEYS[2]) or '', -ARGV[5]) ~= ARGV[4] and 1 or 0";

/// The rule of `rate::Rate`, in microseconds of Redis's clock.
pub const PACE: &str = "
local time = redis.call('TIME')
local now = time[1] * 1000000 + time[2]
local due = math.max(tonumber(redis.call('GET', KEYS[1])) or 0, now)
if due > now + 2 * ARGV[1] + ARGV[2] then due = now + ARGV[2] end
local wait = due - now - ARGV[2]
if wait > 0 then return wait end
due = due + ARGV[1]
redis.call('SET', KEYS[1], string.format('%.0f', due), 'PX', math.ceil((due - now) / 1000) + 1000)
return 0";
