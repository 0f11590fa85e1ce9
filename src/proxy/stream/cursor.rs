//! What a stream has delivered, and the request that continues from there.

use std::collections::BTreeMap;

use http::{HeaderValue, Method, header};
use serde_json::{Map, Value};

use super::position::Position;
use crate::clock::Time;
use crate::net::Outbound;
use crate::wme::{PARTITIONS_PER_PART, PARTS};

const PARTITIONS: u64 = (PARTS * PARTITIONS_PER_PART) as u64;
/// Far more than the known layout, only to bound the map.
const MAX_TRACKED: usize = 1024;
const UNREADABLE: &str = "the request's parameters are not in a known form";

#[derive(Default)]
pub struct Cursor {
    last: BTreeMap<u64, u64>,
    blind: bool,
}

impl Cursor {
    /// Notes an event, and says whether the caller has yet to get it.
    pub fn admit(&mut self, position: &Position) -> bool {
        match *position {
            Position::At { partition, offset }
                if self.last.get(&partition).is_some_and(|last| offset <= *last) =>
            {
                return false;
            }
            Position::At { partition, offset } if self.last.len() < MAX_TRACKED => {
                self.last.insert(partition, offset);
            }
            Position::At { .. } | Position::Unknown => self.blind = true,
            Position::NotAnEvent => {}
        }
        true
    }

    /// The request that resumes `original` without a gap, or why there is none. `began` is when the
    /// stream began, by upstream's clock.
    pub fn resume(&self, original: &Outbound, began: Time) -> Result<Outbound, &'static str> {
        if self.blind {
            return Err(
                "its events do not carry event.partition and event.offset; add event.* to fields",
            );
        }
        let (mut params, query) = parameters(original)?;
        let mut take = |name| params.remove(name).filter(|value| !value.is_null() && *value != "");
        let (since, own_offsets, own_times) =
            (take("since"), take("offsets"), take("since_per_partition"));
        let own_parts: Vec<u64> =
            take("parts").map_or(Ok(Vec::new()), serde_json::from_value).map_err(|_| UNREADABLE)?;
        // Without `parts` upstream ignored the caller's maps, so they were never its starting point.
        let (own_offsets, own_times) =
            if own_parts.is_empty() { (None, None) } else { (own_offsets, own_times) };
        // Ours would be ignored too.
        let parts = if own_parts.is_empty() { (0..PARTS.into()).collect() } else { own_parts };
        let followed = |partition: &u64| {
            *partition < PARTITIONS && parts.contains(&(partition / u64::from(PARTITIONS_PER_PART)))
        };
        if !self.last.keys().all(followed) {
            return Err("it carried a partition outside the known layout");
        }

        // Every partition goes into exactly one map: in neither it would start at the live end.
        let (mut offsets, mut times) = (Map::new(), Map::new());
        for partition in (0..PARTITIONS).filter(followed) {
            let name = partition.to_string();
            let own = |map: &Option<Value>| map.as_ref()?.get(&name).cloned();
            let next = self.last.get(&partition).map(|last| last.saturating_add(1).into());
            match next.or_else(|| own(&own_offsets)) {
                Some(offset) => offsets.insert(name, offset),
                None => {
                    let time = own(&own_times)
                        .or_else(|| since.clone())
                        .unwrap_or_else(|| began.to_string().into());
                    times.insert(name, time)
                }
            };
        }
        params.insert("parts".to_owned(), parts.into());
        let maps = [("offsets", offsets), ("since_per_partition", times)]
            .into_iter()
            .filter(|(_, map)| !map.is_empty());
        params.extend(maps.map(|(name, map)| (name.to_owned(), map.into())));

        // All in one JSON body, the only form in which the maps are known to work.
        let separator = if query.is_empty() { "" } else { "?" };
        let target = format!("{}{separator}{query}", original.target.path())
            .parse()
            .map_err(|_| UNREADABLE)?;
        let mut headers = original.headers.clone();
        headers.insert(header::CONTENT_TYPE, HeaderValue::from_static("application/json"));
        Ok(Outbound {
            method: Method::POST,
            target,
            headers,
            body: Value::Object(params).to_string().into(),
        })
    }
}

/// The parameters of the query and the body as one JSON object, and the rest of the query.
fn parameters(request: &Outbound) -> Result<(Map<String, Value>, String), &'static str> {
    let json = |text: &str| serde_json::from_str::<Value>(text).map_err(|_| UNREADABLE);
    let (mut params, mut rest) = (Map::new(), Vec::new());
    for pair in request.target.query().unwrap_or_default().split('&') {
        let Some((name, text)) = form_urlencoded::parse(pair.as_bytes()).next() else { continue };
        let value = match &*name {
            "fields" | "filters" | "parts" | "since" | "offsets" | "since_per_partition"
                if text.is_empty() =>
            {
                continue;
            }
            "since" => text.into(),
            "offsets" | "since_per_partition" => json(&text)?,
            "fields" | "filters" | "parts" if text.starts_with('[') => json(&text)?,
            "fields" => text.split(',').collect(),
            "filters" | "parts" => json(&format!("[{text}]"))?,
            _ => {
                rest.push(pair);
                continue;
            }
        };
        match (params.get_mut(&*name), value) {
            (Some(Value::Array(list)), Value::Array(more)) => list.extend(more),
            (Some(_), _) => {}
            (None, value) => drop(params.insert(name.into_owned(), value)),
        }
    }
    if !request.body.trim_ascii().is_empty() {
        let body: Option<Map<String, Value>> =
            serde_json::from_slice(&request.body).map_err(|_| UNREADABLE)?;
        params.extend(body.into_iter().flatten().filter(|(_, value)| !value.is_null()));
    }
    Ok((params, rest.join("&")))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    const BEGAN: &str = "1970-01-01T00:01:00Z";

    fn resume(
        target: &str,
        body: &str,
        seen: &[(u64, u64)],
    ) -> Result<(String, Value), &'static str> {
        let mut cursor = Cursor::default();
        for &(partition, offset) in seen {
            assert!(cursor.admit(&Position::At { partition, offset }));
            assert!(!cursor.admit(&Position::At { partition, offset }));
        }
        let original = Outbound {
            method: Method::GET,
            target: target.parse().unwrap(),
            headers: Default::default(),
            body: body.to_owned().into(),
        };
        let next = cursor.resume(&original, Time(60_999))?;
        Ok((next.target.to_string(), serde_json::from_slice(&next.body).unwrap()))
    }

    #[test]
    fn since_moves_to_the_unseen_partitions() {
        let (target, body) = resume(
            "/v2/articles?since=2026-01-01T00:00:00Z&fields=name&fields=event.*&new=a%20b",
            "",
            &[(3, 9)],
        )
        .unwrap();
        assert_eq!(target, "/v2/articles?new=a%20b");
        assert_eq!((&body["since"], &body["fields"]), (&Value::Null, &json!(["name", "event.*"])));
        assert_eq!(
            (&body["offsets"], &body["parts"]),
            (&json!({"3": 10}), &json!([0, 1, 2, 3, 4, 5, 6, 7, 8, 9]))
        );
        let times = body["since_per_partition"].as_object().unwrap();
        assert_eq!(times.len(), 49);
        assert!(times.values().all(|time| time == "2026-01-01T00:00:00Z"));
    }

    #[test]
    fn the_callers_own_maps_hold_for_unseen_partitions() {
        let own =
            r#"{"parts":[1],"offsets":{"5":1,"6":2},"since_per_partition":{"7":"T7","8":"T8"}}"#;
        let (_, body) = resume("/v2/articles", own, &[(5, 4), (8, 0)]).unwrap();
        let expected = json!({"parts": [1], "offsets": {"5": 5, "6": 2, "8": 1}, "since_per_partition": {"7": "T7", "9": BEGAN}});
        assert_eq!(body, expected);
    }

    #[test]
    fn maps_that_upstream_ignored_stay_ignored() {
        let (_, body) = resume("/v2/articles", r#"{"offsets":{"5":1},"parts":[]}"#, &[]).unwrap();
        assert_eq!(
            (&body["offsets"], &body["since_per_partition"]["5"]),
            (&Value::Null, &json!(BEGAN))
        );
    }

    #[test]
    fn what_cannot_be_gapless_is_refused() {
        assert!(resume("/v2/articles", "", &[(50, 1)]).unwrap_err().contains("layout"));
        assert!(resume("/v2/articles?parts=0", "", &[(5, 1)]).unwrap_err().contains("layout"));
        assert_eq!(resume("/v2/articles", "fields=name", &[]), Err(UNREADABLE));
    }
}
