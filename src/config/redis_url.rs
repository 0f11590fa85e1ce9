//! The query of a `redis_url`, in which other programs' clients take options that the redis crate ignores.

use super::Error;
use super::settings::Settings;
use super::values::Value;
use crate::base::Secret;

/// Turns `ssl=true` into the scheme for TLS, and warns of the options that have no effect.
pub(super) fn apply_query(
    name: &str,
    url: &mut Option<Secret>,
    settings: &mut Settings,
) -> Result<(), Error> {
    let parts = url.as_ref().and_then(|url| url.expose().trim().split_once('?'));
    let Some((base, query)) = parts else { return Ok(()) };
    let (scheme, rest) = base.split_at(base.find(['+', ':']).unwrap_or(0));
    // The crate reads a socket's options.
    if scheme == "unix" || rest.starts_with("+unix") {
        return Ok(());
    }
    let (mut scheme, mut kept) = (scheme.to_lowercase(), Vec::new());
    for pair in query.split('&').filter(|pair| !pair.is_empty()) {
        // What has no `=` may be the end of a password.
        let (option, value) = pair.split_once('=').unwrap_or_default();
        let cure = match option {
            "protocol" => None,
            "db" => {
                Some("the state is in the database that its path names, or else in 0; remove it")
            }
            _ if option.eq_ignore_ascii_case("ssl") => {
                let is_plain = matches!(&*scheme, "redis" | "valkey");
                match (bool::parse(value), is_plain) {
                    (Ok(true), true) => scheme.push('s'),
                    (Err(rule), true) => {
                        return Err(settings.error(name, format!("has an ssl that {rule}")));
                    }
                    (Ok(true), false) | (Ok(false), true) => {}
                    _ => settings
                        .warn(name, "uses TLS by its scheme, whatever ?ssl=… says; remove that"),
                }
                continue;
            }
            _ => Some("remove it; TLS is rediss://, and a user and a password go before the host"),
        };
        if let Some(cure) = cure {
            let is_a_word = option.chars().all(|it| it.is_ascii_alphabetic() || it == '_');
            let option = if is_a_word { option } else { "" };
            settings.warn(name, format!("has a query ?{option}=… that has no effect: {cure}"));
        }
        kept.push(pair);
    }
    let query = if kept.is_empty() { String::new() } else { format!("?{}", kept.join("&")) };
    *url = Some(format!("{scheme}{rest}{query}").as_str().into());
    Ok(())
}
