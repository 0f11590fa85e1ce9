//! `admin`: one subcommand for each admin route.

use std::io::Write;

use http::{HeaderMap, Method};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::{Value, from_value, json};

use super::args::{Action, AdminArgs, ClientAction};
use super::port::{AdminPort, refusal_to_error};
use super::prompt::{new_password, secret};
use super::{client, report, say, usage};
use crate::admin::ClientList;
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
    let only_looks = matches!(
        args.action,
        Action::Status
            | Action::Usage { .. }
            | Action::Activity
            | Action::Cache
            | Action::Client(ClientAction::List)
    );
    let whose = port.identify(&token, only_looks).await?.map_err(refused)?;
    let call = async |method, route: &str, headers, body| {
        let reply = port.call(&token, method, route, headers, body).await?;
        reply.map_err(|refusal| Error::Other(format!("{whose}: {}", refused(refusal))))
    };
    let (method, route, mut body, done) = request(&args.action)?;
    let mut headers = HeaderMap::new();
    if let Action::Client(ClientAction::Set { name, settings }) = &args.action {
        let list = call(Method::GET, "clients", HeaderMap::new(), Value::Null).await?;
        (headers, body) = client::changed(list, name, settings)?;
    }
    // An earlier release would ignore the path, and empty the caches.
    if matches!(args.action, Action::ClearCache { path: Some(_) })
        && port.call(&token, Method::GET, "activity", HeaderMap::new(), Value::Null).await?.is_err()
    {
        return Err(Error::Other("the proxy is too old to evict one path; upgrade it".to_owned()));
    }
    let reply = call(method, &format!("{route}{query}"), headers, body).await?;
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
        Action::Client(ClientAction::AddKey { .. }) => return client::hand_out(&reply, &whose),
        Action::Client(ClientAction::List | ClientAction::Remove { .. }) => {
            from_value(reply).map(client::list)
        }
        Action::Client(_) => from_value(reply)
            .map(|one| client::list(ClientList { incomplete: None, clients: vec![one] })),
        Action::Usage { .. } => from_value(reply).map(|usage| usage::report(&usage)),
        Action::Activity => from_value(reply).map(|activity| report::activity(&activity)),
        Action::Cache => from_value(reply).map(|cache| report::cache(&cache)),
        _ => from_value(reply).map(|status| report::status(&status)),
    };
    let text = text.map_err(|_| {
        Error::Other("the proxy is of another version; use --json, or its own binary".to_owned())
    })?;
    done.into_iter().chain([&*text, &*whose]).for_each(say);
    Ok(())
}

fn query(action: &Action) -> Result<String, config::Error> {
    Ok(match action {
        Action::Usage { month: Some(month) } => {
            let month =
                month.parse::<Month>().map_err(|rule| config::Error(format!("--month {rule}")))?;
            format!("?month={month}")
        }
        Action::ClearCache { path: Some(path) } => format!("?path={}", encoded(path)),
        _ => String::new(),
    })
}

fn encoded(text: &str) -> String {
    const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_');
    utf8_percent_encode(text, RESERVED).to_string()
}

/// The method, route and body, and what to say once it has worked.
fn request(action: &Action) -> Result<(Method, String, Value, Option<&'static str>), Error> {
    let get = |route: &str| (Method::GET, route.to_owned(), Value::Null, None);
    let post = |route: &str, body, done| (Method::POST, route.to_owned(), body, Some(done));
    let delete = |route: &str, done| (Method::DELETE, route.to_owned(), Value::Null, Some(done));
    let of = |name: &str, rest: &str| format!("clients/{}{rest}", encoded(name));
    let optional = |name: &str, text: &Option<String>| {
        text.as_ref().map_or(Value::Null, |it| json!({name: it}))
    };
    let changed = "The password is changed.";
    Ok(match action {
        Action::Status | Action::ShowToken => get("status"),
        Action::Usage { .. } => get("usage"),
        Action::Activity => get("activity"),
        Action::Cache => get("cache"),
        Action::ClearCache { path: None } => delete("cache", "The caches are empty."),
        Action::ClearCache { path: Some(_) } => delete(
            "cache",
            "Whatever was cached of exactly that path is evicted; there are no wildcards.",
        ),
        Action::Client(action) => match action {
            ClientAction::List => get("clients"),
            ClientAction::Set { name, .. } => {
                (Method::PUT, of(name, ""), Value::Null, Some("The client is stored."))
            }
            ClientAction::Remove { name } => {
                delete(&of(name, ""), "The client is removed. These are left:")
            }
            ClientAction::AddKey { name, expires_in } => {
                post(&of(name, "/keys"), optional("expires_in", expires_in), "")
            }
            ClientAction::RemoveKey { name, id } => {
                delete(&of(name, &format!("/keys/{}", encoded(id))), "The key is removed.")
            }
            ClientAction::Pause { name, reason } => {
                post(&of(name, "/pause"), optional("reason", reason), "The client is paused.")
            }
            ClientAction::Resume { name } => {
                post(&of(name, "/resume"), Value::Null, "The client may go on.")
            }
        },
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
