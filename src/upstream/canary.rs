//! Tells a token that has died from a path that refuses every token.
//!
//! Both answer 401. While renewals are held back, a request that every account may make, and that
//! costs no quota, shows which it is.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use http::uri::PathAndQuery;
use http::{Method, StatusCode};
use tokio::time::{Instant, timeout};

use crate::base::clock::{Clock, Time, secs};
use crate::base::{Backoff, SingleFlight, lock};
use crate::net::{Pool, UpstreamRequest};
use crate::token::{Token, Tokens};

const PATH: &str = "/v2/codes";
/// For when the first is the one that was refused.
const OTHER_PATH: &str = "/v2/namespaces";
const TIMEOUT: Duration = secs(5);
/// How long a verdict stands, unless another path is refused.
const LIFE: Duration = secs(10);
/// Between the tests that no request asks for.
const RETEST: Backoff = Backoff::doubling(secs(1), secs(60));

/// Tests the token with the API.
pub struct Canary {
    api: Arc<Pool>,
    tokens: Arc<Tokens>,
    clock: Clock,
    flight: SingleFlight,
    last: Mutex<Option<Test>>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum TokenVerdict {
    Accepted,
    Refused,
    /// The API host failed or is too busy to say.
    Unknown,
}

/// A verdict, and whether the API had to be asked for it.
pub struct Judgement {
    pub verdict: TokenVerdict,
    pub took_a_request: bool,
}

struct Test {
    token: u32,
    /// The path whose 401 led to it.
    cause: String,
    began: Instant,
    stands_until: Time,
    verdict: TokenVerdict,
}

/// Held by a request that got 401. If the request ends before its 401 is explained, as when its caller
/// leaves, the token is tested at once.
pub struct Unverified401<'a>(pub &'a Arc<Canary>);

impl Unverified401<'_> {
    /// The 401 is explained, so this skips the test that dropping it would start.
    pub fn resolve(self) {
        std::mem::forget(self);
    }
}

impl Drop for Unverified401<'_> {
    fn drop(&mut self) {
        if let Some(token) = self.0.unverified_token() {
            self.0.reassess(&token);
        }
    }
}

impl Canary {
    pub fn new(api: Arc<Pool>, tokens: Arc<Tokens>, clock: Clock) -> Arc<Self> {
        Arc::new(Self {
            api,
            tokens,
            clock,
            flight: SingleFlight::default(),
            last: Mutex::default(),
        })
    }

    /// Whether the API refuses the token everywhere, and not only at `refused`.
    pub async fn judge(self: &Arc<Self>, token: &Arc<Token>, refused: &str) -> Judgement {
        let arrived = Instant::now();
        let applies = |test: &&Test| {
            let says_enough = test.verdict != TokenVerdict::Accepted || test.cause == refused;
            test.token == token.id && (test.began > arrived || (self.stands(test) && says_enough))
        };
        loop {
            self.flight.finished().await;
            let own_test = match lock(&self.last).as_ref().filter(applies) {
                Some(test) => return Judgement { verdict: test.verdict, took_a_request: false },
                None => self.flight.start(self.clone().test(token.clone(), refused.to_owned())),
            };
            if let Some(test) = own_test {
                let verdict = test.await.unwrap_or(TokenVerdict::Unknown);
                return Judgement { verdict, took_a_request: true };
            }
        }
    }

    /// Goes on testing while a 401 is unverified, as a test may get no answer.
    pub async fn run(self: Arc<Self>) {
        let mut retests = 0;
        let mut was_unverified = false;
        loop {
            tokio::time::sleep(RETEST.next(&mut retests)).await;
            let unverified = self.unverified_token();
            match &unverified {
                Some(token) if was_unverified => self.reassess(token),
                _ => retests = 0,
            }
            was_unverified = unverified.is_some();
        }
    }

    /// Finds out in the background whether an outage of 401s is over.
    pub fn reassess(self: &Arc<Self>, token: &Arc<Token>) {
        if lock(&self.last).as_ref().is_none_or(|test| !self.stands(test)) {
            self.flight.start(self.clone().test(token.clone(), String::new()));
        }
    }

    fn unverified_token(&self) -> Option<Arc<Token>> {
        self.tokens.current().filter(|_| self.tokens.has_unverified_401())
    }

    fn stands(&self, test: &Test) -> bool {
        self.clock.steady() < test.stands_until
    }

    async fn test(self: Arc<Self>, token: Arc<Token>, cause: String) -> TokenVerdict {
        let began = Instant::now();
        let path = if cause.starts_with(PATH) { OTHER_PATH } else { PATH };
        let request = UpstreamRequest::new(Method::GET, PathAndQuery::from_static(path));
        let answer = timeout(TIMEOUT, self.api.send(&request, Some(&token.header))).await;
        let verdict = match answer.ok().and_then(Result::ok).map(|response| response.status()) {
            Some(StatusCode::UNAUTHORIZED) => TokenVerdict::Refused,
            Some(StatusCode::OK | StatusCode::FORBIDDEN) => TokenVerdict::Accepted,
            _ => TokenVerdict::Unknown,
        };
        if verdict == TokenVerdict::Accepted {
            self.tokens.accepted(&token).await;
        }
        let stands_until =
            self.clock.steady() + if verdict == TokenVerdict::Unknown { secs(1) } else { LIFE };
        *lock(&self.last) = Some(Test { token: token.id, cause, began, stands_until, verdict });
        verdict
    }
}
