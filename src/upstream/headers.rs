//! Which headers cross the proxy.

use std::borrow::Cow;
use std::time::SystemTime;

use http::Version;
use http::header::{self, HeaderMap, HeaderName, HeaderValue};

use crate::config::HeaderNames;

pub const REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");
pub const CACHE_STATUS: HeaderName = HeaderName::from_static("cache-status");

/// The headers that ask for less than a plain, whole reply.
pub const CONDITIONS: [HeaderName; 5] = [
    header::RANGE,
    header::IF_MATCH,
    header::IF_NONE_MATCH,
    header::IF_MODIFIED_SINCE,
    header::IF_UNMODIFIED_SINCE,
];

/// What ingresses, meshes and sign-on gateways add about the company's network and its people.
const INSIDE_NAMES: [&str; 18] = [
    "cdn-loop",
    "fastly-client-ip",
    "forwarded",
    "remote-email",
    "remote-groups",
    "remote-name",
    "remote-user",
    "true-client-ip",
    "x-access-token",
    "x-client-ip",
    "x-cluster-client-ip",
    "x-forwarded",
    "x-id-token",
    "x-jwt-assertion",
    "x-jwt-payload",
    "x-real-ip",
    "x-scheme",
    "x-userinfo",
];
const INSIDE_PREFIXES: [&str; 22] = [
    "cf-",
    "l5d-",
    "oidc-",
    "ssl-client-",
    "tailscale-",
    "teleport-",
    "x-amzn-",
    "x-arr-",
    "x-auth-",
    "x-authentik-",
    "x-azure-",
    "x-consumer-",
    "x-envoy-",
    "x-forwarded-",
    "x-goog-",
    "x-ms-",
    "x-original-",
    "x-pomerium-",
    "x-remote-",
    "x-ssl-",
    "x-vouch-",
    "x-webauth-",
];

/// The caller's own id if it is plain, so that one id can follow a request through several systems.
pub fn request_id(headers: &HeaderMap) -> HeaderValue {
    let plain = |id: &&HeaderValue| {
        (1..=64).contains(&id.len())
            && id
                .as_bytes()
                .iter()
                .all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(byte))
    };
    let made = || {
        let mut digits = [0; 16];
        hex::encode_to_slice(fastrand::u64(..).to_ne_bytes(), &mut digits).ok()?;
        HeaderValue::from_bytes(&digits).ok()
    };
    headers
        .get(REQUEST_ID)
        .filter(plain)
        .cloned()
        .or_else(made)
        .unwrap_or(HeaderValue::from_static("-"))
}

/// The id that the first layer gave the request.
pub fn id_of(headers: &HeaderMap) -> HeaderValue {
    headers.get(REQUEST_ID).cloned().unwrap_or(HeaderValue::from_static("-"))
}

pub fn for_upstream(mut headers: HeaderMap, version: Version, dropped: &HeaderNames) -> HeaderMap {
    // The body is already read, and goes out with a length of our own.
    strip(&mut headers, |name| {
        matches!(name, "host" | "authorization" | "cookie" | "content-length" | "expect")
            || stays_inside(&with_hyphens(name))
    });
    let via = match version {
        Version::HTTP_2 => const { HeaderValue::from_static("2 wme-proxy") },
        Version::HTTP_10 => const { HeaderValue::from_static("1.0 wme-proxy") },
        _ => const { HeaderValue::from_static("1.1 wme-proxy") },
    };
    headers.append(header::VIA, via);
    // Last, so that it can also name the two that the proxy adds.
    if !dropped.is_empty() {
        strip(&mut headers, |name| dropped.contains(&with_hyphens(name)));
    }
    headers
}

fn stays_inside(name: &str) -> bool {
    INSIDE_NAMES.contains(&name) || INSIDE_PREFIXES.iter().any(|start| name.starts_with(start))
}

/// Some gateways write underscores.
fn with_hyphens(name: &str) -> Cow<'_, str> {
    if name.contains('_') { name.replace('_', "-").into() } else { name.into() }
}

pub fn from_upstream(headers: &mut HeaderMap) {
    let chunked = headers.contains_key(header::TRANSFER_ENCODING);
    // The first three speak of upstream's host, and would be taken as ours.
    strip(headers, |name| {
        matches!(name, "set-cookie" | "alt-svc" | "strict-transport-security")
            || (chunked && name == "content-length")
    });
    headers.append(header::VIA, const { HeaderValue::from_static("1.1 wme-proxy") });
}

pub fn is_compressed(reply: &HeaderMap) -> bool {
    reply.get(header::CONTENT_ENCODING).is_some_and(|encoding| encoding != "identity")
}

pub fn text(headers: &HeaderMap, name: HeaderName) -> Option<&str> {
    headers.get(name)?.to_str().ok()
}

/// The API writes `UTC` where HTTP has `GMT`.
pub fn date(headers: &HeaderMap, name: HeaderName) -> Option<SystemTime> {
    httpdate::parse_http_date(&text(headers, name)?.replace("UTC", "GMT")).ok()
}

/// Removes the hop-by-hop headers, those that `Connection` names, and those that `also` picks.
fn strip(headers: &mut HeaderMap, also: impl Fn(&str) -> bool) {
    let mut unwanted = Vec::new();
    for (name, value) in &*headers {
        match name.as_str() {
            "connection" => {
                let words = value.as_bytes().split(|byte| *byte == b',').map(<[u8]>::trim_ascii);
                let named = words.filter(|word| !word.eq_ignore_ascii_case(b"keep-alive"));
                let named = named.filter_map(|word| HeaderName::from_bytes(word).ok());
                unwanted.extend(named.filter(|name| name != REQUEST_ID));
            }
            "keep-alive" | "te" | "trailer" | "transfer-encoding" | "upgrade"
            | "http2-settings" => {}
            "proxy-connection" | "proxy-authorization" | "proxy-authenticate" => {}
            name if also(name) => {}
            _ => continue,
        }
        unwanted.push(name.clone());
    }
    for name in unwanted {
        headers.remove(name);
    }
}
