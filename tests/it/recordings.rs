//! The sandbox answers as the upstream's own server did.
//!
//! Left out, as the proxy passes them on without looking:
//!
//! - the wording of errors and of a redirect's page, and the host and query of a link;
//! - the figures and `apis` of get-user, and a file's size and ETag;
//! - the order of a lookup's keys and projects, which varies upstream too;
//! - the two cases in [`ODD_FIELDS`].

use crate::support::recorded::{self, Recording};
use crate::support::*;

/// A lookup's `fields=*` gives `{"*": NAME}`, and a list's child gives an empty object.
const ODD_FIELDS: [&str; 2] = ["ondemand-fields-star", "ondemand-fields-array-child"];

#[tokio::test]
async fn every_recorded_stream_has_its_status_type_and_events() {
    let cases = recorded::load("realtime");
    assert_eq!(cases.len(), 88);
    for case in cases {
        let rig = Rig::new().await;
        case.before(&rig.sandbox);
        let call = case.request.to(&rig.sandbox.url(Host::Realtime), &rig.direct().await.token);
        let caller = tokio::spawn(call.into_future());
        if case.response.status.is_none_or(|status| status == 200) {
            rig.until_count("subscriptions", 1).await;
            case.after(&rig.sandbox);
            // It ends the stream once every other partition has been read.
            for part in 0..10 {
                rig.sandbox.append(
                    Feed::Articles,
                    part * 5,
                    Message::Undecodable,
                    rig.sandbox.now(),
                );
            }
        }
        if case.response.status.is_none() {
            assert_eq!(caller.await.unwrap().text(), "", "{}", case.name);
            continue;
        }
        let reply = caller.await.unwrap();
        assert_same_head(&case, &reply);
        if reply.status != 200 {
            assert_same_error(&case, &reply);
        } else if case.name == "realtime-since" {
            // Partitions catch up in no fixed order.
            assert_eq!(sorted(reply.text().lines()), sorted(case.response.body.lines()));
        } else {
            assert_eq!(reply.text(), case.response.body, "{}", case.name);
        }
    }
}

#[tokio::test]
async fn every_recorded_lookup_has_its_status_type_and_records() {
    let cases = recorded::load("on-demand");
    assert_eq!(cases.len(), 30);
    let default = cases.iter().find(|case| case.name == "ondemand-default").unwrap();
    let mut projects: Vec<Value> = serde_json::from_str(&default.response.body).unwrap();
    projects.push(json!({"name": "Blue Moth", "is_part_of": {"identifier": "frwiki"}}));
    let rig = Rig::new().await;
    rig.sandbox.store_article("Blue_Moth", projects);
    let token = rig.direct().await.token;
    for case in &cases {
        let reply = case.request.to(&rig.sandbox.url(Host::Api), &token).await;
        assert_same_head(case, &reply);
        if reply.status != 200 {
            assert_same_error(case, &reply);
        } else if !ODD_FIELDS.contains(&case.name.as_str()) {
            let text = reply.text();
            assert_eq!(records(&text), records(&case.response.body), "{}", case.name);
            assert_eq!(text.ends_with('\n'), case.response.body.ends_with('\n'));
            assert_eq!(text.lines().count(), case.response.body.lines().count());
        }
    }
}

#[tokio::test]
async fn every_other_recording_has_its_status_type_and_shape() {
    let cases = recorded::load("downloads-and-other");
    assert_eq!(cases.len(), 14);
    for case in cases {
        let rig = Rig::new().await;
        case.before(&rig.sandbox);
        let host = if case.name.starts_with("auth") { Host::Auth } else { Host::Api };
        let reply = case.request.to(&rig.sandbox.url(host), &rig.direct().await.token).await;
        assert_same_head(&case, &reply);
        for name in ["Location", "Etag", "Accept-Ranges", "Last-Modified"] {
            assert_eq!(reply.headers.contains_key(name), case.response.headers.contains_key(name));
        }
        if reply.status == 301 {
            assert_eq!(reply.header("location"), case.response.headers["Location"]);
        } else if reply.status >= 400 {
            assert_same_error(&case, &reply);
        } else if host == Host::Auth {
            let recorded: Value = serde_json::from_str(&case.response.body).unwrap();
            let user = reply.json();
            assert!(user.as_object().unwrap().keys().eq(recorded.as_object().unwrap().keys()));
            assert_eq!(user["groups"], recorded["groups"]);
        }
    }
}

fn assert_same_head(case: &Recording, reply: &Reply) {
    let content_type = case.response.headers.get("Content-Type").map_or("", String::as_str);
    assert_eq!(Some(reply.status), case.response.status, "{}", case.name);
    assert_eq!(reply.header("content-type"), content_type, "{}", case.name);
}

fn assert_same_error(case: &Recording, reply: &Reply) {
    if case.response.body.is_empty() {
        assert_eq!(reply.text(), "", "{}", case.name);
    } else {
        assert_eq!(reply.json()["status"], reply.status, "{}", case.name);
        assert!(reply.json()["message"].is_string(), "{}", case.name);
    }
}

/// Whether they come as an array, and the records with their keys in order.
fn records(body: &str) -> (bool, Vec<String>) {
    let values = serde_json::Deserializer::from_str(body).into_iter::<Value>().map(Result::unwrap);
    let each = values.flat_map(|value| value.as_array().cloned().unwrap_or(vec![value]));
    (body.starts_with('['), sorted(each.map(|record| record.to_string())))
}

fn sorted<T: Ord>(items: impl Iterator<Item = T>) -> Vec<T> {
    let mut items: Vec<_> = items.collect();
    items.sort();
    items
}
