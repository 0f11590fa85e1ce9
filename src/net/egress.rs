//! `HTTPS_PROXY`: the forward proxy that outgoing connections pass through.

use std::collections::BTreeMap;
use std::ffi::OsStr;

use base64::prelude::*;
use http::HeaderValue;
use percent_encoding::{percent_decode_str, percent_encode_byte};

use super::SendError;
use super::no_proxy::NoProxy;
use crate::base::Origin;

/// Of each list, the first that is not empty counts.
pub const PROXY_VARIABLES: [&str; 4] = ["HTTPS_PROXY", "https_proxy", "ALL_PROXY", "all_proxy"];
pub const EXEMPTION_VARIABLES: [&str; 2] = ["NO_PROXY", "no_proxy"];

/// Which way connections leave. The default is directly.
#[derive(Clone, Default)]
pub struct Egress {
    proxy: Option<Result<ForwardProxy, Unusable>>,
    exemptions: NoProxy,
    exemption_variable: &'static str,
}

/// A proxy that tunnels by `CONNECT`. It has no `Debug`, as it holds a password.
#[derive(Clone)]
pub struct ForwardProxy {
    pub variable: &'static str,
    pub origin: Origin,
    pub authorization: Option<HeaderValue>,
}

/// A variable that names no proxy that can be used. Its value is left out: it may hold a password.
#[derive(Clone, Copy, Debug, thiserror::Error)]
#[error("{variable} {rule}")]
pub struct Unusable {
    variable: &'static str,
    rule: &'static str,
}

impl Egress {
    pub fn read(env: &BTreeMap<String, String>) -> Self {
        let proxy = first_set(env, &PROXY_VARIABLES).map(|(variable, text)| {
            ForwardProxy::parse(variable, text).map_err(|rule| Unusable { variable, rule })
        });
        let (exemption_variable, list) = first_set(env, &EXEMPTION_VARIABLES).unwrap_or_default();
        Self { proxy, exemptions: NoProxy::parse(list), exemption_variable }
    }

    pub(super) fn proxy(&self) -> Option<&ForwardProxy> {
        self.proxy.as_ref()?.as_ref().ok()
    }

    /// Plain HTTP never goes through a proxy, which could read the token.
    pub fn proxy_for(&self, origin: &Origin) -> Result<Option<&ForwardProxy>, Unusable> {
        match &self.proxy {
            Some(proxy) if origin.https && !self.exemptions.covers(origin) => {
                proxy.as_ref().map(Some).map_err(|unusable| *unusable)
            }
            _ => Ok(None),
        }
    }

    /// Sentences that say how these origins are reached.
    pub fn describe(&self, origins: &[&Origin]) -> Vec<String> {
        let mut lines = vec![match &self.proxy {
            None => return vec!["Outgoing connections are direct: HTTPS_PROXY is not set.".into()],
            Some(Ok(proxy)) => proxy.describe(),
            Some(Err(unusable)) => format!("Warning: {unusable}."),
        }];
        let list = self.exemption_variable;
        for origin in origins {
            if !origin.https {
                lines.push(format!("{origin} is reached directly, as it is not https."));
            } else if self.exemptions.covers(origin) {
                lines.push(format!("{origin} is reached directly (from {list})."));
            }
        }
        lines.dedup();
        lines.extend(self.exemptions.ignored.iter().map(|entry| {
            format!(
                "Warning: {entry:?} in {list} is ignored; \
                 write host, *.domain, host:port, an IP address or a range like 10.0.0.0/8."
            )
        }));
        lines
    }
}

impl ForwardProxy {
    /// A password needs no encoding but for `%`, since the last `@` ends it.
    fn parse(variable: &'static str, text: &str) -> Result<Self, &'static str> {
        let is_scheme = |word: &str| word.bytes().all(|byte| byte.is_ascii_alphanumeric());
        let split = text.split_once("://").filter(|(scheme, _)| is_scheme(scheme));
        let (scheme, rest) = split.unwrap_or(("http", text));
        let scheme = scheme.to_lowercase();
        if scheme != "http" && scheme != "https" {
            return Err("must name an http:// or https:// proxy, as SOCKS is not supported; \
                 change it, unset it, or list the hosts in NO_PROXY");
        }
        let (credentials, address) = rest.rsplit_once('@').unwrap_or(("", rest));
        let address = address.split(['/', '?', '#']).next().unwrap_or_default();
        let origin = Origin::parse(&format!("{scheme}://{address}"))
            .map_err(|_| "must look like http://HOST:PORT or http://USER:PASSWORD@HOST:PORT")?;
        Ok(Self { variable, origin, authorization: basic(credentials) })
    }

    /// The error for a `CONNECT` that the proxy answered with this status.
    pub(super) fn refusal(&self, code: u16, origin: &Origin) -> SendError {
        let (variable, target) = (self.variable, origin.host_and_port());
        let cure = match code {
            401 | 407 => {
                format!("check the user and the password in {variable}, which go as Basic")
            }
            408 | 429 | 500.. => {
                return SendError::Connect(format!("it answered {code} for {target}"));
            }
            _ => format!("have it allow {target}, or list that in NO_PROXY"),
        };
        SendError::Misconfigured(format!("the proxy in {variable} answered {code}; {cure}"))
    }

    /// Adds to a failure to connect that it happened by way of this proxy.
    pub(super) fn on_the_way(&self, error: SendError) -> SendError {
        match error {
            SendError::Connect(cause) => {
                SendError::Connect(format!("by way of the proxy in {}: {cause}", self.variable))
            }
            SendError::ConnectTimeout => SendError::ProxyTimeout(self.variable),
            error => error,
        }
    }

    fn describe(&self) -> String {
        let scheme = if self.origin.https { "https" } else { "http" };
        let address = self.origin.host_and_port();
        let variable = self.variable;
        let password = if self.authorization.is_some() { ", with a password" } else { "" };
        format!(
            "Outgoing https connections go through {scheme}://{address} \
             (from {variable}{password})."
        )
    }
}

/// A variable's value, with any bytes that are not UTF-8 percent-encoded, as a password may have them.
pub fn as_text(value: &OsStr) -> String {
    let mut text = String::new();
    for chunk in value.as_encoded_bytes().utf8_chunks() {
        text.push_str(chunk.valid());
        text.extend(chunk.invalid().iter().copied().map(percent_encode_byte));
    }
    text
}

fn basic(credentials: &str) -> Option<HeaderValue> {
    if credentials.is_empty() {
        return None;
    }
    let mut pair: Vec<u8> = percent_decode_str(credentials).collect();
    if !credentials.contains(':') {
        pair.push(b':');
    }
    let mut value =
        HeaderValue::try_from(format!("Basic {}", BASE64_STANDARD.encode(pair))).ok()?;
    value.set_sensitive(true);
    Some(value)
}

fn first_set<'a>(
    env: &'a BTreeMap<String, String>,
    variables: &[&'static str],
) -> Option<(&'static str, &'a str)> {
    variables
        .iter()
        .filter_map(|variable| Some((*variable, unquoted(env.get(*variable)?))))
        .find(|(_, text)| !text.is_empty())
}

/// Docker's and systemd's files of variables often leave quotes and spaces in a value.
fn unquoted(text: &str) -> &str {
    let text = text.trim();
    let within = |quote| text.strip_prefix(quote)?.strip_suffix(quote);
    within('"').or_else(|| within('\'')).unwrap_or(text).trim()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn proxy_for(url: &str, variables: &[(&str, &str)]) -> Option<String> {
        let env = variables.iter().map(|(name, value)| (name.to_string(), value.to_string()));
        let egress = Egress::read(&env.collect());
        let proxy = egress.proxy_for(&Origin::parse(url).unwrap()).unwrap()?;
        Some(format!("{}:{}", proxy.origin.host(), proxy.origin.port()))
    }

    #[test]
    fn the_first_variable_with_a_value_counts_and_only_for_https() {
        let all = [("HTTPS_PROXY", "\"\""), ("https_proxy", "[::1]:2"), ("ALL_PROXY", "b")];
        assert_eq!(proxy_for("https://a", &all).unwrap(), "::1:2");
        assert_eq!(proxy_for("https://a", &all[2..]).unwrap(), "b:80");
        assert_eq!(proxy_for("http://a", &all), None);
        assert_eq!(proxy_for("https://a", &[("HTTP_PROXY", "b")]), None);
    }
}
