//! Shares out the file descriptors, so that overload means 503 and never a deaf admin port.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

pub const ADMIN_CONNECTIONS: u32 = 48;
/// For the admin port, the store, the auth client and the runtime.
const RESERVE: u64 = 96;

pub struct Limits {
    pub requests: u32,
    pub connections: u32,
}

impl Limits {
    /// Raises the soft limit on open files as far as it goes, and fits `max_requests` to it.
    pub fn fit(max_requests: u64) -> Self {
        let limit = getrlimit(Resource::Nofile);
        let _ = setrlimit(
            Resource::Nofile,
            Rlimit { current: limit.maximum.or(Some(1 << 16)), ..limit },
        );
        let descriptors = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
        let usable = descriptors.saturating_sub(RESERVE).max(6);
        // Each request has one upstream; callers get half again as many, so that some can be told
        // 503; the last sixth is for idle upstream connections and cached files.
        let requests = max_requests.min(usable / 3);

        let connections = (requests * 4).max(1024).min(usable / 2);
        Self { requests: requests as u32, connections: connections as u32 }
    }
}
