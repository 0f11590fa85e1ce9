//! One timer for all the deadlines of a connection.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::time::{Instant, Sleep, sleep_until};

/// Nearly every deadline is met, and replaced by a later one. So the timer is left to ring early,
/// and set again only then: most waits never touch the runtime's timers.
#[derive(Default)]
pub struct Alarm(Option<Pin<Box<Sleep>>>);

impl Alarm {
    pub fn poll_until(&mut self, cx: &mut Context<'_>, deadline: Instant) -> Poll<()> {
        let timer = self.0.get_or_insert_with(|| Box::pin(sleep_until(deadline)));
        if deadline < timer.deadline() {
            timer.as_mut().reset(deadline);
        }
        ready!(timer.as_mut().poll(cx));
        if timer.deadline() < deadline {
            timer.as_mut().reset(deadline);
        }
        timer.as_mut().poll(cx)
    }
}

#[cfg(test)]
mod tests {
    use std::future::poll_fn;

    use futures_util::FutureExt;

    use super::*;
    use crate::base::clock::secs;

    #[tokio::test(start_paused = true)]
    async fn it_rings_at_the_last_deadline_given() {
        let mut alarm = Alarm::default();
        for (abandoned, wanted) in [(1, 60), (60, 1), (5, 5)] {
            let start = Instant::now();
            let first = poll_fn(|cx| alarm.poll_until(cx, start + secs(abandoned)));
            assert_eq!(first.now_or_never(), None);
            poll_fn(|cx| alarm.poll_until(cx, start + secs(wanted))).await;
            assert_eq!(start.elapsed().as_secs(), wanted);
        }
    }
}
