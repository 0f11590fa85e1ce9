//! The status, the activity and the caches, for people.

use jiff::Timestamp;

use super::client::paused;
use super::table::{incomplete, page, size, table};
use crate::admin::{Activity, CacheContents, Status};
use crate::base::clock::{roughly, secs};
use crate::telemetry::{Recent, SharedSelection};
use crate::token::State;
use crate::wme::REFRESH_USES;

pub fn status(status: &Status) -> String {
    let until = |time: &Option<String>| {
        let span =
            time.as_ref()?.parse::<Timestamp>().ok()?.duration_since(status.now.parse().ok()?);
        span.try_into().ok().map(roughly)
    };
    let mut facts = vec![status.state.name().replace('_', " ")];
    let by = status.suspended_by.as_ref().map(|admin| format!("by {admin} ")).unwrap_or_default();
    facts.extend(status.suspended_at.iter().map(|at| format!("{by}at {at}")));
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
    lines.extend(status.errors().map(|error| format!("error: {error}")));
    lines.extend(status.warnings.iter().map(|warning| format!("warning: {warning}")));
    lines.extend(status.advice.clone());
    lines.extend((!status.version.is_empty()).then(|| format!("version {}", status.version)));
    page([lines])
}

pub fn activity(activity: &Activity) -> String {
    let replicas = activity.replicas.iter().map(|it| {
        let state = it.state.map_or("silent", State::name).replace('_', " ");
        [
            it.name.clone(),
            state,
            it.version.clone(),
            it.recent.requests.to_string(),
            it.recent.errors.to_string(),
            it.errors.join("; "),
        ]
    });
    let clients = activity.clients.iter().map(|it| {
        let pause = it.paused.as_ref().map(paused).unwrap_or_default();
        [
            it.name.clone(),
            it.running.to_string(),
            it.requests.to_string(),
            size(it.upstream_bytes),
            pause,
        ]
    });
    let requests = activity.requests.iter().map(|it| {
        [
            it.client.clone(),
            it.api.clone(),
            size(it.bytes),
            roughly(secs(it.age_seconds)),
            it.replica.clone(),
            it.path.clone(),
        ]
    });
    let listed = activity.requests.len() as u64;
    let cut = if listed < activity.running {
        format!("; these are the {listed} largest")
    } else {
        String::new()
    };
    page([
        incomplete(&activity.incomplete),
        table(["replica", "state", "version", ">requests in 5 min", ">failed", ""], replicas),
        table(["client", ">running", ">requests in 5 min", ">upstream in 5 min", ""], clients),
        [
            vec![format!("{} running{cut}", counted(activity.running, "request"))],
            table(["client", "api", ">sent", ">age", "replica", "path"], requests),
        ]
        .concat(),
    ])
}

pub fn cache(cache: &CacheContents) -> String {
    let files = cache.files.iter().map(|it| {
        let place = it
            .replica
            .as_ref()
            .map_or(it.level.clone(), |replica| format!("{} of {replica}", it.level));
        [
            it.path.clone(),
            it.version.clone(),
            size(it.size),
            size(it.held),
            it.last_used_at.clone(),
            place,
        ]
    });
    let (lookups, omitted) = (&cache.lookups, cache.files_omitted);
    let held = cache.files.iter().map(|file| file.held).fold(0, u64::saturating_add);
    let mut totals = vec![format!("{}: {}", counted(cache.files.len() as u64, "file"), size(held))];
    totals.extend((omitted > 0).then(|| {
        format!("{omitted} smaller ones on other replicas' disks are left out; ask those replicas")
    }));
    totals.push(format!(
        "{} in memory: {}",
        counted(lookups.entries, "lookup"),
        size(lookups.bytes)
    ));
    page([
        incomplete(&cache.incomplete),
        table(["path", "version", ">size", ">held", "last used", "in"], files),
        totals,
    ])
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
