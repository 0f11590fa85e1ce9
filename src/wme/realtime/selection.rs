//! What a stream request selects: how to tell it from others, however it is spelled, and how to ask for it.

use std::collections::{BTreeMap, BTreeSet};

use http::uri::PathAndQuery;
use http::{HeaderMap, HeaderValue, Method, header};
use serde_json::value::RawValue;
use serde_json::{Value, json};

use super::bind::Members;
use super::{Added, DATE_FIELD, Feed, PARTITIONS, PARTITIONS_PER_PART, PARTS, Seek, Start};
use crate::base::clock::Time;
use crate::base::sha256;
use crate::net::UpstreamRequest;

const MAX_DESCRIPTION: usize = 300;

/// Which events a request asks for, and which of their fields.
#[derive(Clone)]
pub struct Selection {
    pub feed: Feed,
    /// Empty for all.
    pub(super) fields: Vec<String>,
    /// Kept as written: only upstream can evaluate them.
    pub(super) filters: Vec<Box<RawValue>>,
    /// Empty for all.
    pub(super) parts: Vec<u8>,
    /// The path, and those parameters of the query or form that we do not know.
    pub(super) target: PathAndQuery,
    /// The JSON body's members that we do not know. Upstream may have learnt them, so every request repeats them.
    pub(super) unknown: Vec<(String, Box<RawValue>)>,
}

/// A filter that has one `field`, one `value` and nothing else.
struct PlainFilter {
    field: String,
    /// As JSON. Only text is spelled anew: upstream may tell `1` from `1.0`.
    value: String,
}

impl Selection {
    pub fn is_filtered(&self) -> bool {
        !self.filters.is_empty()
    }

    /// In ascending order.
    pub fn partitions(&self) -> impl Iterator<Item = u8> {
        (0..PARTITIONS).filter(|partition| {
            self.parts.is_empty() || self.parts.contains(&(partition / PARTITIONS_PER_PART))
        })
    }

    /// Upstream accepts this, and then ends the stream at once.
    pub fn repeats_a_part(&self) -> bool {
        self.parts.iter().enumerate().any(|(at, part)| self.parts[..at].contains(part))
    }

    pub fn lacks(&self) -> Added {
        let names = || self.fields.iter().map(|name| name.strip_suffix(".*").unwrap_or(name));
        if self.fields.is_empty() || names().any(|name| name == "event" || name == DATE_FIELD) {
            Added::Nothing
        } else if names().any(|name| name.starts_with("event.")) {
            Added::Date
        } else {
            Added::Event
        }
    }

    /// What a GET with this body selects.
    #[cfg(test)]
    pub fn of(target: &str, body: &str) -> Self {
        let request = crate::net::UpstreamRequest {
            method: http::Method::GET,
            target: target.parse().unwrap(),
            headers: Default::default(),
            body: body.to_owned().into(),
        };
        super::bind(&request, Time(0)).unwrap().selection
    }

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

    /// Asks only where events stand, with no filter, in each of these partitions from its time on.
    pub fn positions_from(
        &self,
        times: &BTreeMap<u8, Time>,
        headers: HeaderMap,
    ) -> UpstreamRequest {
        let parts: BTreeSet<_> = times.keys().map(|at| at / PARTITIONS_PER_PART).collect();
        let bare = Self {
            feed: self.feed,
            fields: vec![DATE_FIELD.to_owned()],
            filters: Vec::new(),
            parts: parts.into_iter().collect(),
            target: self.target.clone(),
            unknown: Vec::new(),
        };
        let seeks = times.iter().map(|(partition, time)| (*partition, Seek::Time(*time))).collect();
        bare.request(&Start::Each(seeks), Added::Nothing, headers)
    }

    /// Equal only for selections whose events have the same bytes.
    pub fn key(&self) -> String {
        let filter = |filter: &RawValue| match PlainFilter::read(filter) {
            Some(PlainFilter { field, value }) => json!([field, value]),
            None => json!(filter.get()),
        };
        let query = self.target.query().unwrap_or_default().as_bytes();
        let mut pairs: Vec<_> = form_urlencoded::parse(query).collect();
        pairs.sort_by_key(|(name, _)| name.to_ascii_lowercase());
        let mut members: Vec<_> = self.unknown.iter().collect();
        members.sort_by_key(|(name, _)| name.to_ascii_lowercase());
        let key = json!([
            self.feed.name(),
            self.partitions().collect::<Vec<_>>(),
            self.fields_in_order(),
            self.filters_in_order().into_iter().map(filter).collect::<Vec<_>>(),
            pairs,
            members.into_iter().map(|(name, value)| (name, value.get())).collect::<Vec<_>>(),
        ]);
        hex::encode(&sha256(key.to_string().as_bytes())[..16])
    }

    /// Equal for selections of the same events, whatever their fields. Readers' ids hold a hash of it,
    /// so it must not change between releases.
    pub fn identity(&self) -> String {
        self.identity_with(self.filters_in_order())
    }

    /// [`Self::identity`] with the filters as they were given, which ids of release 0.1.0 hold.
    pub fn identity_as_given(&self) -> String {
        self.identity_with(self.filters.iter().map(AsRef::as_ref).collect())
    }

    /// For admins. It leaves out the parameters that we do not know, as they may hold a secret.
    pub fn describe(&self) -> String {
        let mut text = format!("/v2/{}", self.feed.name());
        if !self.parts.is_empty() {
            let parts = self.partitions().step_by(PARTITIONS_PER_PART.into());
            let parts: Vec<_> = parts.map(|at| (at / PARTITIONS_PER_PART).to_string()).collect();
            text += &format!(" parts {}", parts.join(","));
        }
        if !self.fields.is_empty() {
            text += &format!(" fields {}", self.fields_in_order().join(","));
        }
        for filter in self.filters_in_order().into_iter().filter_map(PlainFilter::read) {
            text += &format!(" where {}={}", filter.field, filter.value);
        }
        text.truncate(text.floor_char_boundary(MAX_DESCRIPTION));
        text
    }

    fn identity_with(&self, filters: Vec<&RawValue>) -> String {
        let mut identity = self.feed.name().to_owned();
        identity.extend(self.partitions().map(|partition| format!(" {partition}")));
        for filter in filters {
            let members: BTreeMap<String, Value> =
                serde_json::from_str(filter.get()).unwrap_or_default();
            let members = members.into_iter().map(|(name, value)| (name.to_lowercase(), value));
            for (name, value) in members.collect::<BTreeMap<_, _>>() {
                identity += &format!(" {name}={value}");
            }
        }
        identity
    }

    /// Upstream writes keys in its schema's order. Which of a wildcard and its child comes last might
    /// matter, so the fields of an object that has both keep their order.
    fn fields_in_order(&self) -> Vec<&str> {
        let object = |name: &str| name.split('.').next().unwrap_or_default().to_owned();
        let wildcards = self.fields.iter().filter(|name| name.ends_with('*'));
        let with_wildcard: std::collections::BTreeSet<_> =
            wildcards.map(|name| object(name)).collect();
        let mut fields: Vec<_> = self.fields.iter().map(String::as_str).collect();
        fields.sort_by_cached_key(|name| match object(name) {
            object if with_wildcard.contains(&object) => object,
            _ => (*name).to_owned(),
        });
        fields
    }

    /// Of two filters on one field the last counts, so those keep their order.
    fn filters_in_order(&self) -> Vec<&RawValue> {
        let mut filters: Vec<_> = self.filters.iter().map(AsRef::as_ref).collect();
        let field = |filter: &RawValue| Some(PlainFilter::read(filter)?.field.to_lowercase());
        if filters.iter().all(|filter| field(filter).is_some()) {
            filters.sort_by_cached_key(|filter| field(filter));
        }
        filters
    }
}

impl PlainFilter {
    fn read(filter: &RawValue) -> Option<Self> {
        let Members(members) = serde_json::from_str(filter.get()).ok()?;
        let named = |wanted: &str| {
            let member = members.iter().find(|(name, _)| name.eq_ignore_ascii_case(wanted));
            member.map(|(_, value)| value.get()).filter(|_| members.len() == 2)
        };
        let value = named("value")?;
        let text = serde_json::from_str::<String>(value).map(|text| json!(text).to_string());
        Some(Self {
            field: serde_json::from_str(named("field")?).ok()?,
            value: text.unwrap_or_else(|_| value.to_owned()),
        })
    }
}

impl Feed {
    fn name(self) -> &'static str {
        match self {
            Self::Articles => "articles",
            Self::Wikidata => "wikidata",
        }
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

#[cfg(test)]
mod tests {
    use crate::wme::realtime::Selection;

    fn key(target: &str, body: &str) -> String {
        Selection::of(target, body).key()
    }

    #[test]
    fn spelling_and_order_make_no_difference() {
        let first = r#"{"parts":[1,0],"fields":["url","name"],
            "filters":[{"field":"b","value":"x"},{"value":1,"field":"a"}]}"#;
        let second = r#"{"FILTERS":[{"Field":"a", "value":1},{"field":"b","VALUE":"\u0078"}]}"#;
        let query = "/v2/articles?parts=0&fields=name&parts=1&fields=url";
        assert_eq!(key("/v2/articles", first), key(query, second));
        let identity = |body| Selection::of("/v2/articles?parts=0&parts=1", body).identity();
        assert_eq!(identity(first), identity(second));
        let all = r#"{"parts":[9,8,7,6,5,4,3,2,1,0]}"#;
        assert_eq!(key("/v2/articles", all), key("/v2/articles", ""));
    }

    #[test]
    fn whatever_upstream_might_tell_apart_is_kept_apart() {
        let bodies = [
            "",
            r#"{"parts":[0]}"#,
            r#"{"fields":["name"]}"#,
            r#"{"fields":["Name"]}"#,
            r#"{"fields":["version.*","version.tags"]}"#,
            r#"{"fields":["version.tags","version.*"]}"#,
            r#"{"filters":[{"field":"a","value":1}]}"#,
            r#"{"filters":[{"field":"a","value":1.0}]}"#,
            r#"{"filters":[{"field":"a","value":"1"}]}"#,
            r#"{"filters":[{"field":"a","value":2,"value":1}]}"#,
            r#"{"filters":[{"field":"a","value":1,"not":true}]}"#,
            r#"{"filters":[{"field":"a","value":1},{"field":"a","value":2}]}"#,
            r#"{"filters":[{"field":"a","value":2},{"field":"a","value":1}]}"#,
            r#"{"new":1}"#,
            r#"{"new":2}"#,
        ];
        let mut keys = std::collections::BTreeSet::new();
        for target in ["/v2/articles", "/v2/articles?new=1", "/v2/wikidata"] {
            for body in bodies {
                assert!(keys.insert(key(target, body)), "{target} {body}");
            }
        }
    }
}
