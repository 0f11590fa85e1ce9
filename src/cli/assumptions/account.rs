//! The token's life, and the account's counts of requests.

use std::time::Duration;

use base64::prelude::*;
use serde::Deserialize;

use super::findings::{Obstacle, Trial, fails, fails_mildly, holds, obstacle};
use super::rows::Name;
use super::session::Session;
use crate::base::clock::{roughly, secs};
use crate::wme::{AuthError, Quota, Quotas};

/// How long upstream may take to show a count.
const COUNT_DELAY: Duration = secs(3);
pub const BUSY: &str = "other requests of the account were counted meanwhile; try at a quiet time";

/// Whether upstream counts this account's requests, and if that is not so or not known, why.
pub type Counted = Result<(), Obstacle>;

/// One of the account's counts, as it was last read.
pub struct Counter<'a> {
    session: &'a Session,
    quota: Quota,
    count: u64,
}

/// Compares `expires_in` with what the token says of itself.
pub fn token_life(session: &Session) {
    let compare = || {
        let tokens = &session.parts.tokens;
        let Some((token, granted)) = tokens.access_token().zip(tokens.access_life()) else {
            return obstacle("there is no token");
        };
        let Some(stated) = stated_life(token.expose()) else {
            return obstacle("the token does not state its life, and waiting it out takes a day");
        };
        let evidence = format!(
            "the token states a life of {}, and expires_in was {}",
            roughly(stated),
            roughly(granted)
        );
        if stated + secs(60) >= granted { holds(evidence) } else { fails(evidence) }
    };
    session.findings.note(Name::TokenLife, compare());
}

/// Nothing rests on it but this report, so the signature is not checked.
fn stated_life(token: &str) -> Option<Duration> {
    #[derive(Deserialize)]
    struct Claims {
        iat: u64,
        exp: u64,
    }

    let claims = BASE64_URL_SAFE_NO_PAD.decode(token.split('.').nth(1)?).ok()?;
    let Claims { iat, exp } = serde_json::from_slice(&claims).ok()?;
    // A year is as good as for ever, and cannot overflow.
    Some(secs(exp.saturating_sub(iat).min(365 * 86_400)))
}

/// The trial of `/v1/get-user`, and its report if it gave one.
pub async fn quota_report(session: &Session) -> (Trial, Option<Quotas>) {
    match ask(session).await {
        Ok(Ok(quotas)) if quotas.is_complete() => {
            (holds("it reported three counts and their limits"), Some(quotas))
        }
        Ok(Ok(_)) => (fails("its answer lacks a count or a limit"), None),
        Ok(Err(error)) => match error.refusal().map(|status| status.as_u16()) {
            Some(status @ 403..=405) => (fails(format!("it answered {status}")), None),
            _ => (Err(unread(&error)), None),
        },
        Err(obstacle) => (Err(obstacle), None),
    }
}

async fn ask(session: &Session) -> Result<Result<Quotas, AuthError>, Obstacle> {
    let Some(token) = session.parts.tokens.access_token() else {
        return obstacle("there is no token");
    };
    Ok(session.parts.auth.quotas(&token).await)
}

fn unread(error: &AuthError) -> Obstacle {
    let answer = error.refusal().map(|status| format!("answered {}", status.as_u16()));
    Obstacle(format!("/v1/get-user {}", answer.as_deref().unwrap_or("gave no usable answer")))
}

impl<'a> Counter<'a> {
    pub async fn read(session: &'a Session, quota: Quota) -> Result<Self, Obstacle> {
        let quotas = ask(session).await?.map_err(|error| unread(&error))?;
        Ok(Self { session, quota, count: quotas.used_and_limit(quota).0 })
    }

    /// By how much it has risen since the last call, once upstream has had time to show that.
    pub async fn rise(&mut self) -> Result<u64, Obstacle> {
        let session = self.session;
        session.wait_until(session.now() + COUNT_DELAY, "for upstream's count").await;
        let earlier = std::mem::replace(self, Self::read(session, self.quota).await?);
        let rise = self.count.checked_sub(earlier.count);
        rise.map_or_else(|| obstacle("upstream reset its counts meanwhile"), Ok)
    }

    /// Whether the one request since the last call was counted.
    pub async fn expect_one(&mut self, what: &str) -> Trial {
        match self.rise().await? {
            0 => fails_mildly(format!("{what} was not counted")),
            1 => holds(format!("{what} was counted")),
            _ => obstacle(BUSY),
        }
    }
}
