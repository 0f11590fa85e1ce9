//! `GET /admin/activity`: the replicas' reports, put together.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use axum::{Extension, Json};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::State;
use super::gate::Holder;
use super::openapi::Failures;
use super::report::{MAX_LISTED, Replica, RunningRequest};
use crate::clients::PauseInfo;
use crate::telemetry::Recent;

/// Other replicas' figures are up to a second old.
#[derive(Default, Serialize, Deserialize, ToSchema)]
pub struct Activity {
    pub now: String,
    /// Only if the store fails: why. The figures are then this replica's own.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub incomplete: Option<String>,
    pub replicas: Vec<Replica>,
    /// The sum over the replicas.
    pub recent: Recent,
    /// How many requests are running.
    pub running: u64,
    /// The 100 of them that have sent the most, largest first.
    pub requests: Vec<RunningRequest>,
    /// Those that are active or paused, by their upstream bytes.
    pub clients: Vec<ClientActivity>,
}

#[derive(Default, Serialize, Deserialize, ToSchema)]
pub struct ClientActivity {
    pub name: String,
    pub running: u64,
    /// Finished in the last five minutes.
    pub requests: u64,
    /// In the last five minutes.
    pub upstream_bytes: u64,
    pub paused: Option<PauseInfo>,
}

/// The replicas, the requests that they are running, and each client's last five minutes.
#[utoipa::path(get, path = "/admin/activity", responses((status = 200, body = Activity), Failures))]
pub async fn activity(admin: State, Extension(holder): Extension<Holder>) -> Json<Activity> {
    let (reports, incomplete) = admin.reports(0).await;
    let mut all =
        Activity { now: admin.parts.clock.now().to_string(), incomplete, ..Activity::default() };
    let mut clients = BTreeMap::<String, ClientActivity>::new();
    for (name, pause) in admin.parts.clients.pauses() {
        clients.entry(name).or_default().paused = Some(pause);
    }
    for mut report in reports {
        for (name, (running, spending)) in report.clients {
            let client = clients.entry(name).or_default();
            client.running = client.running.saturating_add(running);
            client.requests = client.requests.saturating_add(spending.requests);
            client.upstream_bytes = client.upstream_bytes.saturating_add(spending.upstream_bytes);
            all.running = all.running.saturating_add(running);
        }
        report.replica.warnings.iter_mut().for_each(|warning| holder.reword(warning));
        all.recent = all.recent.plus(&report.replica.recent);
        all.requests.extend(report.requests);
        all.replicas.push(report.replica);
    }
    all.requests.sort_by_key(|request| Reverse((request.bytes, request.age_seconds)));
    all.requests.truncate(MAX_LISTED);
    all.clients =
        clients.into_iter().map(|(name, client)| ClientActivity { name, ..client }).collect();
    all.clients
        .sort_by_key(|client| Reverse((client.upstream_bytes, client.running, client.requests)));
    Json(all)
}
