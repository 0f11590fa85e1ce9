//! Tells selections apart, however they are spelled.

use std::collections::BTreeMap;

use serde_json::value::RawValue;
use serde_json::{Value, json};

use super::bind::Members;
use super::{Feed, PARTITIONS_PER_PART, Selection};
use crate::base::sha256;

const MAX_DESCRIPTION: usize = 300;

/// A filter that has one `field`, one `value` and nothing else.
struct PlainFilter {
    field: String,
    /// As JSON. Only text is spelled anew: upstream may tell `1` from `1.0`.
    value: String,
}

impl Selection {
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

    /// The same with the filters as they were given, which ids of release 0.1.0 hold.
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
