//! Where the partitions start that have had no event yet.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::base::clock::Time;

/// `Date` is rounded down to the second and takes a moment to arrive.
const TOLERANCE: Duration = Duration::from_millis(1250);

/// The time from which a stream was asked for. It is part of an id, so variants keep their order.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Origin {
    /// The caller's own `since`.
    Since(Time),
    /// When a live stream began, by our clock, which has not been compared with upstream's.
    Unchecked(Time),
    /// The same by upstream's clock.
    Live(Time),
}

impl Origin {
    pub fn time(self) -> Time {
        let (Self::Since(time) | Self::Unchecked(time) | Self::Live(time)) = self;
        time
    }

    /// Compares our clock with a reply's `Date`. Ours is finer, so it stands if the two agree.
    /// Otherwise the result errs early, towards no gap.
    pub fn check(&mut self, date: Time, now: Time) {
        if let Self::Unchecked(began) = *self {
            let agree = (date..date + TOLERANCE).contains(&now);
            *self = Self::Live(if agree { began } else { date - (now - began) });
        }
    }

    /// An event that came live from just before the start shows that our clock is slightly ahead.
    pub fn include(&mut self, published: Time) {
        if let Self::Live(began) = self
            && (*began - TOLERANCE..*began).contains(&published)
        {
            *began = published;
        }
    }

    /// So does a start that upstream may have refused as lying in its future.
    pub fn pull_back(&mut self, date: Time) {
        if let Self::Live(began) = self
            && *began > date
        {
            *began = date.min(*began - TOLERANCE);
        }
    }
}
