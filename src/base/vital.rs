//! The tasks without which the proxy would look healthy and not work. If one ends, so does the process.

use std::panic::AssertUnwindSafe;
use std::sync::LazyLock;

use futures_util::FutureExt;
use tokio::sync::watch;

static ENDED: LazyLock<watch::Sender<&str>> = LazyLock::new(watch::Sender::default);

/// Runs a task, and reports if it returns or panics. Cancelling it reports nothing.
pub async fn vital(name: &'static str, task: impl Future) {
    let _ = AssertUnwindSafe(task).catch_unwind().await;
    ENDED.send_replace(name);
}

/// Waits until one has ended, and names it.
pub async fn first_to_end() -> &'static str {
    ENDED.subscribe().wait_for(|name| !name.is_empty()).await.map_or("", |name| *name)
}

#[tokio::test]
async fn a_panic_and_a_return_are_reported_and_a_cancellation_is_not() {
    assert_eq!(vital("cancelled", std::future::pending::<()>()).now_or_never(), None);
    assert_ne!(*ENDED.borrow(), "cancelled");
    vital("panics", async { panic!("on purpose") }).await;
    assert_eq!(first_to_end().await, "panics");
    vital("returns", async {}).await;
    assert_eq!(first_to_end().await, "returns");
}
