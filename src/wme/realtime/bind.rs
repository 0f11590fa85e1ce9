//! Reads a request's parameters from exactly where upstream reads them.

mod parameters;
#[cfg(test)]
mod tests;
mod warning;

use std::collections::BTreeMap;
use std::mem::take;

use http::{Method, header};
pub(super) use parameters::Members;
use parameters::Parameters;
use percent_encoding::percent_decode_str;

use super::{Feed, PARTITIONS, PARTITIONS_PER_PART, PARTS, Seek, Selection, Start};
use crate::base::clock::Time;
use crate::net::UpstreamRequest;

/// Upstream's framework decodes bodies of these types too.
const OTHER_BODIES: [&str; 6] = ["multipart", "xml", "yaml", "toml", "msgpack", "protobuf"];

/// Upstream will refuse the request, or reads it in a way that we do not know.
#[derive(Debug, PartialEq)]
pub struct Unreadable;

/// What a request for a stream means to upstream.
pub struct Binding {
    pub selection: Selection,
    pub start: Start,
    /// What upstream will silently ignore of the request.
    pub warning: Option<String>,
}

pub fn bind(request: &UpstreamRequest, now: Time) -> Result<Binding, Unreadable> {
    let path = request.target.path();
    let is_wikidata = percent_decode_str(path).eq("/v2/wikidata".bytes());
    let feed = if is_wikidata { Feed::Wikidata } else { Feed::Articles };
    let mut found = read(request)?;

    let is_part = |part: &i64| u8::try_from(*part).ok().filter(|part| *part < PARTS);
    let parts: Vec<_> = found.parts.iter().map(is_part).collect::<Option<_>>().ok_or(Unreadable)?;
    let start = start(&found, &parts, now)?;
    let target = match found.unknown_pairs.finish() {
        query if query.is_empty() => path.parse(),
        query => format!("{path}?{query}").parse(),
    };
    let selection = Selection {
        feed,
        fields: take(&mut found.fields),
        filters: take(&mut found.filters),
        parts,
        target: target.map_err(|_| Unreadable)?,
        unknown: take(&mut found.unknown_members),
    };
    Ok(Binding { warning: warning::of(&found, &selection, &start, now), selection, start })
}

fn read(request: &UpstreamRequest) -> Result<Parameters, Unreadable> {
    let declared = request.headers.get(header::CONTENT_TYPE).map(|value| value.as_bytes());
    let declared = String::from_utf8_lossy(declared.unwrap_or_default());
    let media_type = declared.split([';', ' ']).next().unwrap_or_default();
    let is_post = request.method == Method::POST;
    let query = request.target.query().unwrap_or_default().as_bytes();

    let mut found = Parameters::new();
    if is_post && media_type == "application/json" {
        found.read_json(&request.body)?;
        found.some_are_misplaced = !query.is_empty();
    } else if is_post && media_type.eq_ignore_ascii_case("application/x-www-form-urlencoded") {
        found.read_form(&[&request.body, query].join(&b'&'))?;
        found.some_are_misplaced = request.body.trim_ascii().starts_with(b"{");
    } else if OTHER_BODIES.iter().any(|word| media_type.to_ascii_lowercase().contains(word)) {
        return Err(Unreadable);
    } else {
        found.read_form(query)?;
        found.read_json(&request.body)?;
    }
    Ok(found)
}

/// A resume replaces the start, so what upstream refuses in one must not pass for valid here.
fn start(found: &Parameters, parts: &[u8], now: Time) -> Result<Start, Unreadable> {
    if found.offsets.len().max(found.times.len()) > PARTITIONS.into() {
        return Err(Unreadable);
    }
    // Upstream ignores the entries of any other partition, so all of them if `parts` is not given.
    let named = |partition: i64| {
        let partition = u8::try_from(partition).ok()?;
        parts.contains(&(partition / PARTITIONS_PER_PART)).then_some(partition)
    };
    let mut seeks = BTreeMap::new();
    for (partition, offset) in &found.offsets {
        seeks.extend(named(*partition).map(|partition| (partition, Seek::Offset(*offset))));
    }
    for (partition, time) in &found.times {
        match named(*partition) {
            Some(partition) if seeks.contains_key(&partition) => return Err(Unreadable),
            Some(partition) => seeks.extend(time.map(|time| (partition, Seek::Time(time)))),
            None if *time > Some(now) => return Err(Unreadable),
            None => {}
        }
    }
    match found.since {
        Some(_) if !parts.is_empty() => Err(Unreadable),
        Some(time) => Ok(Start::Since(time)),
        None if seeks.is_empty() => Ok(Start::Live),
        None => Ok(Start::Each(seeks)),
    }
}
