//! The corners of binding. The integration tests compare the usual ways with the sandbox.

use http::HeaderMap;

use super::*;
use crate::wme::realtime::Added;

const JSON: &str = "application/json";
const FORM: &str = "application/x-www-form-urlencoded";
const NOW: Time = Time(1_800_000_000_000);

/// A POST as we would send it again: its target, its type and its body.
fn rewritten(target: &str, content_type: &str, body: &str) -> Result<String, Unreadable> {
    let headers = HeaderMap::from_iter([(header::CONTENT_TYPE, content_type.parse().unwrap())]);
    let target = target.parse().unwrap();
    let request =
        UpstreamRequest { method: Method::POST, target, headers, body: body.to_owned().into() };
    let Binding { selection, start, .. } = bind(&request, NOW)?;
    let again = selection.request(&start, Added::Nothing, request.headers);
    assert_eq!(bind(&again, NOW).unwrap().start, start);
    let content_type = again.headers.get(header::CONTENT_TYPE).map(|value| value.to_str().unwrap());
    let body = str::from_utf8(&again.body).unwrap();
    Ok(format!("{} {} {body}", again.target, content_type.unwrap_or("untyped")))
}

#[test]
fn a_body_lands_on_top_of_the_query_as_in_go() {
    let query = "/v2/articles?parts=0&fields=a&offsets=%7B%220%22:1,%221%22:1%7D";
    for (body, expected) in [
        (r#"{"Fields":null,"offsets":{"1":2}}"#, r#"{"parts":[0],"offsets":{"0":1,"1":2}}"#),
        (r#"{"parts":[],"fields":["b"],"FIELDS":["c"]}"#, r#"{"fields":["c"]}"#),
        (r#"{"offsets":null,"since":null}"#, r#"{"fields":["a"],"parts":[0]}"#),
    ] {
        assert_eq!(rewritten(query, "", body), Ok(format!("/v2/articles {JSON} {expected}")));
    }
}

#[test]
fn a_form_comes_before_the_query_and_times_keep_their_milliseconds() {
    let form = "since=2026-01-02T04:04:05.1239%2B01:00&fields=a";
    let body = r#"{"fields":["a","b"],"since":"2026-01-02T03:04:05.123Z"}"#;
    assert_eq!(
        rewritten("/v2/articles?since=x&fields=b", FORM, form),
        Ok(format!("/v2/articles {JSON} {body}"))
    );
}

#[test]
fn unknown_parameters_are_repeated_only_where_upstream_saw_them() {
    let body = r#"{"limits":{"0":1.50}}"#;
    let target = "/v2/wikid%61ta?new=a%20b";
    assert_eq!(rewritten(target, "", body), Ok(format!("/v2/wikid%61ta?new=a+b untyped {body}")));
    assert_eq!(rewritten(target, JSON, body), Ok(format!("/v2/wikid%61ta {JSON} {body}")));
    assert_eq!(rewritten("/v2/wikidata", FORM, body), Ok(format!("/v2/wikidata {JSON} {{}}")));
}

#[test]
fn what_upstream_refuses_is_never_rewritten_into_what_it_accepts() {
    for (query, body) in [
        ("a=1;b=2", ""),
        ("a=%zz", ""),
        ("parts=0,1", ""),
        ("parts=-1", ""),
        ("since=2026-01-02+03:04:05Z", ""),
        ("since=2026-01-02T03:04Z", ""),
        ("since=2026-01-02T03:04:05Z&parts=0", ""),
        ("", "[]"),
        ("", r#"{"since":""}"#),
        ("", r#"{"since_per_partition":{"0":"2999-01-01T00:00:00Z"}}"#),
        ("parts=0", r#"{"offsets":{"0":1},"since_per_partition":{"0":"2026-01-02T03:04:05Z"}}"#),
    ] {
        let outcome = rewritten(&format!("/v2/articles?{query}"), "", body);
        assert_eq!(outcome, Err(Unreadable), "{query} {body}");
    }
}
