//! The auth host.

use std::collections::VecDeque;
use std::time::{Duration, SystemTime};

use axum::response::IntoResponse;
use base64::prelude::*;
use http::{Method, StatusCode};
use serde_json::{Value, json};

use super::Sandbox;
use super::deviation::Deviation;
use super::reply::{Answer, FORBIDDEN, INVALID, NOT_FOUND, Refusal, ok};
use super::world::{Seen, State, keep, random};

const DAY: Duration = Duration::from_secs(86_400);
const SESSION_LIFE: Duration = Duration::from_secs(180);
const LOCKOUT: Duration = Duration::from_secs(60);
const WRONG: Refusal = Refusal(401, "Incorrect username or password.");
const WEAK: Refusal = Refusal(401, "The password does not conform to the policy.");

/// What the account may use, and whether that is counted.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Plan {
    Free,
    /// The free plan plus realtime, so that one account shows everything. Upstream has no such plan.
    Trial,
    Paid,
}

impl Plan {
    pub fn is_counted(self) -> bool {
        self != Self::Paid
    }

    pub fn has_realtime(self) -> bool {
        self != Self::Free
    }
}

pub struct Account {
    pub password: String,
    pub challenge: bool,
    pub access: VecDeque<Access>,
    pub refresh: VecDeque<Refresh>,
    token_life: u32,
    /// Whether a token states half of that.
    understates: bool,
    sessions: VecDeque<(String, SystemTime)>,
    code_sent: bool,
    /// Wrong passwords in a row, and the time of the last.
    wrong: (u32, SystemTime),
}

pub struct Access {
    token: String,
    expires_at: SystemTime,
    /// `None` for a login's own token, which outlives a revoke.
    parent: Option<String>,
}

pub struct Refresh {
    pub token: String,
    pub uses: u32,
    expires_at: SystemTime,
}

pub fn answer(state: &mut State, request: &Seen) -> Answer {
    let form = || {
        let pairs = form_urlencoded::parse(&request.body);
        pairs.map(|(name, value)| (name, value.into_owned())).collect()
    };
    let body: Value = serde_json::from_slice(&request.body).unwrap_or_else(|_| form());
    let field = |name: &str, least, most| {
        body[name]
            .as_str()
            .filter(|text| (least..=most).contains(&text.chars().count()))
            .ok_or(INVALID)
    };
    let user = || if field("username", 1, 255)? == Sandbox::USERNAME { Ok(()) } else { Err(WRONG) };
    let route = request
        .path()
        .strip_prefix("/v1/")
        .filter(|_| request.method == Method::POST)
        .ok_or(NOT_FOUND)?;
    let now = state.now();
    state.account.understates = state.deviates(Deviation::ShortTokens);
    let account = &mut state.account;
    let done = || Ok(StatusCode::NO_CONTENT.into_response());
    let answer = match route {
        "login" => {
            let password = field("password", 1, 255)?;
            user().and_then(|()| account.check_password(password, now))?;
            if !account.challenge {
                ok(&account.log_in(now))
            } else {
                let session = random("sandbox-session-");
                keep(&mut account.sessions, (session.clone(), now + SESSION_LIFE));
                ok(&json!({"challenge_name": "NEW_PASSWORD_REQUIRED", "session": session}))
            }
        }
        "token-refresh" => {
            let token = user().and(field("refresh_token", 1, 8192))?;
            let refresh = account
                .refresh
                .iter_mut()
                .find(|refresh| refresh.token == token && now < refresh.expires_at);
            let refresh = refresh.ok_or(Refusal(401, "Invalid Refresh Token."))?;
            if refresh.uses >= 90 {
                return Err(Refusal(429, "Too Many Requests"));
            }
            refresh.uses += 1;
            ok(&account.grant(Some(token), now))
        }
        "token-revoke" => {
            let token = field("refresh_token", 1, 8192)?;
            if !token.starts_with("sandbox-refresh-") {
                return Err(Refusal(401, "Invalid Refresh Token."));
            }
            account.refresh.retain(|refresh| refresh.token != token);
            account.access.retain(|access| access.parent.as_deref() != Some(token));
            done()
        }
        "forgot-password" => {
            user()?;
            account.code_sent = true;
            done()
        }
        "forgot-password-confirm" => {
            let (code, password) =
                (field("confirmation_code", 1, 2048)?, field("password", 6, 255)?);
            if user().is_err() || !account.code_sent || code != Sandbox::CODE {
                return Err(Refusal(401, "Invalid verification code provided."));
            }
            account.set_password(password)?;
            account.code_sent = false;
            done()
        }
        "change-password" => {
            let (previous, proposed) =
                (field("previous_password", 1, 255)?, field("proposed_password", 6, 255)?);
            account.check_token(field("access_token", 1, 8192)?, now)?;
            account.check_password(previous, now)?;
            account.set_password(proposed).and_then(|()| done())
        }
        "new-password-required" => {
            let (session, password) = (field("session", 1, 8192)?, field("new_password", 6, 255)?);
            if user().is_err()
                || !account
                    .sessions
                    .iter()
                    .any(|(known, expires_at)| known == session && now < *expires_at)
            {
                return Err(Refusal(401, "Invalid session for the user, session is expired."));
            }
            account.set_password(password)?;
            ok(&account.log_in(now))
        }
        "get-user" => authorize(state, request).and_then(|()| get_user(state)),
        _ => Err(NOT_FOUND),
    }?;
    state.add(route, 1);
    Ok(answer)
}

pub fn authorize(state: &State, request: &Seen) -> Result<(), Refusal> {
    let token = request.header("authorization").and_then(|value| value.strip_prefix("Bearer "));
    state.account.check_token(token.unwrap_or_default(), state.now())?;
    if state.denied.iter().any(|prefix| request.path().starts_with(prefix)) {
        Err(FORBIDDEN)
    } else {
        Ok(())
    }
}

/// Every plan is shown the same limits.
fn get_user(state: &State) -> Answer {
    let group = if state.plan.is_counted() { "group_1" } else { "group_3" };
    let apis = json!([{"path": "/v2/*", "method": "GET"}]);
    let mut user = json!({"username": Sandbox::USERNAME, "groups": [group], "apis": apis});
    for (quota, limit) in &state.limits {
        user[format!("{quota}_requests_count")] = state.count(&format!("counted.{quota}")).into();
        user[format!("{quota}_limit")] = (*limit).into();
    }
    ok(&user)
}

impl Account {
    pub fn new(token_life: u32) -> Self {
        Self {
            password: Sandbox::PASSWORD.to_owned(),
            challenge: false,
            access: VecDeque::new(),
            refresh: VecDeque::new(),
            token_life,
            understates: false,
            sessions: VecDeque::new(),
            code_sent: false,
            wrong: (0, SystemTime::UNIX_EPOCH),
        }
    }

    fn check_password(&mut self, password: &str, now: SystemTime) -> Result<(), Refusal> {
        if self.wrong.0 >= 5 && now < self.wrong.1 + LOCKOUT {
            return Err(Refusal(401, "Password attempts exceeded."));
        }
        self.wrong =
            (if password == self.password { 0 } else { self.wrong.0.saturating_add(1) }, now);
        if password == self.password { Ok(()) } else { Err(WRONG) }
    }

    fn check_token(&self, token: &str, now: SystemTime) -> Result<(), Refusal> {
        let valid =
            self.access.iter().rev().any(|access| access.token == token && now < access.expires_at);
        if valid { Ok(()) } else { Err(Refusal(401, "Unauthorized")) }
    }

    /// The policy is stricter than the API's validation, as upstream's is.
    fn set_password(&mut self, password: &str) -> Result<(), Refusal> {
        if password.chars().count() < 8 {
            return Err(WEAK);
        }
        (self.password, self.challenge, self.wrong.0) = (password.to_owned(), false, 0);
        self.sessions.clear();
        Ok(())
    }

    fn log_in(&mut self, now: SystemTime) -> Value {
        let (token, mut tokens) = (random("sandbox-refresh-"), self.grant(None, now));
        tokens["refresh_token"] = token.as_str().into();
        keep(&mut self.refresh, Refresh { token, uses: 0, expires_at: now + DAY * 90 });
        tokens
    }

    fn grant(&mut self, parent: Option<&str>, now: SystemTime) -> Value {
        let expires_at = now + Duration::from_secs(self.token_life.into());
        let token = self.access_token(now);
        keep(
            &mut self.access,
            Access { token: token.clone(), expires_at, parent: parent.map(str::to_owned) },
        );
        json!({"id_token": random("sandbox-id-"), "access_token": token, "expires_in": self.token_life})
    }

    /// The token has three parts, as a real one does, and the second says how long it lasts.
    fn access_token(&self, now: SystemTime) -> String {
        let issued = now.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs();
        let life = if self.understates { self.token_life / 2 } else { self.token_life };
        let claims = json!({"iat": issued, "exp": issued + u64::from(life)}).to_string();
        format!("{}.{}.unsigned", random("sandbox-access-"), BASE64_URL_SAFE_NO_PAD.encode(claims))
    }
}
