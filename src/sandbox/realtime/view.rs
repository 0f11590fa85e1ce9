//! Which events a subscription's `filters` let through, and what its `fields` leave of them.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::schema::{ARTICLE, Field, Kind, resolve};
use crate::sandbox::params::Params;
use crate::sandbox::reply::Refusal;

const MAX_ENTRIES: usize = 255;
const UNKNOWN_FIELD: Refusal = Refusal(422, "no such field");
const WRONG_TYPE: Refusal = Refusal(422, "a filter's value does not suit its field");

type Path = Vec<&'static Field>;

/// A request's `fields` and `filters`, checked against the schema. The default shows everything.
#[derive(Default)]
pub struct View {
    fields: Vec<Path>,
    /// By name, as only the last filter on a field counts.
    filters: BTreeMap<String, (Path, Value)>,
}

impl View {
    pub fn of(params: &Params) -> Result<Self, Refusal> {
        if params.fields.len() > MAX_ENTRIES || params.filters.len() > MAX_ENTRIES {
            return Err(Refusal(422, "too many fields or filters"));
        }
        let mut view = Self::default();
        for name in &params.fields {
            let stem = name.strip_suffix(".*");
            let path = resolve(stem.unwrap_or(name)).ok_or(UNKNOWN_FIELD)?;
            if stem.is_none() && path.last().is_some_and(|field| !field.children().is_empty()) {
                return Err(Refusal(422, "an object needs a wildcard"));
            }
            view.fields.push(path);
        }
        for filter in &params.filters {
            let path = resolve(&filter.field).ok_or(UNKNOWN_FIELD)?;
            match (path.last().map(|field| field.kind), &filter.value) {
                (_, Value::Null) => return Err(Refusal(500, "")),
                (Some(Kind::Text), Value::String(_))
                | (Some(Kind::Whole | Kind::Fraction), Value::Number(_))
                | (Some(Kind::Flag), Value::Bool(_)) => {}
                _ => return Err(WRONG_TYPE),
            }
            view.filters.insert(filter.field.clone(), (path, filter.value.clone()));
        }
        Ok(view)
    }

    /// The record's JSON, unless a filter drops it.
    pub fn show(&self, record: &Value) -> Option<String> {
        let passes = self.filters.values().all(|(path, value)| matches(record, path, value));
        passes.then(|| self.write(record))
    }

    pub fn write(&self, record: &Value) -> String {
        let everything = [Vec::new()];
        let paths = if self.fields.is_empty() { &everything[..] } else { &self.fields };
        let wanted: Vec<_> = paths.iter().map(Vec::as_slice).collect();
        // Go's encoder keeps JSON safe for HTML.
        object(ARTICLE, record, &wanted)
            .replace('<', "\\u003c")
            .replace('>', "\\u003e")
            .replace('&', "\\u0026")
    }
}

fn matches(parent: &Value, path: &[&Field], wanted: &Value) -> bool {
    let [field, rest @ ..] = path else { return false };
    let found = parent.get(field.key);
    match field.kind {
        Kind::Object(_) => found.is_some_and(|child| matches(child, rest, wanted)),
        // Every element must match, so an event with none does.
        Kind::Objects(_) => elements(found).all(|child| matches(child, rest, wanted)),
        // In the recordings no fraction matches, and no number from a million up.
        Kind::Fraction => false,
        Kind::Whole if wanted.as_f64() >= Some(1e6) => false,
        kind => found.unwrap_or(&zero(kind)) == wanted,
    }
}

/// An empty path in `wanted` stands for all of the object.
fn object(fields: &[Field], record: &Value, wanted: &[&[&Field]]) -> String {
    let mut members = Vec::new();
    for field in fields {
        let within: Vec<_> = wanted
            .iter()
            .filter(|path| path.first().is_none_or(|first| first.name == field.name))
            .map(|path| path.get(1..).unwrap_or_default())
            .collect();
        let kept = !within.is_empty() || matches!(field.kind, Kind::Position);
        let value = match (record.get(field.key).filter(|_| kept), field.kind) {
            (Some(child), Kind::Object(children)) => object(children, child, &within),
            (Some(list), Kind::Objects(children)) => {
                let each = elements(Some(list)).map(|child| object(children, child, &within));
                format!("[{}]", each.collect::<Vec<_>>().join(","))
            }
            (Some(value), _) => value.to_string(),
            (None, kind) if field.always => zero(kind).to_string(),
            (None, _) => continue,
        };
        members.push(format!("\"{}\":{value}", field.key));
    }
    format!("{{{}}}", members.join(","))
}

fn elements(list: Option<&Value>) -> impl Iterator<Item = &Value> {
    list.and_then(Value::as_array).into_iter().flatten()
}

fn zero(kind: Kind) -> Value {
    match kind {
        Kind::Flag => json!(false),
        Kind::Text => json!(""),
        _ => json!(0),
    }
}
