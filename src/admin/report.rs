//! What each replica tells the others once a second: how it is, what it runs, and what it has cached.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::Admin;
use crate::base::clock::secs;
use crate::clients::Spending;
use crate::download::CachedFile;
use crate::telemetry::Recent;
use crate::token::State;

const PERIOD: Duration = secs(1);
/// A replica whose report is older counts as silent, and its figures are left out.
const SILENT_AFTER: Duration = secs(4);
/// Of requests, and of files.
pub const MAX_LISTED: usize = 100;
const MAX_PATH: usize = 300;

/// Its format's version is in the name that it is stored under. Each list has its largest first.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Report {
    pub replica: Replica,
    pub requests: Vec<RunningRequest>,
    /// By client: how many requests it is running, and its last five minutes.
    pub clients: BTreeMap<String, (u64, Spending)>,
    pub files: Vec<CachedFile>,
    pub files_omitted: usize,
    pub lookups: LookupTotals,
}

#[derive(Clone, Default, Serialize, Deserialize, ToSchema)]
pub struct Replica {
    /// Its host and service port.
    pub name: String,
    pub version: String,
    /// Null if it has stopped reporting: it has died, or cannot reach the store. It is listed for 30 s.
    pub state: Option<State>,
    /// The errors of its status.
    pub errors: Vec<String>,
    /// Whether one of those is upstream's.
    pub upstream_failing: bool,
    pub warnings: Vec<String>,
    pub recent: Recent,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct RunningRequest {
    pub client: String,
    pub api: String,
    /// Without the query.
    pub path: String,
    pub age_seconds: u64,
    /// Sent to the caller so far.
    pub bytes: u64,
    pub replica: String,
}

/// The lookups in memory.
#[derive(Default, Serialize, Deserialize, ToSchema)]
pub struct LookupTotals {
    pub entries: u64,
    pub bytes: u64,
}

impl Admin {
    /// Never returns. The store's answer to each report also brings changes to the stored clients.
    pub async fn keep_reporting(&self) {
        loop {
            tokio::time::sleep(PERIOD).await;
            self.parts.clients.expire_keys();
            let has_left = self.has_left.lock().await;
            let report =
                (!*has_left && !self.parts.store.is_alone()).then(|| self.report(MAX_LISTED));
            let report = report.and_then(|report| serde_json::to_vec(&report).ok());
            self.parts.registry.post_report(report.unwrap_or_default()).await;
        }
    }

    /// Withdraws this replica's report, so that it does not look as if it had died.
    pub async fn leave_the_fleet(&self) {
        *self.has_left.lock().await = true;
        self.parts.registry.post_report(Vec::new()).await;
    }

    /// The reports of all replicas by name, and why they may be incomplete. This replica's own has up to
    /// `most_files`.
    pub(super) async fn reports(&self, most_files: usize) -> (Vec<Report>, Option<String>) {
        let posted = self.parts.store.reports().await;
        let error = posted
            .as_ref()
            .err()
            .map(|error| format!("the other replicas' reports cannot be read: {error}"));
        let (mut reports, mut silent) = (vec![self.report(most_files)], Vec::new());
        for (age, report) in posted.unwrap_or_default() {
            let Ok(report) = serde_json::from_slice::<Report>(&report) else { continue };
            if age < SILENT_AFTER { reports.push(report) } else { silent.push(report.replica) }
        }
        for Replica { name, version, .. } in silent {
            // A replica that was killed and started again has its old name.
            if reports.iter().all(|report| report.replica.name != name) {
                reports.push(Report {
                    replica: Replica { name, version, ..Replica::default() },
                    ..Report::default()
                });
            }
        }
        reports.sort_by(|a, b| a.replica.name.cmp(&b.replica.name));
        (reports, error)
    }

    fn report(&self, most_files: usize) -> Report {
        let (parts, status) = (&self.parts, self.status());
        let now = parts.clock.steady();
        let (mut running, mut clients) = (Vec::new(), BTreeMap::new());
        let meters = parts.clients.meters();
        for meter in &meters {
            let (requests, recent) = (meter.activity.running(), meter.recent(now));
            if !requests.is_empty() || recent != Spending::default() {
                clients.insert(meter.name.clone(), (requests.len() as u64, recent));
            }
            running.extend(requests.into_iter().map(|it| (&meter.name, it)));
        }
        running.sort_by_key(|(_, request)| (Reverse(request.sent), request.started));
        let requests = running.into_iter().take(MAX_LISTED).map(|(client, request)| {
            let path = request.uri.path();
            RunningRequest {
                client: client.clone(),
                api: request.api.name().to_owned(),
                path: path[..path.floor_char_boundary(MAX_PATH)].to_owned(),
                age_seconds: request.started.elapsed().as_secs(),
                bytes: request.sent,
                replica: self.name.clone(),
            }
        });
        let (mut files, files_omitted) = parts.downloads.on_disk(most_files);
        files.iter_mut().for_each(|file| file.replica = Some(self.name.clone()));
        let replica = Replica {
            name: self.name.clone(),
            state: Some(status.state),
            errors: status.errors().cloned().collect(),
            upstream_failing: status.upstream_error.is_some(),
            version: status.version,
            warnings: status.warnings,
            recent: status.recent,
        };
        let lookups = LookupTotals { entries: parts.lookups.count(), bytes: parts.lookups.size() };
        Report { replica, requests: requests.collect(), clients, files, files_omitted, lookups }
    }
}
