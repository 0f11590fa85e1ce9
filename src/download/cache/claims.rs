//! The replicas' reports on one copy, in the state's Redis. Redis only carries them: whatever it forgets
//! or refuses may cost a second fetch, and never a wrong byte.

use std::time::Duration;

use super::plan::{LEASE, Report};
use super::store::bucket::BucketCopy;
use super::store::bucket::name::CopyName;
use crate::base::clock::secs;
use crate::base::health::{Operation, Result};
use crate::redis::RedisKeyspace;
use crate::redis::keyspace::millis;
use crate::redis::reports;

const KEYS: [&str; 2] = [":reports", ":unserved"];
const UNSERVED_LIFE: Duration = secs(3600);

/// ARGV: the replica, its report and the report's life, and a number of unserved bytes to add and their life.
const EXCHANGE: &str = "
post(ARGV[2])
redis.call('PEXPIRE', KEYS[1], ARGV[3])
redis.call('INCRBY', KEYS[2], ARGV[4])
redis.call('PEXPIRE', KEYS[2], ARGV[5])
return others(ARGV[3])";

/// ARGV: the bytes fetched less those served, and the count's life. Answers what the count falls short by.
const SETTLE: &str = "
local unserved = redis.call('INCRBY', KEYS[2], ARGV[1])
redis.call('PEXPIRE', KEYS[2], ARGV[2])
if unserved <= 0 then redis.call('DEL', KEYS[2]) end
return math.max(0, -unserved)";

/// One replica's access to the reports on a copy.
pub struct Claims {
    redis: RedisKeyspace,
    copy: CopyName,
}

impl Claims {
    /// `None` without Redis.
    pub fn of(copy: &BucketCopy) -> Option<Self> {
        Some(Self { redis: copy.store.redis.clone()?, copy: copy.name })
    }

    /// Posts a report, and at the same instant reads the others', each with its replica and its age. So of
    /// two replicas that claim the same bytes, the second sees the first.
    pub async fn exchange(
        &self,
        replica: u64,
        report: &Report,
        fetched: u64,
    ) -> Result<Vec<(u64, Duration, Report)>> {
        if let Some(silence) = self.redis.health.silence() {
            return Err(silence);
        }
        let mut command = self.script(&reports::script(EXCHANGE));
        // A report outlives its claims, as it lists blocks that the manifest may lack.
        command
            .arg(replica)
            .arg(postcard::to_allocvec(report).unwrap_or_default())
            .arg(millis(4 * LEASE));
        command.arg(fetched).arg(millis(UNSERVED_LIFE));
        let posted: Vec<(u64, u64, Vec<u8>)> = self.redis.run(Operation::Publish, &command).await?;
        let parse = |(replica, age, report): (u64, u64, Vec<u8>)| {
            Some((replica, Duration::from_millis(age), postcard::from_bytes(&report).ok()?))
        };
        Ok(posted.into_iter().filter_map(parse).collect())
    }

    /// How many of the `served` bytes were saved: those beyond what all replicas have fetched and not yet served.
    pub async fn settle(&self, fetched: u64, served: u64) -> u64 {
        let mut command = self.script(SETTLE);
        command.arg(i128::from(fetched) - i128::from(served)).arg(millis(UNSERVED_LIFE));
        self.redis.run(Operation::Publish, &command).await.unwrap_or(served.saturating_sub(fetched))
    }

    fn script(&self, source: &str) -> redis::Cmd {
        self.redis.script(source, &format!("claims:1:{}", self.copy.id()), &KEYS)
    }
}
