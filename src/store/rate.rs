//! The generic cell rate algorithm. Redis has the same rule as a script.

use std::time::Duration;

/// One request each `interval`, with `burst` of slack.
#[derive(Clone, Copy)]
pub struct Rate {
    pub interval: Duration,
    pub burst: Duration,
}

impl Rate {
    /// Takes a permit and returns zero, or returns how long until there is one. `due` is when the next
    /// request is due; it and `now` count from 1970.
    pub fn take(self, due: &mut Duration, now: Duration) -> Duration {
        // No request could have led to a later time, not even one with a larger `burst` by up to an interval. So
        // the clock was set back since.
        let is_possible = *due <= now + self.burst + 2 * self.interval;
        *due = if is_possible { now.max(*due) } else { now + self.burst };
        let wait = (*due - now).saturating_sub(self.burst);
        if wait.is_zero() {
            *due += self.interval;
        }
        wait
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_clock_that_was_set_back_costs_no_wait_and_brings_no_burst() {
        let rate = Rate { interval: Duration::from_secs(1), burst: Duration::from_secs(4) };
        let (mut due, now) = (Duration::from_secs(3600), Duration::from_secs(9));
        assert_eq!([(); 2].map(|()| rate.take(&mut due, now)), [Duration::ZERO, rate.interval]);
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn no_window_gets_more_than_its_rate_and_burst(gaps in prop::collection::vec(0..300u64, 1..200)) {
            let rate = Rate { interval: Duration::from_millis(100), burst: Duration::from_millis(900) };
            let mut due = Duration::ZERO;
            let mut now = Duration::from_secs(9);
            let mut granted = Vec::new();
            for gap in gaps {
                now += Duration::from_millis(gap / 4);
                let wait = rate.take(&mut due, now);
                if !wait.is_zero() && gap % 2 == 0 {
                    now += wait;
                    prop_assert_eq!(rate.take(&mut due, now), Duration::ZERO);
                } else if !wait.is_zero() {
                    continue;
                }
                granted.push(now);
            }
            for (index, first) in granted.iter().enumerate() {
                for (between, last) in granted[index..].iter().enumerate() {
                    prop_assert!(rate.interval * between as u32 <= *last - *first + rate.burst);
                }
            }
        }
    }
}
