//! What a lookup's `fields`, `filters`, `limit` and `Accept` make of its records.

use axum::response::Response;
use serde_json::{Map, Value};

use super::params::Params;
use super::reply::{Answer, JSON, NDJSON, NOT_FOUND, Refusal, UNTYPED, negotiate, reply};
use super::world::Seen;

const DEFAULT_LIMIT: usize = 3;
const MAX_LIMIT: usize = 10;

/// A request to the API host that reads records.
pub struct Lookup<'a>(pub &'a Seen);

impl Lookup<'_> {
    pub fn on_demand(&self, records: &[Value]) -> Answer {
        let params = Params::of_lookup(self.0)?;
        let limit = match params.limit {
            0 => DEFAULT_LIMIT,
            limit @ ..=MAX_LIMIT => limit,
            _ => return Err(Refusal(422, "limit is over 10")),
        };
        let found = select(&params, records, limit);
        if found.is_empty() {
            return Err(NOT_FOUND);
        }
        Ok(self.write(&found))
    }

    pub fn list(&self, records: &[Value]) -> Answer {
        let params = Params::of_lookup(self.0)?;
        let limit = if params.limit == 0 { usize::MAX } else { params.limit };
        Ok(self.write(&select(&params, records, limit)))
    }

    pub fn one(&self, record: &Value) -> Answer {
        let picked = pick(&Params::of_lookup(self.0)?, record).ok_or(NOT_FOUND)?;
        Ok(reply(200, JSON, picked))
    }

    /// As upstream does, with no `Vary`.
    fn write(&self, records: &[String]) -> Response {
        match negotiate(self.0, [JSON, NDJSON]) {
            Some(JSON) => reply(200, JSON, format!("[{}]", records.join(","))),
            Some(_) => reply(200, NDJSON, records.join("\n")),
            None => reply(200, UNTYPED, records.concat()),
        }
    }
}

fn select(params: &Params, records: &[Value], limit: usize) -> Vec<String> {
    records.iter().filter_map(|record| pick(params, record)).take(limit).collect()
}

/// The record's JSON with only the wanted fields; `None` if a filter drops it.
fn pick(params: &Params, record: &Value) -> Option<String> {
    let at = |path: &str| path.split('.').try_fold(record, |value, name| value.get(name));
    if !params.filters.iter().all(|filter| at(&filter.field) == Some(&filter.value)) {
        return None;
    }
    let mut picked = if params.fields.is_empty() { record.clone() } else { Map::new().into() };
    for path in params.fields.iter().map(|path| path.trim_end_matches(".*")) {
        if let Some(value) = at(path) {
            *path.split('.').fold(&mut picked, |parent, name| &mut parent[name]) = value.clone();
        }
    }
    Some(picked.to_string())
}
