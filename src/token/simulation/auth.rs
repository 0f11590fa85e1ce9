//! An auth host that takes time, fails, and loses answers.

use std::sync::Mutex;
use std::time::Duration;

use async_trait::async_trait;
use http::StatusCode;
use tokio::time::sleep;

use crate::base::clock::secs;
use crate::base::{Secret, lock};
use crate::wme::{Auth, AuthError, Grant, Login};

/// Short, so that every run has many renewals.
const TOKEN_LIFE: Duration = secs(40);

pub struct Host(pub Mutex<Account>);

pub struct Account {
    pub password: Secret,
    pub refresh_tokens: Vec<Secret>,
    pub is_reliable: bool,
}

impl Host {
    async fn call<T>(&self, act: impl FnOnce(&mut Account) -> Option<T>) -> Result<T, AuthError> {
        let luck = if lock(&self.0).is_reliable { u8::MAX } else { fastrand::u8(..12) };
        let refusal =
            AuthError::Answered { status: StatusCode::UNAUTHORIZED, message: "no".into() };
        sleep(Duration::from_millis(fastrand::u64(..1000))).await;
        let answer = match luck {
            0 => Err(AuthError::Unreachable("it is down".to_owned())),
            1 => Err(AuthError::Lost("it did nothing".to_owned())),
            // An outage of the identity service.
            2 => Err(refusal),
            3 | 4 => {
                act(&mut lock(&self.0));
                Err(AuthError::Lost("it may have acted".to_owned()))
            }
            _ => act(&mut lock(&self.0)).ok_or(refusal),
        };
        sleep(Duration::from_millis(fastrand::u64(..1000))).await;
        answer
    }
}

#[async_trait]
impl Auth for Host {
    async fn login(&self, password: &Secret) -> Result<Login, AuthError> {
        let login = |account: &mut Account| {
            let refresh = (account.password == *password).then(|| secret("refresh"))?;
            account.refresh_tokens.push(refresh.clone());
            Some(Login::Granted { grant: grant(), refresh })
        };
        self.call(login).await
    }

    async fn refresh(&self, token: &Secret) -> Result<Grant, AuthError> {
        self.call(|account| account.refresh_tokens.contains(token).then(grant)).await
    }

    async fn revoke(&self, token: &Secret) -> Result<(), AuthError> {
        let revoke = |account: &mut Account| {
            account.refresh_tokens.retain(|other| other != token);
            Some(())
        };
        self.call(revoke).await
    }

    async fn forgot_password(&self) -> Result<(), AuthError> {
        self.call(|_| Some(())).await
    }

    async fn confirm_password(&self, code: &Secret, password: &Secret) -> Result<(), AuthError> {
        let is_right = code.expose() == "right";
        self.call(|account| is_right.then(|| account.password = password.clone())).await
    }

    async fn change_password(
        &self,
        _: &Secret,
        old: &Secret,
        new: &Secret,
    ) -> Result<(), AuthError> {
        self.call(|account| (account.password == *old).then(|| account.password = new.clone()))
            .await
    }

    async fn answer_challenge(&self, _: &Secret, _: &Secret) -> Result<Login, AuthError> {
        panic!("no challenge was made");
    }
}

pub fn secret(kind: &str) -> Secret {
    format!("{kind}-{}", fastrand::u32(..)).as_str().into()
}

fn grant() -> Grant {
    Grant { access: secret("access"), life: TOKEN_LIFE }
}
