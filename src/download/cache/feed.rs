//! A reply's body: from the cache, from storage while the cache cannot be used, and from the cache again.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::engine::Engine;
use super::reader::{Exit, Reader};
use super::store::bucket::block::BLOCK;
use crate::base::clock::{Time, secs};
use crate::download::transfer::{REPLACED, Transfer};
use crate::download::versions::Current;
use crate::net::{Body, BodyError};

const REJOIN_EVERY: Duration = secs(2);

pub struct Feed {
    engine: Arc<Engine>,
    current: Current,
    source: BodySource,
}

pub enum BodySource {
    Cached(Reader),
    /// With where and when the cache was last tried.
    Direct(Transfer, u64, Time),
}

impl BodySource {
    pub fn direct(transfer: Transfer, engine: &Engine) -> Self {
        let at = transfer.rest.start;
        Self::Direct(transfer, at, engine.clock().steady())
    }
}

impl Feed {
    pub fn body(engine: Arc<Engine>, current: Current, source: BodySource) -> Body {
        Body::unfold(Box::new(Self { engine, current, source }), |mut feed| async {
            Ok(feed.next().await?.map(|chunk| (chunk, feed)))
        })
    }

    async fn next(&mut self) -> Result<Option<Bytes>, BodyError> {
        loop {
            let reader = match &mut self.source {
                BodySource::Cached(reader) if reader.rest.is_empty() => return Ok(None),
                BodySource::Cached(reader) => reader,
                BodySource::Direct(transfer, tried_at, tried) => {
                    // The reply first gets past the block at which it left, in case that alone cannot be read.
                    let is_due = transfer.rest.start > *tried_at + BLOCK
                        && self.engine.clock().steady() - *tried >= REJOIN_EVERY;
                    if !is_due || transfer.rest.is_empty() {
                        return transfer.next().await;
                    }
                    let rest = transfer.rest.clone();
                    let reader =
                        Box::pin(Reader::open(&self.engine, &transfer.call, &self.current, rest))
                            .await;
                    (*tried_at, *tried) = (transfer.rest.start, self.engine.clock().steady());
                    if let Ok(reader) = reader {
                        reader.take_over(transfer);
                        self.source = BodySource::Cached(reader);
                    }
                    continue;
                }
            };
            let why = match reader.read().await {
                Ok(chunk) => return Ok(Some(chunk)),
                Err(Exit::Answered(reply)) if !reply.status().is_success() => {
                    format!("upstream answered {}", reply.status().as_u16())
                }
                Err(Exit::Replaced) => REPLACED.to_owned(),
                Err(Exit::Failed(failure)) => failure.message,
                Err(Exit::NoRoom | Exit::Bypass | Exit::Answered(_)) => {
                    self.source = BodySource::direct(reader.transfer(), &self.engine);
                    continue;
                }
            };
            return Err(self.engine.source.give_up(&why));
        }
    }
}
