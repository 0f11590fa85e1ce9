//! A request's parameters, read from where each host reads them.

use std::collections::BTreeMap;

use http::Method;
use serde::Deserialize;
use serde_json::{Map, Value};

use super::deviation::Deviation;
use super::reply::{JSON, Refusal};
use super::world::{Seen, State};

const UNREADABLE: Refusal = Refusal(422, "a parameter is malformed");

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Params {
    pub fields: Vec<String>,
    pub filters: Vec<Filter>,
    pub limit: usize,
    pub parts: Vec<u64>,
    pub since: Option<String>,
    pub offsets: BTreeMap<u64, i64>,
    pub since_per_partition: BTreeMap<u64, String>,
}

#[derive(Deserialize)]
pub struct Filter {
    pub field: String,
    #[serde(default)]
    pub value: Value,
}

impl Params {
    /// The API host reads a JSON body only if a POST declares it.
    pub fn of_lookup(request: &Seen) -> Result<Self, Refusal> {
        Self::typed(gather(request, false)?)
    }

    /// The realtime host also takes any body that is still unread for JSON.
    pub fn of_stream(state: &State, request: &Seen) -> Result<Self, Refusal> {
        let mut all = gather(request, true)?;
        if state.deviates(Deviation::IgnoresOffsets) {
            all.remove("offsets");
        }
        if state.deviates(Deviation::IgnoresTimes) {
            all.remove("since_per_partition");
        }
        if state.deviates(Deviation::QueryWins) {
            let mut query = Map::new();
            add_form(&mut query, request.query().as_bytes())?;
            all.extend(query);
        }
        if let Some(Value::Array(filters)) = all.get_mut("filters")
            && state.deviates(Deviation::FirstFilterWins)
        {
            filters.truncate(1);
        }
        if let Some(Value::Array(fields)) = all.get_mut("fields")
            && state.deviates(Deviation::WholeEvent)
            && fields.contains(&"event.date_published".into())
        {
            fields.push("event.*".into());
        }
        Self::typed(all)
    }

    fn typed(all: Map<String, Value>) -> Result<Self, Refusal> {
        serde_json::from_value(all.into()).map_err(|_| UNREADABLE)
    }
}

fn gather(request: &Seen, reads_any_body: bool) -> Result<Map<String, Value>, Refusal> {
    let declared = request.header("content-type").filter(|_| request.method == Method::POST);
    let query = request.query().as_bytes();
    let mut all = Map::new();
    match declared.and_then(|text| text.split([';', ' ']).next()) {
        Some(JSON) => add_json(&mut all, &request.body)?,
        Some("application/x-www-form-urlencoded") => {
            add_form(&mut all, &request.body)?;
            add_form(&mut all, query)?;
        }
        _ => {
            add_form(&mut all, query)?;
            if reads_any_body {
                add_json(&mut all, &request.body)?;
            }
        }
    }
    Ok(all)
}

/// A list is a repeated key. Of any other key, the first counts.
fn add_form(all: &mut Map<String, Value>, form: &[u8]) -> Result<(), Refusal> {
    for (name, text) in form_urlencoded::parse(form) {
        let value = match &*name {
            "fields" | "since" => text.into(),
            "parts" | "limit" if text.is_empty() => 0.into(),
            "filters" | "parts" | "limit" | "offsets" | "since_per_partition" => {
                serde_json::from_str(&text).map_err(|_| UNREADABLE)?
            }
            _ => continue,
        };
        if !matches!(&*name, "fields" | "filters" | "parts") {
            all.entry(name).or_insert(value);
        } else if let Value::Array(list) = all.entry(name).or_insert(Value::Array(Vec::new())) {
            list.push(value);
        }
    }
    Ok(())
}

/// As Go decodes into what is already there: a map gains entries, and `null` empties all but a time.
fn add_json(all: &mut Map<String, Value>, body: &[u8]) -> Result<(), Refusal> {
    if body.trim_ascii().is_empty() {
        return Ok(());
    }
    let object: Option<Map<String, Value>> =
        serde_json::from_slice(body).map_err(|_| UNREADABLE)?;
    for (name, value) in object.into_iter().flatten() {
        let name = name.to_lowercase();
        match (all.get_mut(&name), value) {
            (Some(Value::Object(map)), Value::Object(more)) => map.extend(more),
            (_, Value::Null) if name == "since" => {}
            (_, Value::Null) => drop(all.remove(&name)),
            (_, value) => drop(all.insert(name, value)),
        }
    }
    Ok(())
}
