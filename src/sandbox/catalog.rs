//! The projects, languages and namespaces that the simulation lists.

use serde_json::{Value, json};

pub const MODIFIED: &str = "2026-01-01T00:00:00Z";
/// Each has a Wikipedia: the code, the English name and its own.
pub const LANGUAGES: [(&str, &str, &str); 6] = [
    ("en", "English", "English"),
    ("de", "German", "Deutsch"),
    ("ja", "Japanese", "日本語"),
    ("fr", "French", "français"),
    ("es", "Spanish", "español"),
    ("uk", "Ukrainian", "Українська"),
];
const OTHER_PROJECTS: [&str; 3] = ["simplewiki", "enwikiversity", "enwiktionary"];
const CODES: [(&str, &str); 8] = [
    ("wiki", "Wikipedia"),
    ("wikibooks", "Wikibooks"),
    ("wikinews", "Wikinews"),
    ("wikiquote", "Wikiquote"),
    ("wikisource", "Wikisource"),
    ("wikiversity", "Wikiversity"),
    ("wikivoyage", "Wikivoyage"),
    ("wiktionary", "Wiktionary"),
];
const NAMESPACES: [(u32, &str); 4] =
    [(0, "Article"), (6, "File"), (10, "Template"), (14, "Category")];

/// A wiki. Any identifier names one, though only some are listed.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Project {
    pub identifier: String,
}

impl Project {
    pub fn named(identifier: &str) -> Self {
        Self { identifier: identifier.to_owned() }
    }

    pub fn wikipedia(language: &str) -> Self {
        Self { identifier: format!("{language}wiki") }
    }

    pub fn wikidata() -> Self {
        Self::named("wikidatawiki")
    }

    pub fn listed() -> impl Iterator<Item = Self> {
        let wikipedias = LANGUAGES.iter().map(|(code, ..)| Self::wikipedia(code));
        wikipedias.chain(OTHER_PROJECTS.map(Self::named))
    }

    pub fn language(&self) -> &str {
        match self.prefix() {
            "simple" | "wikidata" => "en",
            prefix => prefix,
        }
    }

    pub fn name(&self) -> &'static str {
        self.kind().1
    }

    pub fn url(&self) -> String {
        format!("https://{}.{}.example", self.prefix(), self.name().to_lowercase())
    }

    fn prefix(&self) -> &str {
        self.identifier.strip_suffix(self.kind().0).unwrap_or(&self.identifier)
    }

    /// Its code, and that code's name.
    fn kind(&self) -> (&'static str, &'static str) {
        CODES.into_iter().find(|(code, _)| self.identifier.ends_with(code)).unwrap_or(CODES[0])
    }

    fn record(&self) -> Value {
        json!({
            "identifier": self.identifier,
            "code": self.kind().0,
            "name": self.name(),
            "alternate_name": self.name(),
            "url": self.url(),
            "in_language": {"identifier": self.language()},
        })
    }
}

/// The records of `/v2/codes`, `/v2/namespaces`, `/v2/languages` or `/v2/projects`.
pub fn metadata(kind: &str) -> Vec<Value> {
    let described = |identifier: Value, name: &str| -> Value {
        json!({"identifier": identifier, "name": name, "description": "Simulated."})
    };
    let language = |(code, name, own_name): (&str, &str, &str)| -> Value {
        json!({"identifier": code, "name": name, "alternate_name": own_name, "direction": "ltr"})
    };
    match kind {
        "codes" => CODES.map(|(code, name)| described(code.into(), name)).into(),
        "namespaces" => NAMESPACES.map(|(number, name)| described(number.into(), name)).into(),
        "languages" => LANGUAGES.map(language).into(),
        _ => Project::listed().map(|project| project.record()).collect(),
    }
}
