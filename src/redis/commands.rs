//! The commands that the settings need of each Redis, and their trial by `check --online`.
//!
//! `docs/replicas.md` lists them for ACLs. A test holds these lists to that one, and to the source.

use futures_util::future::try_join_all;

use crate::base::health::{Error, Operation, Result};
use crate::config::Config;

use super::RedisKeyspace;

/// `K` stands for a key of its own.
const ALWAYS: &[&str] = &[
    "GET K",
    "SET K 1",
    "DEL K",
    "EXISTS K",
    "RENAME K K",
    "PEXPIRE K 1",
    "PTTL K",
    "TIME",
    "HGET K a",
    "HMGET K a",
    "HSET K a 1",
];
const STATE: &[&str] = &["EXPIRE K 1", "HSCAN K 0", "HGETALL K", "HDEL K a", "HSETNX K a 1"];
const BUCKET: &[&str] = &["INCRBY K 1"];
const CACHE: &[&str] = &["PING", "SCAN 0", "UNLINK K"];
const STREAMS: &[&str] = &["XADD K 1-0 a 1", "XRANGE K - +", "XTRIM K MAXLEN 0", "XDEL K 1-0"];

/// Each node of a Cluster has its own ACL. So many random keys should reach them all.
const CLUSTER_TRIES: usize = 100;

/// It removes its key in two ways, as either may be what Redis refuses. A key that is missing is no refusal.
const TRY: &str = "
local reply = redis.pcall(unpack(ARGV))
redis.pcall('PEXPIRE', KEYS[1], 1)
redis.pcall('DEL', KEYS[1])
if type(reply) == 'table' and reply.err and not string.find(reply.err, 'no such key') then return reply end";

/// Fails with the names of all that Redis refuses.
pub async fn try_commands(redis: &RedisKeyspace, config: &Config) -> Result<()> {
    let is_cache = redis.is_of_the_cache();
    let groups = [
        (ALWAYS, true),
        (STATE, !is_cache),
        (BUCKET, !is_cache && config.downloads.cache_url.is_some()),
        (CACHE, is_cache),
        (STREAMS, is_cache && config.streams.share && config.streams.resume),
    ];
    // Without a connection or scripts, every command would seem to be refused.
    redis.run::<()>(Operation::Find, &redis.script("", "check", &[""])).await?;
    let tries = if redis.spans_nodes() { CLUSTER_TRIES } else { 1 };
    let (mut refused, mut cause) = (Vec::new(), String::new());
    for words in groups.iter().filter(|(_, is_needed)| *is_needed).flat_map(|(group, _)| *group) {
        let try_once = async |_| {
            let name = format!("check:{:016x}", fastrand::u64(..));
            let key = redis.key(&name);
            let words = words.split(' ').map(|word| if word == "K" { &key } else { word });
            redis
                .run::<()>(
                    Operation::Find,
                    redis.script(TRY, &name, &[""]).arg(Vec::from_iter(words)),
                )
                .await
        };
        match try_join_all((0..tries).map(try_once)).await.map(drop) {
            Err(Error::Refused(why)) => {
                refused.extend(words.split(' ').next());
                cause = why;
            }
            outcome => outcome?,
        }
    }
    match refused.is_empty() {
        true => Ok(()),
        false => {
            Err(Error::Refused(format!("the proxy needs {}, and {cause}", refused.join(", "))))
        }
    }
}
