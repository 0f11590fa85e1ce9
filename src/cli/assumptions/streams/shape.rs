//! Trials of what a request's spelling does to a stream: its fields, filters, parts and format.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use http::{HeaderValue, Method, header};
use serde_json::{Value, json};

use super::listen::{Closed, Event, Listener, ndjson, rfc3339};
use super::sample::{FIELDS, Replay, Sample};
use crate::base::clock::secs;
use crate::cli::assumptions::findings::{Obstacle, Trial, fails, holds, obstacle};
use crate::cli::assumptions::rows::Name;
use crate::cli::assumptions::session::{Session, request};
use crate::net::UpstreamRequest;
use crate::wme::realtime::{Format, PARTITIONS_PER_PART, PARTS};

const A_FEW_EVENTS: Duration = secs(15);
const ONE_PART: Duration = secs(25);
const ORIGIN: &str = "https://example.org";
const FORM: &str = "application/x-www-form-urlencoded";

/// One way to ask, and the fields that it is assumed to select.
struct Spelling {
    what: &'static str,
    method: Method,
    query: &'static str,
    content_type: Option<&'static str>,
    body: &'static str,
    selects: &'static [&'static str],
}

const SPELLINGS: [Spelling; 5] = [
    Spelling {
        what: "a GET with a query and a body",
        method: Method::GET,
        query: "fields=name",
        content_type: None,
        body: r#"{"fields":["identifier"]}"#,
        selects: &["identifier"],
    },
    Spelling {
        what: "a POST with a query and an untyped body",
        method: Method::POST,
        query: "fields=name",
        content_type: None,
        body: r#"{"fields":["identifier"]}"#,
        selects: &["identifier"],
    },
    // The query would be refused if it were read.
    Spelling {
        what: "a POST of JSON with a query, and a key in capitals",
        method: Method::POST,
        query: "parts=99",
        content_type: Some("application/json"),
        body: r#"{"FIELDS":["identifier"]}"#,
        selects: &["identifier"],
    },
    Spelling {
        what: "a form with a query",
        method: Method::POST,
        query: "fields=name",
        content_type: Some(FORM),
        body: "fields=identifier",
        selects: &["name", "identifier"],
    },
    Spelling {
        what: "JSON that is sent as a form",
        method: Method::POST,
        query: "fields=name",
        content_type: Some(FORM),
        body: r#"{"fields":["identifier"]}"#,
        selects: &["name"],
    },
];

pub async fn parameters(session: &Session, path: &str) -> Trial {
    for Spelling { what, method, query, content_type, body, selects } in SPELLINGS {
        let mut request = request(method, &format!("{path}?{query}"))?;
        let content_type = content_type.map(HeaderValue::from_static);
        request.headers.extend(content_type.map(|value| (header::CONTENT_TYPE, value)));
        request.body = body.into();
        let selected = match selected_fields(session, &request, selects.len()).await {
            Err(closed) if closed.rejection().is_some() => {
                return fails(format!("upstream refused {what}"));
            }
            selected => selected?,
        };
        if selected.is_empty() {
            return obstacle("the events had neither a name nor an identifier");
        }
        if !["name", "identifier"]
            .iter()
            .all(|key| selected.contains(*key) == selects.contains(key))
        {
            return fails(format!("{what} selected other fields"));
        }
    }
    holds("five ways to ask selected the expected fields")
}

/// `events` were asked for with [`FIELDS`].
pub async fn date_field(session: &Session, path: &str, events: &[Event]) -> Trial {
    let added = ["date_published", "offset", "partition"].map(str::to_owned).into();
    if events.is_empty() {
        return Err(Closed::Silent.into());
    }
    if events.iter().all(|event| event.published().is_none()) {
        return fails("no event had a date and a position");
    }
    if events.iter().any(|event| !keys(&event.value()["event"]).is_subset(&added)) {
        return fails("it brought other members of `event` too");
    }
    let [others @ .., _] = FIELDS;
    let without = ndjson(path, &json!({"fields": others}))?;
    let mut expected = selected_fields(session, &without, others.len()).await?;
    expected.extend(FIELDS.iter().filter_map(|field| field.split('.').next().map(str::to_owned)));
    if events.iter().any(|event| !keys(&event.value()).is_subset(&expected)) {
        return fails("it brought fields outside `event` too");
    }
    holds("it brought the date, the partition and the offset")
}

/// This trial comes last, to judge by the events of all trials.
pub fn partition_count(session: &Session) -> Trial {
    match session.highest_partition.load(Relaxed) {
        highest if highest < u64::from(PARTS * PARTITIONS_PER_PART) => {
            holds(format!("no event was in a partition above {highest}"))
        }
        highest => fails(format!("an event was in partition {highest}")),
    }
}

pub async fn parts(session: &Session, sample: &Sample) -> Trial {
    let per_part = u64::from(PARTITIONS_PER_PART);
    let partitions: Vec<_> = sample.events.keys().map(|(partition, _)| *partition).collect();
    let in_part = |part: &u64| partitions.iter().filter(|at| *at / per_part == *part).count();
    let part = (0..PARTS.into()).max_by_key(in_part).unwrap_or_default();
    let request = ndjson(sample.path, &json!({"fields": sample.fields, "parts": [part]}))?;
    let mut listener = Listener::open(session, &request, ONE_PART).await?;
    for _ in 0..3 {
        let Some((partition, _)) = listener.next().await?.as_ref().and_then(Event::place) else {
            return obstacle(format!("part {part} brought too few events"));
        };
        if partition / per_part != part {
            return fails(format!("part {part} brought partition {partition}"));
        }
    }
    holds(format!("part {part} brought only its own five"))
}

/// Replays the sample as SSE for a web page, with its fields in the opposite order.
pub async fn formats(session: &Session, sample: &Sample) {
    let findings = &session.findings;
    let replay = async {
        let fields = Vec::from_iter(sample.fields.iter().rev());
        let mut request =
            ndjson(sample.path, &json!({"fields": fields, "since": rfc3339(sample.start)}))?;
        request.headers.insert(header::ACCEPT, HeaderValue::from_static("text/event-stream"));
        request.headers.insert(header::ORIGIN, HeaderValue::from_static(ORIGIN));
        Ok::<_, Obstacle>(sample.replay(session, &request, sample.places()).await?)
    };
    let replay = match replay.await {
        Ok(replay) => replay,
        Err(obstacle) => {
            return findings.give_up(&[Name::StreamFormats, Name::SameEvents], &obstacle);
        }
    };
    let is_sse = Format::of_reply(&replay.headers) == Format::Sse;
    let allowed = replay.headers.get(header::ACCESS_CONTROL_ALLOW_ORIGIN);
    let trial = match allowed.is_some_and(|origin| origin == "*" || origin == ORIGIN) {
        _ if !is_sse => fails("a request for SSE got another format"),
        false => fails("a web page's origin was not allowed"),
        true => holds("a request for SSE got SSE, and its origin was allowed"),
    };
    findings.note(Name::StreamFormats, trial);
    let same = if is_sse { same_json(sample, &replay) } else { obstacle("upstream sent no SSE") };
    findings.note(Name::SameEvents, same);
}

fn same_json(sample: &Sample, replay: &Replay) -> Trial {
    let original = |event: &Event| sample.events.get(&event.place()?);
    let same = replay.events.iter().filter_map(|event| Some(original(event)?.json == event.json));
    match Vec::from_iter(same) {
        same if same.is_empty() => obstacle("`since` did not bring the same events again"),
        same if same.contains(&false) => {
            fails("an event differed as SSE with its fields reordered")
        }
        same => holds(format!("{} events were the same as SSE with reordered fields", same.len())),
    }
}

/// Replays the sample under two filters, in both orders.
pub async fn filter_order(session: &Session, sample: &Sample) -> Trial {
    let key = |event: &Event| {
        let value = event.value();
        ["namespace", "in_language"].map(|name| value[name]["identifier"].clone())
    };
    let mut keys = sample.events.values().map(key);
    let Some(wanted) = keys.find(|key| !key.iter().any(Value::is_null)) else {
        return obstacle("no event had a namespace and a language to filter by");
    };
    let selected = sample.events.iter().filter(|(_, event)| key(event) == wanted);
    let selected: BTreeSet<_> = selected.map(|(place, _)| *place).collect();
    let mut filters = [
        json!({"field": "namespace.identifier", "value": wanted[0]}),
        json!({"field": "in_language.identifier", "value": wanted[1]}),
    ];
    let mut results = Vec::new();
    for _ in 0..2 {
        let body =
            json!({"fields": sample.fields, "filters": filters, "since": rfc3339(sample.start)});
        let replay = sample.replay(session, &ndjson(sample.path, &body)?, selected.clone()).await?;
        let has_strays = replay.events.iter().any(|event| key(event) != wanted);
        results.push((replay.missing, has_strays));
        filters.reverse();
    }
    match &results[..] {
        [one, other] if one != other => fails("two filters selected other events when swapped"),
        [(missing, false), _] if missing.is_empty() => holds("two filters could be swapped"),
        _ => obstacle("two filters did not select the expected events in either order"),
    }
}

/// The keys in a stream's first events. One event may lack a field, so it reads on until it has `expected`.
async fn selected_fields(
    session: &Session,
    request: &UpstreamRequest,
    expected: usize,
) -> Result<BTreeSet<String>, Closed> {
    let mut listener = Listener::open(session, request, A_FEW_EVENTS).await?;
    let mut seen = BTreeSet::new();
    for _ in 0..20 {
        seen.extend(keys(&listener.next().await?.ok_or(Closed::Silent)?.value()));
        if seen.len() >= expected {
            break;
        }
    }
    Ok(seen)
}

fn keys(object: &Value) -> BTreeSet<String> {
    object.as_object().into_iter().flat_map(|members| members.keys().cloned()).collect()
}
