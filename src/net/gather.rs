//! Lets a body's bytes gather before they are relayed.
//!
//! A proxy that keeps up with its upstream wakes, reads and writes once for every TLS record, and
//! those system calls are most of its cost. So a thread that has nothing to do but wait for more of
//! a body first naps, and then relays many records at once. What has arrived is never held back, a
//! busy thread never naps, and neither does one that serves only small replies.

use std::cell::Cell;
use std::time::Duration;

/// The most that this adds to any request's latency, for each time that it waits.
const NAP: Duration = Duration::from_micros(300);

thread_local! {
    static MID_BODY: Cell<bool> = const { Cell::new(false) };
}

/// Notes that this thread has run out of a body's bytes.
pub(super) fn expect_more() {
    MID_BODY.set(true);
}

/// For the runtime to call before a thread parks.
pub fn before_parking() {
    if MID_BODY.take() {
        std::thread::sleep(NAP);
    }
}
