//! The usage report.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::counters::Counter;
use super::meter::name;
use super::{AccountQuota, Clients, Flush, Ledger, Month};
use crate::base::blocking;
use crate::base::clock::Time;
use crate::store;
use crate::wme::Quota;

/// A calendar month, in UTC. An earlier one has no quota and no budgets.
#[derive(Default, Serialize, Deserialize, ToSchema)]
pub struct Usage {
    #[schema(example = "2026-12")]
    pub month: String,
    pub now: String,
    pub resets_at: String,
    /// Only if the store fails: why. The figures are then what this replica knows.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub incomplete: Option<String>,
    /// By `on_demand`, `snapshots` and `chunks`. Empty until upstream has reported.
    pub quota: BTreeMap<String, Allowance>,
    /// The quotas that are spent by upstream's own count.
    #[serde(default)]
    pub quota_spent: Vec<String>,
    pub quota_read_at: Option<String>,
    pub quota_error: Option<String>,
    pub total: Figures,
    pub clients: BTreeMap<String, ClientUsage>,
    /// The clients' names, the biggest spender first: by its largest share of any quota, or by upstream
    /// bytes if the account has no limits.
    #[serde(default)]
    pub ranking: Vec<String>,
    /// By date, for the days that had any use.
    pub days: BTreeMap<String, Day>,
}

/// The use of a quota or a budget.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct Allowance {
    pub used: u64,
    /// Null if the account's plan is held to none.
    pub limit: Option<u64>,
}

#[derive(Default, Serialize, Deserialize, ToSchema)]
pub struct ClientUsage {
    pub total: Figures,
    pub apis: BTreeMap<String, Figures>,
    /// Counted requests by quota.
    #[serde(default)]
    pub quota: BTreeMap<String, u64>,
    /// By quota, and `bytes`.
    pub budgets: BTreeMap<String, Allowance>,
    /// This client's totals by date.
    pub days: BTreeMap<String, Figures>,
}

#[derive(Default, Serialize, Deserialize, ToSchema)]
pub struct Day {
    pub total: Figures,
    /// Counted requests by quota.
    pub quota: BTreeMap<String, u64>,
}

#[derive(Default, Serialize, Deserialize, ToSchema)]
pub struct Figures {
    pub requests: u64,
    /// Upstream requests that count against a quota.
    pub counted: u64,
    /// Body bytes sent to callers.
    pub bytes: u64,
    /// Requests answered from a cache or with a reused link.
    pub saved_requests: u64,
    /// Bytes sent to callers that upstream did not have to send again.
    pub saved_bytes: u64,
    /// Body bytes that upstream sent, which a paid account is billed for. Each counts for one client.
    #[serde(default)]
    pub upstream_bytes: u64,
}

impl Usage {
    pub async fn of(clients: &Clients, ledger: &Arc<Ledger>, account: &Arc<AccountQuota>) -> Self {
        let read = async {
            let flushed = ledger.flush(Flush::Routine).await;
            flushed.and(ledger.read_month(Duration::ZERO).await)
        };
        let ((), read) = tokio::join!(account.freshen(), read);
        let (now, counts) = (clients.clock.now(), ledger.clone());
        let counted =
            Self::of_counts(Month::of(now), move |name| counts.page_after(name), now).await;
        let (read_at, quota_error) = account.provenance();
        let quota = Quota::ALL
            .into_iter()
            .filter_map(|quota| Some((quota.name().to_owned(), account.allowance(quota, ledger)?)));
        let spent = Quota::ALL.into_iter().filter(|quota| account.spent_limit(*quota).is_some());
        let mut usage = Self {
            quota: quota.collect(),
            quota_spent: spent.map(|quota| quota.name().to_owned()).collect(),
            quota_read_at: read_at.map(|at| at.to_string()),
            quota_error,
            incomplete: read.err().map(|error| error.to_string()).or(counted.incomplete.clone()),
            ..counted
        };
        for client in clients.all().iter() {
            usage.clients.entry(client.settings.name.clone()).or_default();
        }
        for budget in clients.budgets() {
            let allowance = Allowance { used: ledger.used(&budget), limit: Some(budget.limit) };
            let client = usage.clients.entry(budget.client_name().to_owned()).or_default();
            client.budgets.insert(budget.name().to_owned(), allowance);
        }
        usage.ranked(account)
    }

    pub async fn of_earlier(
        month: Month,
        ledger: &Ledger,
        account: &AccountQuota,
        now: Time,
    ) -> store::Result<Self> {
        let counts = ledger.earlier_counts(month).await?;
        Ok(Self::of_counts(month, move |name| counts.page_after(name), now).await.ranked(account))
    }

    fn ranked(mut self, account: &AccountQuota) -> Self {
        let limits = Quota::ALL.map(|quota| Some((quota.name(), account.limit(quota)?)));
        let weight = |client: &ClientUsage| {
            let millionths = |(quota, limit): &(&str, u64)| {
                Some(client.quota.get(*quota)?.saturating_mul(1_000_000) / limit)
            };
            let share = limits.iter().flatten().filter_map(millionths).max().unwrap_or(0);
            Reverse((share, client.total.upstream_bytes, client.total.requests))
        };
        let mut clients = Vec::from_iter(&self.clients);
        clients.sort_by_cached_key(|(_, client)| weight(client));
        self.ranking = clients.into_iter().map(|(name, _)| name.clone()).collect();
        self
    }

    /// Half a million counters take too long for a thread that serves requests.
    async fn of_counts(
        month: Month,
        page_after: impl Fn(&str) -> Vec<(String, Counter)> + Send + 'static,
        now: Time,
    ) -> Self {
        let empty = move || Self {
            month: month.to_string(),
            now: now.to_string(),
            resets_at: month.end().to_string(),
            ..Self::default()
        };
        let sum = move || {
            let (mut usage, mut page) = (empty(), page_after(""));
            while let Some((last, _)) = page.last() {
                page.iter().for_each(|(name, counter)| usage.add(name, counter.value()));
                page = page_after(last);
            }
            Ok(usage)
        };
        blocking(sum)
            .await
            .unwrap_or_else(|error| Self { incomplete: Some(error.to_string()), ..empty() })
    }

    fn add(&mut self, name: &str, amount: u64) {
        let date = |day: &str| format!("{}-{day:0>2}", self.month);
        match name.split('/').collect::<Vec<_>>()[..] {
            ["use", day, client, api, figure] => {
                let client = self.clients.entry(client.to_owned()).or_default();
                client.total.add(figure, amount);
                client.apis.entry(api.to_owned()).or_default().add(figure, amount);
                client.days.entry(date(day)).or_default().add(figure, amount);
                self.days.entry(date(day)).or_default().total.add(figure, amount);
                self.total.add(figure, amount);
            }
            ["quota", day, quota] => {
                self.days.entry(date(day)).or_default().quota.insert(quota.to_owned(), amount);
            }
            // The names come in order, so a client's refunds are here before what it has spent.
            [kind @ ("refunded" | "spent"), client, quota] if quota != name::BYTES => {
                let client = self.clients.entry(client.to_owned()).or_default();
                let count = client.quota.entry(quota.to_owned()).or_default();
                *count = if kind == "spent" { amount.saturating_sub(*count) } else { amount };
            }
            _ => {}
        }
    }
}

impl Figures {
    fn add(&mut self, figure: &str, amount: u64) {
        let sum = match figure {
            "requests" => &mut self.requests,
            "counted" => &mut self.counted,
            "bytes" => &mut self.bytes,
            "saved_requests" => &mut self.saved_requests,
            "saved_bytes" => &mut self.saved_bytes,
            "upstream_bytes" => &mut self.upstream_bytes,
            _ => return,
        };
        *sum = sum.saturating_add(amount);
    }
}
