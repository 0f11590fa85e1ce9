//! What is assumed about when upstream's events come.

use std::time::Duration;

use crate::base::clock::secs;

/// An event that is no later than this came live. It is also how far two clocks may differ unnoticed.
pub const FRESH: Duration = Duration::from_millis(1250);
/// Live events alone for this long show that there is no backlog. Of each pause, only a part counts.
pub const FLOW: Duration = secs(3);
pub const COUNTED_PAUSE: Duration = secs(1);
/// Under a filter, upstream reads in silence through what does not match. It is taken to do that at
/// least this many times as fast as events are written.
pub const SCAN_SPEED: u32 = 10;
