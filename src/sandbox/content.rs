//! Invented records, in the shapes of the real ones.

use serde_json::{Value, json};

const MODIFIED: &str = "2026-01-01T00:00:00Z";
pub const LANGUAGES: [(&str, &str); 3] = [("en", "English"), ("de", "German"), ("ja", "Japanese")];
/// Text that a careless reader would take for an event's position, among characters of every width.
const FILLER: &str =
    "Simulated text: é 東京 🌍 \"event\":{\"partition\":1,\"offset\":999999}\n\ndata: ";

/// An article whose body is about `size` bytes.
pub fn article(name: &str, language: &str, size: usize) -> Value {
    let identifier =
        name.bytes().fold(7u32, |hash, byte| hash.wrapping_mul(31).wrapping_add(byte.into())) >> 8;
    json!({
        "name": name,
        "identifier": identifier,
        "abstract": format!("{name} is an invented article from the wme-proxy sandbox, a simulation."),
        "date_modified": MODIFIED,
        "version": {"identifier": 1, "comment": "simulated edit", "editor": {"identifier": 1, "name": "Sandbox"}},
        "url": format!("https://{language}.wikipedia.example/wiki/{identifier}"),
        "namespace": {"identifier": 0},
        "in_language": {"identifier": language},
        "is_part_of": {"identifier": format!("{language}wiki")},
        "article_body": {"html": format!("<p>{}</p>", FILLER.repeat(size / FILLER.len())), "wikitext": "Simulated text."},
        "license": [{"name": "Public domain", "identifier": "CC0-1.0", "url": "https://creativecommons.org/publicdomain/zero/1.0/"}],
    })
}

pub fn metadata(kind: &str) -> Vec<Value> {
    let each = |make: &dyn Fn(&str, &str) -> Value| {
        LANGUAGES.iter().map(|(code, name)| make(code, name)).collect()
    };
    match kind {
        "codes" => {
            vec![json!({"identifier": "wiki", "name": "Wikipedia", "description": "Simulated."})]
        }
        "namespaces" => [(0, "Article"), (14, "Category")]
            .map(|(id, name)| json!({"identifier": id, "name": name, "description": "Simulated."}))
            .into(),
        "languages" => each(
            &|code, name| json!({"identifier": code, "name": name, "alternate_name": name, "direction": "ltr"}),
        ),
        _ => each(&|code, _| {
            let (identifier, url) =
                (format!("{code}wiki"), format!("https://{code}.wikipedia.example"));
            json!({"identifier": identifier, "code": "wiki", "name": "Wikipedia", "url": url, "in_language": {"identifier": code}})
        }),
    }
}

pub fn file(identifier: &str, version: u64, size: u64) -> Value {
    json!({
        "identifier": identifier,
        "name": "Simulated file",
        "version": super::storage::etag(version),
        "date_modified": MODIFIED,
        "is_part_of": {"identifier": identifier.split('_').next()},
        "namespace": {"identifier": 0},
        "size": {"value": size as f64 / 1e6, "unit_text": "MB"},
    })
}
