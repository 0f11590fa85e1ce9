//! Makes one upstream request for all replicas that want the same thing.

use std::time::Duration;

use super::{Call, Failure, Turn, Upstream};
use crate::shared::{Found, Lease, Search, Stored};

/// How often a request in the account's queue looks whether another replica has made it.
pub const LOOK_EVERY: Duration = Duration::from_millis(500);

/// A replica's part in it.
pub enum Part<T> {
    /// Another has done it.
    Done(T),
    /// It sends the request, for all if it has the lease.
    Send(Turn, Option<Lease>),
}

impl Upstream {
    /// For a request whose turn has come. A turn that it does not need goes to the next in the queue.
    pub async fn take_part<T>(
        &self,
        call: &Call,
        mut turn: Turn,
        mut search: Search<impl FnMut(Stored) -> Option<T>>,
    ) -> Result<Part<T>, Failure> {
        // A search gives up after a few holders.
        loop {
            match search.claim().await {
                Ok(Found::Lease(lease)) => return Ok(Part::Send(turn, Some(lease))),
                Ok(Found::Unshared | Found::Nothing) | Err(_) => return Ok(Part::Send(turn, None)),
                Ok(Found::Value(value)) => {
                    self.give_back(turn);
                    return Ok(Part::Done(value));
                }
                Ok(Found::Held) => self.give_back(turn),
            }
            let is_vacant = match search.wait().await {
                Ok(Found::Value(value)) => return Ok(Part::Done(value)),
                found => matches!(found, Ok(Found::Nothing)),
            };
            turn = self.turn(call).await?;
            if !is_vacant {
                return Ok(Part::Send(turn, None));
            }
        }
    }
}
