//! The `[clients.NAME]` sections.

use std::time::Duration;

use super::Error;
use super::credentials::{Credential, Hashes, Holder, Register, Subjects};
use super::section::section;
use super::settings::Settings;
use super::values::{Count, Parsed, Rate, Size, Timeout, Value};
use crate::base::Secret;
use crate::base::clock::days;
use crate::wme::Api;

/// Also the bound on client labels in metrics and usage.
pub const MAX_CLIENTS: usize = 1000;

/// One service behind the proxy.
#[derive(Clone, Debug)]
pub struct Client {
    pub name: String,
    pub credentials: Vec<Credential>,
    pub apis: Vec<Api>,
    pub rate: Option<f64>,
    pub max_wait: Option<Duration>,
    /// Indexed by [`crate::wme::Quota`].
    pub budget: [Option<u64>; 3],
    pub byte_budget: Option<u64>,
    /// How much of the end of its last stream a reader gets again. With none, no place is kept.
    pub redeliver: Option<Duration>,
}

impl Client {
    /// Every caller of a proxy that is open to all.
    pub fn anonymous() -> Self {
        Self {
            name: "anonymous".to_owned(),
            credentials: Vec::new(),
            apis: Api::ALL.to_vec(),
            rate: None,
            max_wait: None,
            budget: [None; 3],
            byte_budget: None,
            redeliver: None,
        }
    }
}

section! {
    pub(super) struct ClientSection {
        key: Option<Secret> => reloads,
        key_sha256: Option<Hashes> => reloads,
        issuer: Option<String> => reloads,
        subject: Option<Subjects> => reloads,
        apis: Option<Vec<Api>> => reloads,
        rate: Option<Rate> => reloads,
        max_wait: Option<Duration> => reloads,
        redeliver: Option<Timeout> => reloads,
        budget: Budget,
    }
}

section! {
    pub(super) struct Budget {
        on_demand: Option<Count> => reloads,
        snapshots: Option<Count> => reloads,
        chunks: Option<Count> => reloads,
        bytes: Option<Size> => reloads,
    }
}

impl ClientSection {
    pub fn finish(
        self,
        name: &str,
        register: &mut Register,
        can_resume: bool,
        settings: &Settings,
    ) -> Result<Client, Error> {
        let Self { key, key_sha256, issuer, subject, apis, rate, max_wait, redeliver, budget } =
            self;
        let redeliver = redeliver.map(|Timeout(span)| span);
        let refuse = |rule| Err(settings.error(&format!("clients.{name}.redeliver"), rule));
        if redeliver > Some(days(1)) {
            return refuse("must be at most 24h, as upstream keeps events for only 48 hours");
        }
        if redeliver.is_some() && !can_resume {
            return refuse("needs streams.resume = true; set that, or remove this");
        }
        let holder = Holder { kind: "clients", name, key, key_sha256, issuer, subject };
        let counts = [budget.on_demand, budget.snapshots, budget.chunks];
        Ok(Client {
            name: name.to_owned(),
            credentials: register.add(holder, settings)?,
            apis: apis.unwrap_or_else(|| Api::ALL.to_vec()),
            rate,
            max_wait,
            budget: counts.map(|count| count.map(|Count(count)| count.into())),
            byte_budget: budget.bytes,
            redeliver,
        })
    }
}

impl Value for Vec<Api> {
    fn parse(text: &str) -> Parsed<Self> {
        let text = text.to_lowercase().replace('-', "_");
        if text == "all" {
            return Ok(Api::ALL.to_vec());
        }
        text.split([',', ' ', '[', ']', '"', '\''])
            .filter(|word| !word.is_empty())
            .map(|word| Api::ALL.into_iter().find(|api| api.name() == word))
            .collect::<Option<_>>()
            .ok_or(
                "must list any of metadata, on_demand, snapshots, batches, realtime and other"
                    .into(),
            )
    }
}
