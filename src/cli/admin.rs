//! `admin`: one subcommand for each admin route.

use std::io::Write;

use http::Method;
use serde_json::{Value, json};

use super::args::{Action, AdminArgs};
use super::port::{AdminPort, refusal_to_error};
use super::prompt::{new_password, secret};
use super::{report, say, usage};
use crate::app::Error;
use crate::clients::Month;
use crate::config::{self, Sources};

pub async fn admin(sources: &Sources, args: AdminArgs) -> Result<(), Error> {
    let query = query(&args.action)?;
    let port = AdminPort::find(sources, args.url.as_deref()).await?;
    let token = port.token()?;
    if matches!(args.action, Action::ShowToken) {
        say(if args.json {
            format!("{:#}", json!({"token": token.expose()}))
        } else {
            token.expose().into()
        });
        return Ok(());
    }
    let refused = |refusal: Value| {
        if args.json {
            say(format_args!("{refusal:#}"));
        }
        refusal_to_error(&refusal)
    };
    let only_looks = matches!(args.action, Action::Status | Action::Usage { .. });
    let whose = port.identify(&token, only_looks).await?.map_err(refused)?;
    let (method, route, body, done) = request(&args.action)?;
    let reply = port.call(&token, method, &format!("{route}{query}"), body).await?;
    let reply = reply.map_err(|refusal| Error::Other(format!("{whose}: {}", refused(refusal))))?;
    if matches!(&args.action, Action::Usage { month: Some(month) } if reply["month"] != **month) {
        return Err(Error::Other(
            "the proxy is too old to show an earlier month; upgrade it".to_owned(),
        ));
    }
    if args.json {
        say(format_args!("{reply:#}"));
        let _ = writeln!(std::io::stderr(), "{whose}");
        return Ok(());
    }
    let text = match args.action {
        Action::Usage { .. } => serde_json::from_value(reply).map(|usage| usage::report(&usage)),
        _ => serde_json::from_value(reply).map(|status| report::status(&status)),
    };
    let text = text.map_err(|_| {
        Error::Other("the proxy is of another version; use --json, or its own binary".to_owned())
    })?;
    done.into_iter().chain([&*text, &*whose]).for_each(say);
    Ok(())
}

fn query(action: &Action) -> Result<String, config::Error> {
    let Action::Usage { month: Some(month) } = action else { return Ok(String::new()) };
    let month = month.parse::<Month>().map_err(|rule| config::Error(format!("--month {rule}")))?;
    Ok(format!("?month={month}"))
}

/// The method, route and body, and what to say once it has worked.
fn request(action: &Action) -> Result<(Method, &'static str, Value, Option<&'static str>), Error> {
    let post = |route, body, done| (Method::POST, route, body, Some(done));
    let changed = "The password is changed.";
    Ok(match action {
        Action::Status | Action::ShowToken => (Method::GET, "status", Value::Null, None),
        Action::Usage { .. } => (Method::GET, "usage", Value::Null, None),
        Action::ClearCache => (Method::DELETE, "cache", Value::Null, Some("The caches are empty.")),
        Action::Login { password: false } => post("login", Value::Null, "Logged in."),
        Action::Login { password: true } => {
            post("login", json!({"password": secret("password")?}), "Logged in.")
        }
        Action::TokenRefresh => post("token-refresh", Value::Null, "Refreshed."),
        Action::TokenRevoke { refresh_token: true, .. } => post(
            "token-revoke",
            json!({"refresh_token": secret("refresh token")?}),
            "That token is revoked.",
        ),
        Action::TokenRevoke { suspend, .. } => {
            post("token-revoke", json!({"suspend": suspend}), "The old token is revoked.")
        }
        Action::ChangePassword => post(
            "change-password",
            json!({"previous_password": secret("current password")?, "proposed_password": new_password()?}),
            changed,
        ),
        Action::ForgotPassword => post(
            "forgot-password",
            Value::Null,
            "A code is on its way by e-mail. Next, run `wme-proxy admin forgot-password-confirm`.",
        ),
        Action::ForgotPasswordConfirm => post(
            "forgot-password-confirm",
            json!({"confirmation_code": secret("code from the e-mail")?.trim(), "password": new_password()?}),
            changed,
        ),
        Action::NewPasswordRequired => {
            post("new-password-required", json!({"new_password": new_password()?}), changed)
        }
    })
}
