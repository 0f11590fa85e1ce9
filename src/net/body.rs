//! The one body type of replies.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use futures_util::Stream;
use http_body::{Frame, SizeHint};

use super::reply::{ByteCounter, Evidence, Observer, Reply};

/// The body of any reply, before the router takes it.
pub enum Body {
    Full(Bytes),
    Upstream(Reply),
    Made(Pin<Box<dyn Stream<Item = Result<Bytes, BodyError>> + Send>>),
}

/// Why a body ended early. The caller's connection is then aborted, so it cannot look complete.
#[derive(Debug, thiserror::Error)]
pub enum BodyError {
    #[error("the upstream connection broke: {0}")]
    Broken(String),
    #[error("upstream sent nothing for upstream.idle_timeout")]
    Stalled,
    #[error("{0}")]
    GivenUp(String),
}

impl Body {
    pub fn empty() -> Self {
        Self::Full(Bytes::new())
    }

    /// A body of whatever `next` gives, until that is `None` or an error.
    pub fn unfold<S, F>(state: S, next: impl Fn(S) -> F + Send + 'static) -> Self
    where
        S: Send + 'static,
        F: Future<Output = Result<Option<(Bytes, S)>, BodyError>> + Send + 'static,
    {
        Self::Made(Box::pin(futures_util::stream::try_unfold(state, next)))
    }

    /// Leaves the verdict on the host to how this body arrives.
    pub fn judge_by(&mut self, observer: impl Observer + 'static, evidence: Evidence) {
        if let Self::Upstream(reply) = self {
            reply.observer = Some(Box::new(observer));
            reply.evidence = evidence;
        }
    }

    /// Has the bytes counted that come from the network.
    pub fn count_with(&mut self, byte_counter: ByteCounter) {
        if let Self::Upstream(reply) = self {
            reply.byte_counter = Some(byte_counter);
        }
    }

    pub async fn chunk(&mut self) -> Result<Option<Bytes>, BodyError> {
        std::future::poll_fn(|cx| self.poll_chunk(cx)).await.transpose()
    }

    pub fn poll_chunk(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Bytes, BodyError>>> {
        match self {
            Self::Full(bytes) => {
                Poll::Ready((!bytes.is_empty()).then(|| Ok(std::mem::take(bytes))))
            }
            Self::Upstream(reply) => reply.poll_chunk(cx),
            Self::Made(stream) => stream.as_mut().poll_next(cx),
        }
    }

    pub fn remaining(&self) -> Option<u64> {
        match self {
            Self::Full(bytes) => Some(bytes.len() as u64),
            Self::Upstream(reply) => reply.remaining(),
            Self::Made(_) => None,
        }
    }

    /// Reads a short body that is not wanted, so that its connection can be used again.
    pub async fn discard(mut self) {
        if self.remaining().is_some_and(|length| length <= 16 << 10) {
            let drain = async { while let Ok(Some(_)) = self.chunk().await {} };
            let _ = tokio::time::timeout(Duration::from_millis(100), drain).await;
        }
    }
}

impl http_body::Body for Body {
    type Data = Bytes;
    type Error = BodyError;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BodyError>>> {
        self.get_mut().poll_chunk(cx).map_ok(Frame::data)
    }

    fn is_end_stream(&self) -> bool {
        self.remaining() == Some(0)
    }

    fn size_hint(&self) -> SizeHint {
        self.remaining().map_or_else(SizeHint::new, SizeHint::with_exact)
    }
}
