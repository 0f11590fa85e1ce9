//! Why a caller is not let in, and the log's line about it.

use tracing::warn;

use super::verify::Claims;
use crate::base::Throttle;
use crate::base::clock::Time;

const MAX_LOGGED_CLAIM: usize = 256;

/// Why a credential stands for nobody.
#[derive(Debug, PartialEq)]
pub enum Refusal {
    /// The credential is missing, or neither a known key nor a token.
    Unknown,
    /// The credential may be that of a stored client, and the store has not been read yet.
    Unread,
    Token(Reason),
}

/// What is wrong with a token. Where issuers share a URL, the latest of their reasons in this order counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
pub enum Reason {
    #[error("its `iss` is not the url of any [issuers.NAME] section")]
    Issuer,
    #[error("it is not a signed JWT with iss, sub, aud and exp")]
    Malformed,
    #[error("its algorithm is not accepted; have it signed with RS256 or ES256")]
    Algorithm,
    #[error("its issuer does not publish the key that it names; get a new token")]
    UnknownKey,
    #[error("its signature is wrong; get a new token")]
    Signature,
    #[error(
        "its `aud` is not the issuer's audience in the settings; get a token for that audience"
    )]
    Audience,
    #[error("it has no `{0}` claim; have its issuer add one")]
    Lacks(&'static str),
    #[error("its `sub` may not use this port; add it to a section's subject")]
    Subject,
    /// The token may well be good.
    #[error("the proxy cannot fetch its issuer's keys; retry, and see `wme-proxy admin status`")]
    NoKeys,
    #[error("it has expired; get a new one, or read the token's file again")]
    Expired,
    #[error("it is not valid yet; check the clocks of its issuer and of the proxy")]
    NotYet,
}

/// Writes the lines about refused tokens.
#[derive(Default)]
pub struct Log {
    /// Anyone can send tokens.
    throttle: Throttle<20, 1>,
}

impl Reason {
    pub fn label(self) -> &'static str {
        match self {
            Self::Issuer => "issuer",
            Self::Algorithm => "algorithm",
            Self::UnknownKey => "unknown_key",
            Self::Signature => "signature",
            Self::Audience | Self::Lacks("aud") => "audience",
            Self::Malformed | Self::Lacks(_) => "malformed",
            Self::Expired => "expired",
            Self::NotYet => "not_yet",
            Self::Subject => "subject",
            Self::NoKeys => "no_keys",
        }
    }
}

impl Log {
    /// The claims are as the token states them, and may be lies.
    pub fn write(&self, reason: Reason, claims: Option<&Claims>, now: Time) {
        if !self.throttle.allows(now) {
            return;
        }
        let audience = claims.map(Claims::audience);
        warn!(
            reason = reason.label(),
            error = %reason,
            iss = claims.map(|claims| clip(&claims.iss)),
            sub = claims.map(|claims| clip(&claims.sub)),
            aud = audience.as_deref().map(clip),
            exp = claims.map(|claims| claims.expires_at().to_string()),
            "refused a token"
        );
    }
}

/// As much of another's text as goes into a message.
pub fn clip(text: &str) -> &str {
    &text[..text.floor_char_boundary(MAX_LOGGED_CLAIM)]
}
