//! A reply's body: from either level of the cache, and from storage once that fails.

use std::sync::Arc;

use bytes::Bytes;
use http::{Response, StatusCode};

use super::fleet;
use super::front::Front;
use super::reader::Reader;
use crate::download::link::Lead;
use crate::download::source::Source;
use crate::download::transfer::{REPLACED, Transfer};
use crate::net::{Body, BodyError};
use crate::upstream::Failure;

pub enum Feed {
    Disk(Reader),
    Bucket(fleet::Reader, Option<Front>),
    Direct(Transfer),
}

/// Why the cache does not go on with a reader.
pub enum Exit {
    /// It must fetch for itself.
    Bypass,
    /// Upstream has answered its request with something else than a link.
    Answered(Box<Response<Body>>),
    Replaced,
    Failed(Failure),
}

/// What came of a reader's request for a link.
pub enum Purchase {
    Link {
        is_paid: bool,
    },
    /// Upstream sent the file itself.
    File(Box<Response<Body>>),
    /// `exit` is for a reader that cannot do without.
    Refused {
        failure: Failure,
        is_passing: bool,
        exit: Exit,
    },
}

impl Purchase {
    pub fn of(lead: Result<Lead, Failure>) -> Self {
        match lead {
            Ok(Lead::Link { reused, .. }) => Self::Link { is_paid: !reused },
            Ok(Lead::Reply(reply)) if reply.status().is_success() => Self::File(Box::new(reply)),
            Ok(Lead::Reply(reply)) => {
                let status = reply.status();
                Self::Refused {
                    failure: Failure::upstream(
                        status,
                        format!("upstream answered {}", status.as_u16()),
                    ),
                    is_passing: status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS,
                    exit: Exit::Answered(Box::new(reply)),
                }
            }
            Err(failure) => Self::Refused {
                is_passing: failure.is_passing(),
                exit: Exit::Failed(failure.clone()),
                failure,
            },
        }
    }
}

impl Feed {
    pub fn into_body(self, source: Arc<Source>) -> Body {
        Body::unfold(Box::new((self, source)), |mut state| async {
            let (feed, source) = &mut *state;
            Ok(feed.next(source).await?.map(|chunk| (chunk, state)))
        })
    }

    async fn next(&mut self, source: &Source) -> Result<Option<Bytes>, BodyError> {
        loop {
            let outcome = match self {
                Self::Direct(transfer) => return transfer.next().await,
                Self::Disk(reader) if reader.rest.is_empty() => return Ok(None),
                Self::Bucket(reader, _) if reader.rest.is_empty() => return Ok(None),
                Self::Disk(reader) => reader.read().await,
                Self::Bucket(reader, front) => Box::pin(read_and_keep(reader, front)).await,
            };
            let why = match outcome {
                Ok(chunk) => return Ok(Some(chunk)),
                Err(Exit::Answered(reply)) if !reply.status().is_success() => {
                    format!("upstream answered {}", reply.status().as_u16())
                }
                Err(Exit::Replaced) => REPLACED.to_owned(),
                Err(Exit::Failed(failure)) => failure.message,
                Err(Exit::Bypass | Exit::Answered(_)) => {
                    self.leave_the_cache();
                    continue;
                }
            };
            return Err(source.give_up(&why));
        }
    }

    fn leave_the_cache(&mut self) {
        match self {
            Self::Disk(reader) => *self = Self::Direct(reader.transfer()),
            Self::Bucket(reader, _) => *self = Self::Direct(reader.transfer()),
            Self::Direct(_) => {}
        }
    }
}

async fn read_and_keep(
    reader: &mut fleet::Reader,
    front: &mut Option<Front>,
) -> Result<Bytes, Exit> {
    let at = reader.rest.start;
    let chunk = reader.read().await?;
    if let Some(disk) = front
        && !disk.keep(at, chunk.clone()).await
    {
        *front = None;
    }
    Ok(chunk)
}
