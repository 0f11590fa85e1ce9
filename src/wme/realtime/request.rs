//! Writes a selection and a start as a request.

use std::collections::{BTreeMap, BTreeSet};

use http::{HeaderMap, HeaderValue, Method, header};
use serde_json::{Value, json};

use super::{Added, DATE_FIELD, PARTITIONS_PER_PART, PARTS, Seek, Selection, Start};
use crate::base::clock::Time;
use crate::net::UpstreamRequest;

impl Selection {
    /// A POST with everything that we know in a JSON body, which wins over a query.
    pub fn request(&self, start: &Start, added: Added, mut headers: HeaderMap) -> UpstreamRequest {
        let mut members = Vec::new();
        let mut add = |name: &str, json: String| members.push(format!("{}:{json}", json!(name)));
        for (name, value) in &self.unknown {
            add(name, value.to_string());
        }
        if !self.fields.is_empty() {
            let date = (added != Added::Nothing).then_some(DATE_FIELD);
            let fields = self.fields.iter().map(String::as_str).chain(date);
            add("fields", Value::from_iter(fields).to_string());
        }
        if !self.filters.is_empty() {
            let filters: Vec<_> = self.filters.iter().map(|filter| filter.get()).collect();
            add("filters", format!("[{}]", filters.join(",")));
        }
        if !self.parts.is_empty() {
            add("parts", json!(self.parts).to_string());
        } else if matches!(start, Start::Each(_)) {
            // Without `parts`, upstream would silently ignore the maps.
            add("parts", Value::from_iter(0..PARTS).to_string());
        }
        match start {
            Start::Live => {}
            Start::Since(time) => add("since", rfc3339(*time).to_string()),
            Start::Each(seeks) => {
                for (name, map) in maps(seeks) {
                    add(name, json!(map).to_string());
                }
            }
        }

        // Upstream reads the query only if the body's type is not declared.
        if self.target.query().is_some() {
            headers.remove(header::CONTENT_TYPE);
        } else {
            headers.insert(header::CONTENT_TYPE, HeaderValue::from_static("application/json"));
        }
        let body = format!("{{{}}}", members.join(",")).into();
        UpstreamRequest { method: Method::POST, target: self.target.clone(), headers, body }
    }

    /// Asks only where events stand, with no filter, in these partitions from `time` on.
    pub fn positions_from(
        &self,
        partitions: &BTreeSet<u8>,
        time: Time,
        headers: HeaderMap,
    ) -> UpstreamRequest {
        let parts: BTreeSet<_> = partitions.iter().map(|at| at / PARTITIONS_PER_PART).collect();
        let bare = Self {
            feed: self.feed,
            fields: vec![DATE_FIELD.to_owned()],
            filters: Vec::new(),
            parts: parts.into_iter().collect(),
            target: self.target.clone(),
            unknown: Vec::new(),
        };
        let seeks = partitions.iter().map(|partition| (*partition, Seek::Time(time))).collect();
        bare.request(&Start::Each(seeks), Added::Nothing, headers)
    }
}

/// `offsets` and `since_per_partition`, where they have entries.
fn maps(seeks: &BTreeMap<u8, Seek>) -> BTreeMap<&'static str, BTreeMap<u8, Value>> {
    let mut maps = BTreeMap::<_, BTreeMap<_, _>>::new();
    for (partition, seek) in seeks {
        let (name, value) = match *seek {
            Seek::Offset(offset) => ("offsets", offset.into()),
            Seek::Time(time) => ("since_per_partition", rfc3339(time)),
        };
        maps.entry(name).or_default().insert(*partition, value);
    }
    maps
}

/// To the millisecond, as upstream seeks.
fn rfc3339(time: Time) -> Value {
    time.timestamp().to_string().into()
}
