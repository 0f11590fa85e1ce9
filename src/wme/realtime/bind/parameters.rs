//! Decodes forms and JSON by Go's rules, each on top of what was read before.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use jiff::Timestamp;
use serde::de::{DeserializeOwned, MapAccess, Visitor};
use serde::{Deserialize, Deserializer};
use serde_json::value::RawValue;

use super::Unreadable;
use crate::base::clock::Time;
use crate::wme::escaping::is_well_formed;

/// Go's zero time, the start of the year 1, which means unset.
const ZERO_TIME_MS: i64 = -62_135_596_800_000;

/// A request's parameters, before they are checked against each other.
pub struct Parameters {
    pub fields: Vec<String>,
    pub filters: Vec<Box<RawValue>>,
    pub parts: Vec<i64>,
    pub since: Option<Time>,
    pub offsets: BTreeMap<i64, i64>,
    pub times: BTreeMap<i64, Option<Time>>,
    pub unknown_pairs: form_urlencoded::Serializer<'static, String>,
    pub unknown_members: Vec<(String, Box<RawValue>)>,
    /// The request has others, in a query or a body that upstream does not read.
    pub some_are_misplaced: bool,
}

impl Parameters {
    pub fn new() -> Self {
        Self {
            fields: Vec::new(),
            filters: Vec::new(),
            parts: Vec::new(),
            since: None,
            offsets: BTreeMap::new(),
            times: BTreeMap::new(),
            unknown_pairs: form_urlencoded::Serializer::new(String::new()),
            unknown_members: Vec::new(),
            some_are_misplaced: false,
        }
    }

    /// Names are exact. A list is a repeated name, and of any other name the first counts.
    pub fn read_form(&mut self, form: &[u8]) -> Result<(), Unreadable> {
        if !is_well_formed(form) {
            return Err(Unreadable);
        }
        let mut seen = BTreeSet::new();
        for (name, text) in form_urlencoded::parse(form) {
            let is_single = matches!(&*name, "since" | "offsets" | "since_per_partition");
            if is_single && !seen.insert(name.clone()) {
                continue;
            }
            match &*name {
                "fields" => self.fields.push(text.into_owned()),
                "filters" => self.filters.push(decode(&text)?),
                "parts" if text.is_empty() => self.parts.push(0),
                "parts" => self.parts.push(text.parse().map_err(|_| Unreadable)?),
                "since" if text.is_empty() => {}
                "since" => self.since = time(&text)?,
                "offsets" => merge(&mut self.offsets, &text, Ok)?,
                "since_per_partition" => merge(&mut self.times, &text, |text: String| time(&text))?,
                _ if name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_') => {
                    self.unknown_pairs.append_pair(&name, &text);
                }
                // No parameter's name: mostly JSON that was sent as a form.
                _ => {}
            }
        }
        Ok(())
    }

    /// Names match in any letter case. A list is replaced, and a map gains entries.
    pub fn read_json(&mut self, body: &[u8]) -> Result<(), Unreadable> {
        let text = str::from_utf8(body.trim_ascii()).map_err(|_| Unreadable)?;
        if matches!(text, "" | "null") {
            return Ok(());
        }
        for (name, value) in decode::<Members>(text)?.0 {
            let json = value.get();
            match name.to_ascii_lowercase().as_str() {
                "fields" => self.fields = list(json)?,
                "filters" => self.filters = list(json)?,
                "parts" => self.parts = list(json)?,
                "since" if json == "null" => {}
                "since" => self.since = time(&decode::<String>(json)?)?,
                "offsets" => merge(&mut self.offsets, json, Ok)?,
                "since_per_partition" => merge(&mut self.times, json, |text: String| time(&text))?,
                // Go takes a few other letters for these.
                _ if !name.is_ascii() => return Err(Unreadable),
                _ => self.unknown_members.push((name, value)),
            }
        }
        Ok(())
    }
}

fn decode<T: DeserializeOwned>(json: &str) -> Result<T, Unreadable> {
    serde_json::from_str(json).map_err(|_| Unreadable)
}

fn list<T: DeserializeOwned>(json: &str) -> Result<Vec<T>, Unreadable> {
    decode(json).map(Option::unwrap_or_default)
}

/// Adds a JSON object's entries to `map`. `null` empties it.
fn merge<Raw: DeserializeOwned, T>(
    map: &mut BTreeMap<i64, T>,
    json: &str,
    convert: impl Fn(Raw) -> Result<T, Unreadable>,
) -> Result<(), Unreadable> {
    let Some(Members(entries)) = decode(json)? else {
        map.clear();
        return Ok(());
    };
    for (partition, value) in entries {
        map.insert(partition.parse().map_err(|_| Unreadable)?, convert(decode(value.get())?)?);
    }
    Ok(())
}

/// RFC 3339 alone, as our parser also takes forms that upstream refuses.
fn time(text: &str) -> Result<Option<Time>, Unreadable> {
    let shape = text.replace(|letter: char| letter.is_ascii_digit(), "0");
    let rest = shape.strip_prefix("0000-00-00T00:00:00").ok_or(Unreadable)?;
    let zone = rest.strip_prefix(".0").map_or(rest, |rest| rest.trim_start_matches('0'));
    if !matches!(zone, "Z" | "+00:00" | "-00:00") {
        return Err(Unreadable);
    }
    let time: Timestamp = text.parse().map_err(|_| Unreadable)?;
    Ok((time.as_millisecond() != ZERO_TIME_MS).then(|| time.into()))
}

/// A JSON object's members in their order, repeated names included.
pub struct Members(pub Vec<(String, Box<RawValue>)>);

impl<'de> Deserialize<'de> for Members {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self(Vec::new()))
    }
}

impl<'de> Visitor<'de> for Members {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some(member) = map.next_entry()? {
            self.0.push(member);
        }
        Ok(self)
    }
}
