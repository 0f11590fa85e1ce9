//! Tells systemd how the proxy stands, for a unit of `Type=notify`.

use std::convert::Infallible;
use std::time::Duration;

use sd_notify::NotifyState;
use tokio::time::{Instant, sleep};
use tracing::warn;

use crate::admin::Status;
use crate::app::App;
use crate::base::blocking;
use crate::base::clock::secs;
use crate::token::State;

/// How long units that come after this one wait for the first login.
const FIRST_LOGIN: Duration = secs(10);
const POLL: Duration = Duration::from_millis(250);

/// Reports readiness, and then each change of state.
///
/// A proxy whose login failed is reported ready too. Otherwise systemd would kill it before an admin
/// could answer a challenge, and each restart would try the password again.
pub async fn report(app: &App) -> Infallible {
    if std::env::var_os("NOTIFY_SOCKET").is_none() {
        return std::future::pending().await;
    }
    let deadline = Instant::now() + FIRST_LOGIN;
    while app.status().state == State::Starting && Instant::now() < deadline {
        sleep(POLL).await;
    }
    let mut reported = summary(&app.status());
    send(Some(NotifyState::Ready), reported.clone()).await;
    loop {
        sleep(POLL).await;
        let current = summary(&app.status());
        if current != reported {
            send(None, current.clone()).await;
            reported = current;
        }
    }
}

pub async fn report_stopping() {
    send(Some(NotifyState::Stopping), "draining".to_owned()).await;
}

/// Only the proxy's own words, so that upstream's text cannot add a line to the message.
fn summary(status: &Status) -> String {
    let state = status.state.name();
    match &status.advice {
        Some(advice) => format!("{state}: {advice}"),
        None if status.warnings.is_empty() => state.to_owned(),
        None => format!("{state}, with warnings; see `wme-proxy admin status`"),
    }
}

async fn send(change: Option<NotifyState<'static>>, status: String) {
    let notify = move || {
        let message = Vec::from_iter(change.into_iter().chain([NotifyState::Status(&status)]));
        sd_notify::notify(&message)
    };
    if let Err(error) = blocking(notify).await {
        warn!(%error, "cannot tell systemd how the proxy stands; check NOTIFY_SOCKET");
    }
}
