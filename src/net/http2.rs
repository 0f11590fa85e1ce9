//! Runs the streams of HTTP/2 connections, each in a task that its request can have cancelled.
//!
//! A reply's body is not polled while the caller takes no bytes, so it cannot end the stream by itself.

use std::cell::OnceCell;
use std::future::poll_fn;
use std::task::Poll;
use std::time::Duration;

use tokio_util::sync::CancellationToken;

/// In this time a stream that is being read ends by itself, with an error. Dropping one only cancels it, which
/// some clients take for its end.
const GRACE: Duration = Duration::from_secs(1);

tokio::task_local! {
    static CANCELLATION: OnceCell<CancellationToken>;
}

/// What hyper hands each stream to.
#[derive(Clone)]
pub struct Executor;

impl<F: Future + Send + 'static> hyper::rt::Executor<F> for Executor {
    fn execute(&self, stream: F) {
        tokio::spawn(CANCELLATION.scope(OnceCell::new(), async move {
            tokio::select! {
                biased;
                _ = stream => {}
                () = cancelled() => {}
            }
        }));
    }
}

/// Has the stream that this task serves reset once the token is cancelled.
pub fn reset_when(cancellation: &CancellationToken) {
    let _ = CANCELLATION.try_with(|cell| cell.set(cancellation.clone()));
}

/// This future needs no waker while it has no token, as it is polled after the stream that sets one.
async fn cancelled() {
    let token = || CANCELLATION.try_with(|cell| cell.get().cloned()).ok().flatten();
    poll_fn(|_| token().map_or(Poll::Pending, Poll::Ready)).await.cancelled().await;
    Box::pin(tokio::time::sleep(GRACE)).await;
}
