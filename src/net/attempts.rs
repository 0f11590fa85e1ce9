//! One request's attempts at a new connection.

use std::time::Duration;

use futures_util::future::BoxFuture;

use super::SendError;
use super::http1::Http1Connection;

/// An opening that another request left has this long, before a new one is tried beside it.
const HEAD_START: Duration = Duration::from_millis(250);

/// A connection that is being opened.
pub type Opening = BoxFuture<'static, Result<Box<Http1Connection>, SendError>>;

/// Going on with an opening that was left keeps a busy server's queue from growing with every
/// request. But it may hang or be out of date, so only a request's own opening can fail it.
pub struct Attempts {
    adopted: Option<Opening>,
    own: Option<Opening>,
}

impl Attempts {
    pub fn new(adopted: Option<Opening>) -> Self {
        Self { adopted, own: None }
    }

    pub async fn first(
        &mut self,
        open: impl FnOnce() -> Opening,
    ) -> Result<Box<Http1Connection>, SendError> {
        let early = tokio::time::timeout(HEAD_START, finish(&mut self.adopted)).await;
        if let Ok(Some(connection)) = early {
            return Ok(connection);
        }
        tokio::select! {
            opened = self.own.insert(open()) => opened,
            Some(connection) = finish(&mut self.adopted) => Ok(connection),
        }
    }

    /// What is left when [`Self::first`] is given up before its end.
    pub fn unfinished(self) -> impl Iterator<Item = Opening> {
        self.adopted.into_iter().chain(self.own)
    }
}

async fn finish(slot: &mut Option<Opening>) -> Option<Box<Http1Connection>> {
    let opened = slot.as_mut()?.await;
    *slot = None;
    let mut connection = opened.ok()?;
    connection.is_usable().then_some(connection)
}
