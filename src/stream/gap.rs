//! Why a stream cannot go on.

use bytes::Bytes;
use http::{HeaderMap, StatusCode};

use crate::net::BodyError;
use crate::upstream::Failure;
use crate::wme::realtime::name_partitions;

/// A reason to abort rather than go on as if no event were missing. Each names its cure.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Gap {
    #[error("its parameters are in a form that cannot be resumed; send a query, a form or JSON")]
    Unreadable,
    #[error(
        "an event did not say where it stands, or stood outside the known layout; \
         set streams.resume = false and report it"
    )]
    Lost,
    #[error(
        "its position is older than the 48 hours for which upstream keeps events; \
         fill in from the batches, or from a snapshot if they have expired too, and start anew"
    )]
    Expired,
    #[error("upstream did not go back to where partition {0} stood; start anew with since")]
    Overshot(u8),
    #[error("upstream has been down for 5 minutes; reconnect later")]
    Down,
    #[error(
        "upstream keeps ending it, as it does at a message that it cannot decode, and nothing came \
         from {}. One holds the message, and the others wait behind it. To find it, ask for each \
         alone in offsets. Then resume them all, and move only that partition's offset past it. \
         The proxy's log has the offsets",
        name_partitions(.0)
    )]
    Stalled(Vec<u8>),
    #[error("an event is over 64 MiB; ask for fewer fields")]
    TooLarge,
    #[error("upstream refused it with {}", .0.as_u16())]
    Refused(StatusCode),
    #[error("upstream sent it in another format or encoding; set streams.resume = false")]
    Format,
}

/// Why a stream has ended, in a form that each of its readers can have.
#[derive(Clone)]
pub enum Stop {
    /// Upstream's own refusal.
    Refused(StatusCode, HeaderMap, Bytes),
    Failed(Failure),
    GivenUp(String),
}

impl Gap {
    /// With the break that led to it.
    pub fn after(self, cause: &str) -> Stop {
        Stop::GivenUp(format!("{} (the last break: {cause})", BodyError::from(self)))
    }
}

/// For a reader who has had no head yet, an expired position is still a 410.
impl From<Gap> for Stop {
    fn from(gap: Gap) -> Self {
        match gap {
            Gap::Expired => Self::Failed(gap.into()),
            _ => Self::GivenUp(BodyError::from(gap).to_string()),
        }
    }
}

impl From<Gap> for BodyError {
    fn from(gap: Gap) -> Self {
        Self::GivenUp(format!("the stream cannot go on without a gap: {gap}"))
    }
}

/// For a reader whose position is found to lead into a gap before its reply has begun.
impl From<Gap> for Failure {
    fn from(gap: Gap) -> Self {
        Self::request(StatusCode::GONE, BodyError::from(gap).to_string())
    }
}
