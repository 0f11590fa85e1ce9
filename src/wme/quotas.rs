//! What upstream reports of the account's quota.

use serde::Deserialize;
use serde_json::Value;

use crate::config::Quota;

const FREE_GROUP: &str = "group_1";

/// The account's use and limits this month. A limit that is absent or zero is none.
#[derive(Clone, Debug, Default, Deserialize)]
pub struct Quotas {
    groups: Option<Vec<Value>>,
    ondemand_requests_count: Option<u64>,
    ondemand_limit: Option<u64>,
    snapshot_requests_count: Option<u64>,
    snapshot_limit: Option<u64>,
    chunk_requests_count: Option<u64>,
    chunk_limit: Option<u64>,
}

impl Quotas {
    pub fn used_and_limit(&self, quota: Quota) -> (u64, Option<u64>) {
        let (used, limit) = match quota {
            Quota::OnDemand => (self.ondemand_requests_count, self.ondemand_limit),
            Quota::Snapshots => (self.snapshot_requests_count, self.snapshot_limit),
            Quota::Chunks => (self.chunk_requests_count, self.chunk_limit),
        };
        (used.unwrap_or(0), limit.filter(|limit| *limit > 0 && self.is_limited()))
    }

    /// Every account is told the free plan's limits, but only that plan's requests are counted.
    fn is_limited(&self) -> bool {
        let counts =
            [self.ondemand_requests_count, self.snapshot_requests_count, self.chunk_requests_count];
        let is_free = |groups: &Vec<Value>| groups.iter().any(|group| group == FREE_GROUP);
        counts.iter().flatten().any(|count| *count > 0) || self.groups.as_ref().is_none_or(is_free)
    }
}
