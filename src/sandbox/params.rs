//! A request's parameters, from its query or its JSON body, and what they do to a record.

use std::collections::BTreeMap;

use serde::Deserialize;
use serde_json::{Map, Value};

use super::reply::{INVALID, Refusal};
use super::world::Seen;

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Params {
    fields: Vec<String>,
    filters: Vec<Filter>,
    pub limit: Option<usize>,
    pub parts: Vec<u64>,
    pub since: Option<String>,
    pub offsets: BTreeMap<u64, u64>,
    pub since_per_partition: BTreeMap<u64, String>,
}

#[derive(Deserialize)]
struct Filter {
    field: String,
    value: Value,
}

impl Params {
    pub fn of(request: &Seen) -> Result<Self, Refusal> {
        let mut all = Map::new();
        for (name, text) in form_urlencoded::parse(request.query().as_bytes()) {
            let value = match &*name {
                "fields" | "since" => text.into(),
                "filters" | "parts" | "limit" | "offsets" | "since_per_partition" => {
                    serde_json::from_str(&text).map_err(|_| INVALID)?
                }
                _ => continue,
            };
            let repeats = matches!(&*name, "fields" | "filters" | "parts");
            match all.entry(name).or_insert(Value::Array(Vec::new())) {
                Value::Array(list) if repeats => list.push(value),
                slot => *slot = value,
            }
        }
        if !request.body.is_empty() {
            let body: Option<Map<String, Value>> =
                serde_json::from_slice(&request.body).map_err(|_| INVALID)?;
            all.extend(body.into_iter().flatten().filter(|(_, value)| !value.is_null()));
        }
        serde_json::from_value(all.into()).map_err(|_| INVALID)
    }

    /// The record with only the wanted fields; `None` if a filter drops it.
    pub fn apply(&self, record: &Value) -> Option<Value> {
        let at = |path: &str| path.split('.').try_fold(record, |value, name| value.get(name));
        if !self.filters.iter().all(|filter| at(&filter.field) == Some(&filter.value)) {
            return None;
        }
        let mut picked = if self.fields.is_empty() { record.clone() } else { Map::new().into() };
        for path in self.fields.iter().map(|path| path.trim_end_matches(".*")) {
            if let Some(value) = at(path) {
                *path.split('.').fold(&mut picked, |parent, name| &mut parent[name]) =
                    value.clone();
            }
        }
        Some(picked)
    }
}
