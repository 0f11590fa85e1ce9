//! A lease is a key that holds its holder's id, and expires unless the holder renews it.

use std::time::Duration;

use redis::{Cmd, cmd};

use super::keyspace::millis;

/// Lua that sets `now` to Redis's time in milliseconds, so that the replicas' clocks need not agree.
pub const NOW: &str = "
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)";

/// A Lua function that cuts what is left of a lease to its life. More is left if Redis's clock was set back.
pub const CAP: &str = "
local function cap(key, life)
  if (tonumber(redis.pcall('PTTL', key)) or 0) > tonumber(life) then redis.call('PEXPIRE', key, life) end
end";

const ACQUIRE: &str = "
cap(KEYS[1], ARGV[2])
if (redis.call('GET', KEYS[1]) or ARGV[1]) ~= ARGV[1] then return 0 end
redis.call('SET', KEYS[1], ARGV[1], 'PX', ARGV[2])
return 1";
const RENEW: &str =
    "if redis.call('GET', KEYS[1]) == ARGV[1] then redis.call('PEXPIRE', KEYS[1], ARGV[2]) end";
const RELEASE: &str =
    "if redis.call('GET', KEYS[1]) == ARGV[1] then redis.call('DEL', KEYS[1]) end";

pub fn new_holder() -> String {
    format!("{:016x}", fastrand::u64(..))
}

/// Takes a vacant lease or renews the holder's own, and answers whether it did.
pub fn acquire(key: &str, holder: &str, life: Duration) -> Cmd {
    cmd("EVAL")
        .arg(format!("{CAP} {ACQUIRE}"))
        .arg(1)
        .arg(key)
        .arg(holder)
        .arg(millis(life))
        .clone()
}

/// Does not take a lease that has lapsed.
pub fn renew(key: &str, holder: &str, life: Duration) -> Cmd {
    cmd("EVAL").arg(RENEW).arg(1).arg(key).arg(holder).arg(millis(life)).clone()
}

pub fn release(key: &str, holder: &str) -> Cmd {
    cmd("EVAL").arg(RELEASE).arg(1).arg(key).arg(holder).clone()
}
