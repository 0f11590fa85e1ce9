//! What upstream's HEADs have said about one file. It only moves forward, in whatever order they
//! are answered.

use std::time::{Instant, SystemTime};

use http::{HeaderMap, StatusCode, header};

use super::range::{self, Version};
use crate::base::clock::Time;
use crate::upstream::headers::date;

/// An older file is taken for a stale answer until this many in a row have shown it. Then upstream
/// has really gone back to it.
pub const ROLLBACK_AFTER: usize = 3;

#[derive(Default)]
pub struct Versions {
    current: Option<Current>,
    latest: Option<Latest>,
    /// How many HEADs, all sent since `current` was last seen, have shown an older file.
    doubts: usize,
}

/// The newest version that is known.
#[derive(Clone, Debug)]
pub struct Current {
    pub version: Version,
    pub modified: Option<SystemTime>,
    /// When a HEAD first showed it, and when one last did.
    pub since: Instant,
    pub confirmed_at: Time,
    /// When the last of those was sent.
    asked: Instant,
}

/// What a HEAD came to.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Finding {
    /// The file is there, and [`Versions::current`] describes it.
    File,
    Missing,
    /// Upstream does not describe this file, as it does not those under `/v2/files`.
    Unsaid,
    Failed,
}

/// The finding of the HEAD that was sent last, of those that have ended.
#[derive(Clone, Copy)]
pub struct Latest {
    pub finding: Finding,
    pub asked: Instant,
    pub answered_at: Time,
}

impl Finding {
    pub fn of(status: StatusCode, headers: &HeaderMap) -> Self {
        match status.as_u16() {
            200 if range::extent(status, headers).is_some() => Self::File,
            404 => Self::Missing,
            429 | 500.. => Self::Failed,
            _ => Self::Unsaid,
        }
    }
}

impl Versions {
    pub fn current(&self) -> Option<&Current> {
        self.current.as_ref()
    }

    pub fn latest(&self) -> Option<Latest> {
        self.latest
    }

    /// Takes in the headers of a 200.
    pub fn described(&mut self, headers: &HeaderMap, asked: Instant, now: Time) {
        let Some((version, _)) = range::extent(StatusCode::OK, headers) else { return };
        let modified = date(headers, header::LAST_MODIFIED);
        let new = Current { version, modified, since: Instant::now(), confirmed_at: now, asked };
        match &mut self.current {
            Some(known) if known.version == new.version => {
                known.confirmed_at = now;
                known.asked = known.asked.max(asked);
                self.doubts = 0;
            }
            Some(known) if asked < known.asked && !new.is_dated_after(known) => {}
            Some(known) if known.is_dated_after(&new) && self.doubts + 1 < ROLLBACK_AFTER => {
                self.doubts += 1;
            }
            current => {
                *current = Some(new);
                self.doubts = 0;
            }
        }
        self.found(Finding::File, asked, now);
    }

    /// For a file that upstream says is gone: no copy may stand in for it.
    pub fn unconfirm(&mut self) {
        if let Some(current) = &mut self.current {
            current.confirmed_at = Time::default();
        }
    }

    pub fn found(&mut self, finding: Finding, asked: Instant, now: Time) {
        if self.latest.is_none_or(|latest| latest.asked <= asked) {
            self.latest = Some(Latest { finding, asked, answered_at: now });
        }
    }
}

impl Current {
    /// For a version that the cache remembers.
    pub fn remembered(version: Version, modified: Option<SystemTime>, confirmed_at: Time) -> Self {
        Self { version, modified, since: Instant::now(), confirmed_at, asked: Instant::now() }
    }

    fn is_dated_after(&self, other: &Self) -> bool {
        self.modified.zip(other.modified).is_some_and(|(ours, theirs)| ours > theirs)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::base::clock::secs;

    fn head(version: u64, dated: bool) -> HeaderMap {
        let modified = httpdate::fmt_http_date(SystemTime::UNIX_EPOCH + secs(version));
        let mut headers = HeaderMap::new();
        headers.insert(header::CONTENT_LENGTH, 9.into());
        headers.insert(header::ETAG, version.into());
        headers.extend(dated.then(|| (header::LAST_MODIFIED, modified.parse().unwrap())));
        headers
    }

    fn number(versions: &Versions) -> u64 {
        versions.current().unwrap().version.etag.parse().unwrap()
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        /// Without dates, only the order of asking can tell. With them, even that may be a little off.
        #[test]
        fn the_newest_so_far_stands_in_any_order(
            answers in prop::collection::vec((0..20u64, 0..20u64), 1..12),
            dated in any::<bool>(),
        ) {
            let start = Instant::now();
            let mut versions = Versions::default();
            let mut newest = 0;
            let mut late = 0;
            for (version, asked) in answers {
                late += usize::from(version < newest);
                let is_in_order = !dated || late >= ROLLBACK_AFTER;
                let asked = start + secs(if is_in_order { version } else { version + asked });
                versions.described(&head(version, dated), asked, Time(0));
                newest = newest.max(version);
                prop_assert_eq!(number(&versions), newest);
            }
        }
    }

    #[test]
    fn upstream_may_go_back_for_good() {
        let mut versions = Versions::default();
        for (version, expected) in [(2, 2), (1, 2), (1, 2), (2, 2), (1, 2), (1, 2), (1, 1)] {
            versions.described(&head(version, true), Instant::now(), Time(0));
            assert_eq!(number(&versions), expected);
        }
    }
}
