//! What upstream reads of a lookup, however the caller has spelled it.
//!
//! Each function gives the plainest spelling that upstream answers in the same way. Whatever the recorded
//! exchanges leave in doubt, such as an unknown or repeated parameter, has no plainer one.

use std::borrow::Cow;

use http::{HeaderMap, Method, header};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::escaping::{is_well_escaped, is_well_formed};
use crate::net::UpstreamRequest;

const JSON: &str = "application/json";
const FORM: &str = "application/x-www-form-urlencoded";
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Parameters<'a> {
    #[serde(alias = "Fields")]
    fields: Vec<String>,
    #[serde(alias = "Filters", borrow)]
    filters: Vec<&'a RawValue>,
    /// Zero means upstream's default.
    #[serde(alias = "Limit")]
    limit: u8,
}

#[derive(Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
struct Filter {
    #[serde(alias = "Field")]
    field: String,
    #[serde(alias = "Value")]
    value: Scalar,
}

#[derive(Deserialize, Serialize)]
#[serde(untagged)]
enum Scalar {
    Text(String),
    Whole(i64),
    Flag(bool),
}

/// Upstream decodes the path, and takes a title's spaces for underscores. An escaped slash stays
/// escaped, since a load balancer may treat it otherwise than a plain one.
pub fn plain_path(path: &str) -> Cow<'_, str> {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"/-._~".contains(&byte);
    if path.bytes().all(is_plain) || !is_well_escaped(path.as_bytes()) {
        return path.into();
    }
    let segments = path.split('/').map(|segment| {
        percent_encode(&Cow::from(percent_decode_str(segment)), ESCAPED).to_string()
    });
    let path = Vec::from_iter(segments).join("/");
    let is_titled =
        path.starts_with("/v2/articles/") || path.starts_with("/v2/structured-contents/");
    if is_titled { path.replace("%20", "_").into() } else { path.into() }
}

/// The query of a GET that asks what this request asks. Fields and filters keep their order, which can matter.
pub fn plain_query(request: &UpstreamRequest) -> Option<String> {
    let query = request.target.query().unwrap_or_default();
    let body = || str::from_utf8(&request.body).ok();
    match (&request.method, media_type(&request.headers)?) {
        // Not any type, as upstream may read a multipart body even of a GET.
        (&Method::GET, "" | JSON | FORM) => from_form(query),
        (&Method::POST, JSON) if request.body.is_empty() => Some(String::new()),
        (&Method::POST, JSON) => object::<Parameters>(body()?)?.query(),
        (&Method::POST, FORM) if request.body.is_empty() => from_form(query),
        (&Method::POST, FORM) if query.is_empty() => from_form(body()?),
        _ => None,
    }
}

/// Whether `Accept` gets the JSON that upstream also sends without one.
pub fn accepts_the_default(headers: &HeaderMap) -> bool {
    only_value(headers, header::ACCEPT).is_some_and(|accept| {
        matches!(accept.split(',').next(), Some(JSON | "*/*")) && !accept.contains("ndjson")
    })
}

fn from_form(form: &str) -> Option<String> {
    if !is_well_formed(form.as_bytes()) {
        return None;
    }
    let pairs = Vec::from_iter(form_urlencoded::parse(form.as_bytes()));
    let (mut parameters, mut limit) = (Parameters::default(), None);
    for (name, value) in &pairs {
        match &**name {
            "fields" => parameters.fields.push(value.to_string()),
            "filters" => parameters.filters.push(serde_json::from_str(value).ok()?),
            "limit" if limit.is_none() => {
                limit = Some(value.parse().ok().filter(|limit: &u8| limit.to_string() == *value)?);
            }
            _ => return None,
        }
    }
    Parameters { limit: limit.unwrap_or(0), ..parameters }.query()
}

impl Parameters<'_> {
    fn query(&self) -> Option<String> {
        let mut query = form_urlencoded::Serializer::new(String::new());
        for field in &self.fields {
            // A comma may separate fields in a query, though not in JSON.
            if field.is_empty() || field.contains(',') {
                return None;
            }
            query.append_pair("fields", field);
        }
        for filter in &self.filters {
            let filter: Filter = object(filter.get())?;
            query.append_pair("filters", &serde_json::to_string(&filter).ok()?);
        }
        if self.limit > 0 {
            query.append_pair("limit", &self.limit.to_string());
        }
        Some(query.finish())
    }
}

/// serde would also take an array for a struct, which upstream refuses.
fn object<'a, T: Deserialize<'a>>(json: &'a str) -> Option<T> {
    json.trim_start().starts_with('{').then(|| serde_json::from_str(json).ok())?
}

/// Empty if the request names none.
fn media_type(headers: &HeaderMap) -> Option<&str> {
    if !headers.contains_key(header::CONTENT_TYPE) {
        return Some("");
    }
    let value = only_value(headers, header::CONTENT_TYPE)?;
    let Some((name, rest)) = value.split_once(';') else { return Some(value) };
    rest.trim().eq_ignore_ascii_case("charset=utf-8").then_some(name)
}

fn only_value(headers: &HeaderMap, name: header::HeaderName) -> Option<&str> {
    let mut values = headers.get_all(name).into_iter();
    values.next().filter(|_| values.next().is_none())?.to_str().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn paths_that_upstream_may_tell_apart_stay_apart() {
        for (path, plain) in [
            ("/v2/%61rticles/C++%20(%c3%a9)", "/v2/articles/C%2B%2B_%28%C3%A9%29"),
            ("/v2/articles/AC%2fDC/x", "/v2/articles/AC%2FDC/x"),
            ("/v2/articles/100%", "/v2/articles/100%"),
            ("/v2/articles/a%2520b", "/v2/articles/a%2520b"),
            ("/v2/projects/a%20b", "/v2/projects/a%20b"),
        ] {
            assert_eq!(plain_path(path), plain);
        }
    }

    #[test]
    fn what_the_recordings_leave_in_doubt_has_no_plain_query() {
        let post = |content_type: &str, query: &str, body: &'static str| {
            let mut request =
                UpstreamRequest::new(Method::POST, format!("/?{query}").parse().unwrap());
            request.headers.insert(header::CONTENT_TYPE, content_type.parse().unwrap());
            plain_query(&UpstreamRequest { body: body.into(), ..request })
        };
        assert_eq!(
            post("application/json; charset=UTF-8", "x", r#"{"Limit":2}"#).unwrap(),
            "limit=2"
        );
        for body in [r#"{"filters":[["a",1]]}"#, r#"{"limit":1,"Limit":2}"#, r#"{"since":1}"#, "[]"]
        {
            assert_eq!(post(JSON, "", body), None, "{body}");
        }
        for query in ["fields=a,b", "fields=%ff", "fields=%zz", "fields=a;b", "limit=1&limit=1"] {
            assert_eq!(post(FORM, query, ""), None, "{query}");
        }
        assert_eq!(post(FORM, "fields=a", "fields=b"), None);
        assert_eq!(post("text/plain", "", ""), None);
        let mut get = UpstreamRequest::new(Method::GET, "/".parse().unwrap());
        get.headers
            .insert(header::CONTENT_TYPE, "multipart/form-data; boundary=a".parse().unwrap());
        assert_eq!(plain_query(&get), None);
    }
}
