//! A client's monthly budget, and a request that is taken from it.

use std::sync::Arc;

use super::counters::Counters;
use super::meter::{NO_BUDGET, name};
use super::{Client, Figure, Ledger};
use crate::wme::Quota;

/// How many requests of one quota, or how many bytes, a client may have upstream count in a month.
#[derive(Clone)]
pub struct Budget {
    pub(super) client: Arc<Client>,
    /// `None` for bytes.
    quota: Option<Quota>,
    pub limit: u64,
}

/// A request taken from a budget. Dropping it gives the request back, unless it was kept.
pub struct Reservation {
    ledger: Arc<Ledger>,
    month: String,
    /// The counter of refunds, while one is owed.
    refund: Option<String>,
}

impl Budget {
    pub fn of(client: &Arc<Client>, quota: Quota) -> Option<Self> {
        let limit = client.settings.budget[quota as usize]?;
        Some(Self { client: client.clone(), quota: Some(quota), limit })
    }

    pub fn of_bytes(client: &Arc<Client>) -> Option<Self> {
        let limit = client.meter.byte_budget()?;
        Some(Self { client: client.clone(), quota: None, limit })
    }

    /// One for each quota, and one of bytes. Those that the client lacks have the limit `NO_BUDGET`.
    pub(super) fn each_kind(client: &Arc<Client>) -> [Self; 4] {
        let [a, b, c] = Quota::ALL.map(Some);
        [a, b, c, None].map(|quota| {
            let limit =
                quota.map_or(client.meter.byte_budget(), |it| client.settings.budget[it as usize]);
            Self { client: client.clone(), quota, limit: limit.unwrap_or(NO_BUDGET) }
        })
    }

    pub fn is_of_bytes(&self) -> bool {
        self.quota.is_none()
    }

    /// The last word of its setting.
    pub fn name(&self) -> &'static str {
        self.quota.map_or(name::BYTES, Quota::name)
    }

    pub fn client_name(&self) -> &str {
        &self.client.settings.name
    }

    pub(super) fn spent(&self) -> String {
        name::spent(self.client_name(), self.name())
    }

    pub(super) fn refunded(&self) -> String {
        name::refunded(self.client_name(), self.name())
    }

    pub(super) fn used(&self, counters: &Counters) -> u64 {
        if self.is_of_bytes() {
            return counters
                .value(&self.spent())
                .saturating_add(self.client.meter.uncollected(Figure::UpstreamBytes));
        }
        counters.value(&self.spent()).saturating_sub(counters.value(&self.refunded()))
    }
}

impl Reservation {
    pub(super) fn new(ledger: Arc<Ledger>, month: String, budget: &Budget) -> Self {
        Self { ledger, month, refund: Some(budget.refunded()) }
    }

    /// Upstream counted the request.
    pub fn keep(mut self) {
        self.refund = None;
    }

    /// Gives the request back, so that other replicas can use it at once.
    pub async fn refund(mut self) {
        if let Some(counter) = self.refund.take() {
            self.ledger.add(&self.month, &counter);
            self.ledger.store_refunds(&self.month, &counter).await;
        }
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        if let Some(counter) = &self.refund {
            self.ledger.add(&self.month, counter);
        }
    }
}
