//! Reports that replicas leave for each other: a hash with a field for each, which begins with Redis's time.

use super::lease::NOW;

/// Lua functions on the hash in `KEYS[1]`, for the replica in `ARGV[1]`. `post` answers 1 for a replica that
/// had no report. `others` answers each other replica with its report's age and the report, and deletes
/// the reports that are older than `life`.
const FUNCTIONS: &str = "
local function post(report)
  return redis.call('HSET', KEYS[1], ARGV[1], string.format('%015.0f', now) .. report)
end
local function others(life)
  local posted, reports = redis.call('HGETALL', KEYS[1]), {}
  for i = 1, #posted, 2 do
    local age = math.abs(now - (tonumber(string.sub(posted[i + 1], 1, 15)) or 0))
    if age > tonumber(life) then
      redis.call('HDEL', KEYS[1], posted[i])
    elseif posted[i] ~= ARGV[1] then
      table.insert(reports, {posted[i], age, string.sub(posted[i + 1], 16)})
    end
  end
  return reports
end";

/// A script that may call [`FUNCTIONS`].
pub fn script(source: &str) -> String {
    format!("{NOW} {FUNCTIONS} {source}")
}
