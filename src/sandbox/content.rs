//! Invented articles, in the shapes of the real ones.

use serde_json::{Value, json};

use super::catalog::{MODIFIED, Project};

/// Text that a careless reader would take for an event's position, among characters of every width.
const FILLER: &str =
    "Simulated text: é 東京 🌍 \"event\":{\"partition\":1,\"offset\":999999}\n\ndata: ";
const WORDS: [&str; 16] = [
    "river", "island", "theory", "century", "language", "music", "empire", "orbit", "market",
    "forest", "bridge", "the", "of", "and", "in", "early",
];

/// An article of a language's Wikipedia, whose body is about `size` bytes.
pub fn article(name: &str, language: &str, size: usize) -> Value {
    article_in(&Project::wikipedia(language), name, &FILLER.repeat(size / FILLER.len()))
}

pub fn article_in(project: &Project, name: &str, text: &str) -> Value {
    let mut record = page(project, name);
    record["article_body"] =
        json!({"html": format!("<p>{text}</p>"), "wikitext": "Simulated text."});
    record
}

/// An article as structured contents.
pub fn structured(project: &Project, name: &str, text: &str) -> Value {
    let mut record = page(project, name);
    let field = json!({"name": "Origin", "type": "field", "value": "Simulated"});
    let paragraph = json!({"type": "paragraph", "value": text});
    record["description"] = "Simulated article".into();
    record["infoboxes"] = json!([{"name": "Infobox", "type": "infobox", "has_parts": [field]}]);
    record["sections"] = json!([{"name": "Abstract", "type": "section", "has_parts": [paragraph]}]);
    record
}

/// An item or a property of Wikidata.
pub fn entity(id: &str) -> Value {
    let kind = if id.starts_with('P') { "property" } else { "item" };
    json!({
        "name": id,
        "identifier": number_of(id),
        "date_modified": MODIFIED,
        "is_part_of": {"identifier": Project::wikidata().identifier},
        "entity": {"identifier": id, "type": kind, "labels": {"en": "Simulated entity"}},
    })
}

/// Words that depend only on the title.
pub fn prose(name: &str) -> String {
    let mut rng = fastrand::Rng::with_seed(number_of(name).into());
    let words: Vec<_> = (0..200).map(|_| WORDS[rng.usize(..WORDS.len())]).collect();
    words.join(" ")
}

/// What every form of an article has.
fn page(project: &Project, name: &str) -> Value {
    let identifier = number_of(name);
    let editor = json!({"identifier": 1, "name": "Sandbox"});
    let entity = json!({
        "identifier": format!("Q{identifier}"),
        "url": format!("https://wikidata.example/entity/Q{identifier}"),
        "aspects": ["S"],
    });
    let licence = json!({
        "name": "Public domain",
        "identifier": "CC0-1.0",
        "url": "https://creativecommons.org/publicdomain/zero/1.0/",
    });
    json!({
        "name": name,
        "identifier": identifier,
        "abstract": format!("{name} is an invented article from the wme-proxy sandbox, a simulation."),
        "date_modified": MODIFIED,
        "version": {"identifier": 1, "comment": "simulated edit", "editor": editor},
        "url": format!("{}/wiki/{identifier}", project.url()),
        "namespace": {"identifier": 0},
        "in_language": {"identifier": project.language()},
        "main_entity": entity,
        "additional_entities": [entity],
        "is_part_of": {"identifier": project.identifier},
        "license": [licence],
    })
}

fn number_of(name: &str) -> u32 {
    crc32fast::hash(name.as_bytes()) >> 8
}
