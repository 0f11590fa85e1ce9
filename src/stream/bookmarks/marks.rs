//! Earlier positions of one stream, back to the last that its reader is done with. It is pure.

use std::collections::VecDeque;
use std::time::Duration;

use bytes::Bytes;

/// With a mark for each 128 KiB, they reach back over more than a kernel's largest send buffer.
const MAX_MARKS: usize = 64;
const MARK_EVERY: u64 = 128 << 10;

/// The oldest is where the stream would go on.
pub struct Marks {
    /// A reader is done with what it has had for this long.
    redeliver: Duration,
    marks: VecDeque<Mark>,
}

struct Mark {
    position: Bytes,
    /// The bytes that the reader had been given then.
    given: u64,
    /// How long it has had all of those.
    age: Option<Duration>,
}

impl Marks {
    pub fn new(redeliver: Duration) -> Self {
        Self { redeliver, marks: VecDeque::new() }
    }

    pub fn oldest(&self) -> Option<&Bytes> {
        self.marks.front().map(|mark| &mark.position)
    }

    pub fn is_full(&self) -> bool {
        self.marks.len() == MAX_MARKS
    }

    /// Marks are spread over `redeliver`, or with none over the bytes that may be on their way.
    pub fn is_due(&self, given: u64) -> bool {
        self.marks.back().is_none_or(|last| match self.redeliver {
            Duration::ZERO => given - last.given >= MARK_EVERY,
            span => last.age >= Some(span / (MAX_MARKS as u32 / 2)),
        })
    }

    pub fn push(&mut self, position: Bytes, given: u64) {
        if !self.is_full() && self.marks.back().is_none_or(|last| last.position != position) {
            self.marks.push_back(Mark { position, given, age: None });
        }
    }

    /// Notes how many bytes the reader has by now, and for how much longer it could handle what it had.
    pub fn settle(&mut self, delivered: u64, elapsed: Duration) {
        for mark in self.marks.iter_mut().filter(|mark| mark.given <= delivered) {
            mark.age = Some(mark.age.map_or(Duration::ZERO, |age| age + elapsed));
        }
        while self.marks.get(1).is_some_and(|next| next.age >= Some(self.redeliver)) {
            self.marks.pop_front();
        }
    }

    pub fn clear(&mut self) {
        self.marks.clear();
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::base::clock::secs;

    proptest! {
        #![proptest_config(crate::seeded())]

        /// The reader is given a byte a second, and gets it `lag` seconds later.
        #[test]
        fn the_oldest_is_redeliver_behind_what_has_arrived(redeliver in 1..400u64, lag in 0..5u64) {
            let mut marks = Marks::new(secs(redeliver));
            for given in 0..1000u64 {
                let delivered = given.saturating_sub(lag);
                marks.settle(delivered, secs(1));
                if marks.is_due(given) {
                    marks.push(given.to_string().into(), given);
                    marks.settle(delivered, secs(0));
                }
                let oldest: u64 = str::from_utf8(marks.oldest().unwrap())?.parse()?;
                let done = delivered.saturating_sub(redeliver);
                prop_assert!(oldest <= done && done <= oldest + lag + 1 + redeliver / 32);
            }
        }
    }
}
