//! Lets a long body's bytes gather in the kernel before they are read.
//!
//! A proxy that keeps up with its upstream wakes, reads and writes once for every TLS record, and
//! those system calls are most of its cost. While a body of known length has much to come, its
//! socket is told to wake us only for many records at once. Other sockets are not held up.

use std::time::Duration;

use super::socket::Socket;

/// If the mark is not reached in this time, what has arrived is read all the same.
pub const MAX_HOLD: Duration = Duration::from_millis(20);
const MAX_MARK: u64 = 128 << 10;
/// TLS may already hold all but the last byte of a record, which the socket then no longer owes.
const RECORD: u64 = 16 << 10;

/// A socket's receive low-water mark.
pub struct LowWater {
    socket: Socket,
    mark: u32,
}

impl LowWater {
    pub fn new(socket: Socket) -> Self {
        Self { socket, mark: 1 }
    }

    /// Before a wait for a body with this many bytes to come.
    pub fn expect(&mut self, remaining: u64) {
        self.set(mark(remaining));
    }

    /// Makes any byte wake the reader again.
    pub fn lower(&mut self) {
        self.set(1);
    }

    pub fn is_raised(&self) -> bool {
        self.mark > 1
    }

    fn set(&mut self, mark: u32) {
        if std::mem::replace(&mut self.mark, mark) != mark {
            self.socket.set_low_water(mark);
        }
    }
}

/// Never more than is certain to come, so the end of a body is not delayed.
fn mark(remaining: u64) -> u32 {
    match remaining.saturating_sub(RECORD) {
        ..=RECORD => 1,
        certain => certain.min(MAX_MARK) as u32,
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn the_rest_of_a_body_always_reaches_the_mark(remaining in 1..400_000_u64, held in 0..RECORD) {
            let to_come = remaining.saturating_sub(held).max(1);
            prop_assert!(u64::from(mark(remaining)) <= to_come);
        }
    }
}
