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

    /// As `/v1/get-user` lists them. `classify` is what decides.
    pub fn paths(self) -> &'static [&'static str] {
        match self {
            Self::Metadata => &["/v2/codes*", "/v2/languages*", "/v2/projects*", "/v2/namespaces*"],
            Self::OnDemand => &["/v2/articles/*", "/v2/structured-contents/*", "/v2/wikidata/*"],
            Self::Snapshots => &["/v2/snapshots*"],
            Self::Batches => &["/v2/batches*"],
            Self::Realtime => &["/v2/articles", "/v2/wikidata"],
            Self::Other => &["/v2/files/*"],
        }
    }
}

impl Quota {
    pub const ALL: [Self; 3] = [Self::OnDemand, Self::Snapshots, Self::Chunks];

    pub fn name(self) -> &'static str {
        ["on_demand", "snapshots", "chunks"][self as usize]
    }
}
