//! Which requests upstream counts against a quota.

use http::StatusCode;

use super::Call;
use crate::clients::{AccountQuota, Reservation};
use crate::net::Sent;
use crate::wme::{Kind, Quota};

/// Counts a request when dropped, if it stands as sent. So it also holds when the caller leaves.
pub struct Charge<'a> {
    pub call: &'a Call,
    pub quota: Option<Quota>,
    pub reservation: Option<Reservation>,
    pub sent: &'a Sent,
    pub account: &'a AccountQuota,
}

impl Charge<'_> {
    /// Settles a request that has ended, with this status if it got one.
    pub async fn settle(mut self, status: Option<StatusCode>) {
        if let Some(status) = status {
            self.sent.set(is_counted(status, self.call.class.kind));
        }
        if !self.sent.get()
            && let Some(reservation) = self.reservation.take()
        {
            Box::pin(reservation.refund()).await;
        }
    }
}

impl Drop for Charge<'_> {
    fn drop(&mut self) {
        let Some(quota) = self.quota.filter(|_| self.sent.get()) else { return };
        self.call.client.meter.count(self.call.class.api, quota, self.reservation.is_some());
        self.account.count(quota);
        if let Some(reservation) = self.reservation.take() {
            reservation.keep();
        }
    }
}

/// Upstream counts a request just before its handler runs. So the handler's own errors count, and
/// the answers of what stands before it do not: the load balancer, the router and the limits.
fn is_counted(status: StatusCode, kind: Kind) -> bool {
    match status.as_u16() {
        200..=299 | 304 | 404 | 412 | 416 | 422 | 500 => true,
        // A lookup is redirected only by the router, for a trailing slash.
        302 | 303 | 307 => kind == Kind::Download,
        _ => false,
    }
}
