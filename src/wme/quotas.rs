//! What upstream reports of the account's quota.

use serde::Deserialize;
use serde_json::Value;

use super::Quota;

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
    /// Upstream has been seen to count for these groups.
    #[serde(skip)]
    is_counted: bool,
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

    /// Learns from the report before this one. A count alone proves nothing: it may be left from
    /// before the account changed its plan.
    pub fn follow(&mut self, earlier: &Self) {
        let rose = |quota| self.used_and_limit(quota).0 > earlier.used_and_limit(quota).0;
        self.is_counted = self.groups == earlier.groups
            && (earlier.is_counted || Quota::ALL.into_iter().any(rose));
    }

    /// Whether the report has every count and limit.
    pub fn is_complete(&self) -> bool {
        let counts =
            [self.ondemand_requests_count, self.snapshot_requests_count, self.chunk_requests_count];
        let limits = [self.ondemand_limit, self.snapshot_limit, self.chunk_limit];
        counts.iter().chain(&limits).all(Option::is_some)
    }

    /// `None` if the report names no plan.
    pub fn is_free(&self) -> Option<bool> {
        Some(self.groups.as_ref()?.iter().any(|group| group == FREE_GROUP))
    }

    /// Every account is told the free plan's limits, but only that plan's requests are counted.
    fn is_limited(&self) -> bool {
        self.is_counted || self.is_free().unwrap_or(true)
    }
}
