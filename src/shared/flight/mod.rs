//! A value that one replica fetches for all, under a lease.
//!
//! The value is a hash of its writer, its life and its parts. Ages are told by Redis's clock, so the replicas'
//! own need not agree. A large value travels part by part, so that it neither holds up other commands
//! nor fills Redis's buffers.

mod lease;
mod search;

use std::time::Duration;

pub use lease::{Ending, Lease};
pub use search::{Arrival, Found, Search, Stored};

use crate::base::health::{Operation, Result};
use crate::redis::RedisKeyspace;

/// The value; the lease; for a moment, the outcome of a fetch that left no value; the sign that
/// somebody waits; and the value while it is written.
const KEYS: [&str; 5] = ["", ":lease", ":outcome", ":wanted", ":draft"];
/// How long a holder that has died keeps the others waiting.
const LEASE: Duration = Duration::from_secs(3);
/// The first part comes with the answer that there is a value. The others are the fields 1, 2 and so on.
const FIRST_PART: usize = 64 << 10;
const PART: usize = 512 << 10;

const IS_WANTED: &str = "return redis.call('EXISTS', KEYS[4])";

const FORGET: &str = "
if redis.call('HGET', KEYS[1], 'by') == ARGV[1] then redis.call('DEL', KEYS[1]) end";

/// Whether a replica is waiting for the holder of the lease.
pub async fn is_wanted(redis: &RedisKeyspace, name: &str) -> bool {
    redis.run(Operation::Find, &redis.script(IS_WANTED, name, &KEYS)).await.unwrap_or(false)
}

/// Deletes the value, unless another has taken its place.
pub async fn forget(redis: &RedisKeyspace, name: &str, writer: &str) -> Result<()> {
    redis.run(Operation::Release, redis.script(FORGET, name, &KEYS).arg(writer)).await
}
