//! `upstream.drop_headers`: a list of header names.

use super::values::{Parsed, Value};

/// Without these, downloads, streams and queries would silently give the wrong bytes.
const NEEDED: [&str; 10] = [
    "accept",
    "content-encoding",
    "content-type",
    "if-match",
    "if-modified-since",
    "if-none-match",
    "if-range",
    "if-unmodified-since",
    "last-event-id",
    "range",
];

/// Names in lower case, each of which may end in `*`.
#[derive(Clone, Default)]
pub struct HeaderNames(Vec<String>);

impl Value for HeaderNames {
    fn parse(text: &str) -> Parsed<Self> {
        let text = text.to_lowercase().replace('_', "-");
        let names = text.split([',', ' ', '\n', '[', ']', '"']).filter(|name| !name.is_empty());
        let list = Self(names.map(str::to_owned).collect());
        let is_valid = |name: &String| {
            let start = name.strip_suffix('*').unwrap_or(name);
            !start.contains('*') && http::HeaderName::try_from(name).is_ok()
        };
        if !list.0.iter().all(is_valid) {
            return Err("must be a list of header names, like [\"x-tenant\", \"x-corp-*\"]".into());
        }
        if NEEDED.iter().any(|name| list.contains(name)) {
            return Err("covers a header that upstream needs; \
                 leave out Accept, Content-Encoding, Content-Type, Range, Last-Event-ID and If-*"
                .into());
        }
        Ok(list)
    }
}

impl HeaderNames {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// `name` is in lower case, with hyphens for underscores.
    pub fn contains(&self, name: &str) -> bool {
        self.0.iter().any(|entry| match entry.strip_suffix('*') {
            Some(start) => name.starts_with(start),
            None => name == entry,
        })
    }
}
