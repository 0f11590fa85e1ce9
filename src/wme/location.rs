//! Where upstream's and storage's redirects lead.

use std::time::Duration;

use http::uri::PathAndQuery;
use http::{HeaderMap, StatusCode, Uri, header};

use super::LINK_LIFE;
use crate::base::clock::secs;
use crate::base::{Origin, Secret};

/// A link that claims less is tried for this long anyway, or each would be replaced unused.
const MIN_LIFE: Duration = secs(2);

/// A presigned link. It has no `Debug`, as the query is a credential.
#[derive(Clone)]
pub struct Location {
    pub origin: Origin,
    pub target: PathAndQuery,
}

impl Location {
    /// The error continues a sentence about the redirect.
    pub fn of(redirect: &HeaderMap, from: &Origin) -> Result<Self, &'static str> {
        let parse = || {
            let uri = Uri::try_from(redirect.get(header::LOCATION)?.as_bytes()).ok()?;
            let target =
                uri.path_and_query().filter(|target| target.as_str().starts_with('/'))?.clone();
            let relative = uri.authority().is_none() && !target.as_str().starts_with("//");
            Some(Self { origin: if relative { from.clone() } else { Origin::of(&uri)? }, target })
        };
        match parse() {
            None => Err("has no usable address"),
            Some(location) if from.https && !location.origin.https => {
                Err("leads from https to http")
            }
            Some(location) => Ok(location),
        }
    }

    /// Reads what [`Self::url`] wrote.
    pub fn parse(url: &str) -> Option<Self> {
        let uri = Uri::try_from(url).ok()?;
        Some(Self { origin: Origin::of(&uri)?, target: uri.path_and_query()?.clone() })
    }

    pub fn url(&self) -> Secret {
        format!("{}{}", self.origin, self.target).as_str().into()
    }

    /// A minute, unless the link itself says less.
    pub fn life(&self) -> Duration {
        let mut pairs = form_urlencoded::parse(self.target.query().unwrap_or_default().as_bytes());
        let stated = pairs.find(|(name, _)| name == "X-Amz-Expires");
        let stated = stated.and_then(|(_, seconds)| seconds.parse().ok()).map(secs);
        stated.map_or(LINK_LIFE, |life| life.clamp(MIN_LIFE, LINK_LIFE))
    }
}

pub fn is_redirect(status: StatusCode) -> bool {
    status.is_redirection() && status != StatusCode::NOT_MODIFIED
}
