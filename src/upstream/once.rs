//! Makes one upstream request for all replicas that want the same thing.

use std::time::Duration;

use super::{Call, Failure, Permit, Upstream};
use crate::shared::{Found, Lease, Search, Stored};

/// How often a request in the account's queue looks whether another replica has made it.
pub const LOOK_EVERY: Duration = Duration::from_millis(500);

/// A replica's part in it.
pub enum Claimed<T> {
    /// Another has done it.
    Done(T),
    /// It sends the request, for all if it has the lease.
    Send(Permit, Option<Lease>),
}

impl Upstream {
    /// For a request whose turn has come. A turn that it does not need goes to the next in the queue.
    pub async fn claim_or_wait<T>(
        &self,
        call: &Call,
        mut permit: Permit,
        mut search: Search<impl FnMut(Stored) -> Option<T>>,
    ) -> Result<Claimed<T>, Failure> {
        // A search gives up after a few holders.
        loop {
            match search.claim().await {
                Ok(Found::Lease(lease)) => return Ok(Claimed::Send(permit, Some(lease))),
                Ok(Found::Unshared | Found::Nothing) | Err(_) => {
                    return Ok(Claimed::Send(permit, None));
                }
                Ok(Found::Value(value)) => {
                    self.give_back(permit);
                    return Ok(Claimed::Done(value));
                }
                Ok(Found::Held) => self.give_back(permit),
            }
            let is_vacant = match search.wait().await {
                Ok(Found::Value(value)) => return Ok(Claimed::Done(value)),
                found => matches!(found, Ok(Found::Nothing)),
            };
            permit = self.permit(call).await?;
            if !is_vacant {
                return Ok(Claimed::Send(permit, None));
            }
        }
    }
}
