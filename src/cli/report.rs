//! The status, for people.

use jiff::Timestamp;

use crate::admin::Status;
use crate::base::clock::roughly;
use crate::base::printable;
use crate::telemetry::{Recent, SharedSelection};
use crate::wme::REFRESH_USES;

pub fn status(status: &Status) -> String {
    let until = |time: &Option<String>| {
        let span =
            time.as_ref()?.parse::<Timestamp>().ok()?.duration_since(status.now.parse().ok()?);
        span.try_into().ok().map(roughly)
    };
    let mut facts = vec![status.state.name().replace('_', " ")];
    if status.last_error.is_some() {
        facts
            .extend(until(&status.token_expires_at).map(|left| format!("token expires in {left}")));
        facts.extend(until(&status.next_attempt_at).map(|wait| format!("next attempt in {wait}")));
    } else if status.token_expires_at.is_some() {
        facts.extend(until(&status.next_attempt_at).map(|wait| format!("token renews in {wait}")));
    }
    if status.refresh_token_expires_at.is_some() {
        facts.push(format!("{} of {REFRESH_USES} refreshes left", status.refreshes_left));
    }
    let mut lines = vec![facts.join("; ")];
    lines.extend(recent(&status.recent));
    lines.extend(status.streams.busiest.iter().map(selection));
    let errors = [
        &status.last_error,
        &status.store_error,
        &status.upstream_error,
        &status.cache_error,
        &status.issuer_error,
    ];
    lines.extend(errors.into_iter().flatten().map(|error| format!("error: {error}")));
    lines.extend(status.warnings.iter().map(|warning| format!("warning: {warning}")));
    lines.extend(status.advice.clone());
    lines.extend((!status.version.is_empty()).then(|| format!("version {}", status.version)));
    lines.iter().map(|line| printable(line)).collect::<Vec<_>>().join("\n")
}

/// Nothing for a proxy that has been idle.
fn recent(recent: &Recent) -> Option<String> {
    let mut facts = vec![counted(recent.requests, "request"), format!("{} failed", recent.errors)];
    facts.extend(recent.mean_latency_ms.map(|mean| format!("{mean:.1} ms on average")));
    facts.extend(recent.max_latency_ms.map(|max| format!("{max:.1} ms at most")));
    let streams = counted(recent.open_streams, "open stream");
    (recent.requests > 0 || recent.open_streams > 0)
        .then(|| format!("last 5 min: {}; {streams}", facts.join(", ")))
}

fn selection(one: &SharedSelection) -> String {
    let source = if one.from_redis { ", and Redis" } else { "" };
    let why = one.why_apart.as_ref().map(|why| format!(" ({why})")).unwrap_or_default();
    format!(
        "stream {}: {}; {}{source}{why}; {:.1} s of lag",
        one.selection,
        counted(one.readers, "reader"),
        counted(one.upstream_connections, "upstream connection"),
        one.lag_seconds
    )
}

fn counted(count: u64, thing: &str) -> String {
    format!("{count} {thing}{}", if count == 1 { "" } else { "s" })
}
