//! The APIs that permissions name, and the quotas that budgets name.

/// What a permission names.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Api {
    Metadata,
    OnDemand,
    Snapshots,
    Batches,
    Realtime,
    #[default]
    Other,
}

/// What the upstream counts against the month's quota.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Quota {
    OnDemand,
    Snapshots,
    Chunks,
}

impl Api {
    pub const ALL: [Self; 6] = [
        Self::Metadata,
        Self::OnDemand,
        Self::Snapshots,
        Self::Batches,
        Self::Realtime,
        Self::Other,
    ];

    pub fn name(self) -> &'static str {
        ["metadata", "on_demand", "snapshots", "batches", "realtime", "other"][self as usize]
    }
}

impl Quota {
    pub const ALL: [Self; 3] = [Self::OnDemand, Self::Snapshots, Self::Chunks];

    pub fn name(self) -> &'static str {
        ["on_demand", "snapshots", "chunks"][self as usize]
    }
}
