//! The fields of a realtime event, in the order in which they are written.

use Kind::*;

/// One field of an event.
pub struct Field {
    /// What `fields` and `filters` call it.
    pub name: &'static str,
    /// What the JSON calls it.
    pub key: &'static str,
    pub kind: Kind,
    /// Written with its zero value even when it is not asked for.
    pub always: bool,
}

#[derive(Clone, Copy)]
pub enum Kind {
    Text,
    Whole,
    Fraction,
    Flag,
    Date,
    Texts,
    Object(&'static [Field]),
    Objects(&'static [Field]),
    /// Cannot be named, and comes with any other field of `event`.
    Position,
}

pub const ARTICLE: &[Field] = &[
    field("name", Text),
    field("identifier", Whole),
    field("abstract", Text),
    field("date_created", Date),
    field("date_modified", Date),
    field("date_previously_modified", Date),
    field("protection", Objects(PROTECTION)),
    field("version", Object(VERSION)),
    field("version_identifier", Text),
    field("previous_version", Object(PREVIOUS_VERSION)),
    field("url", Text),
    field("watchers_count", Whole),
    field("namespace", Object(&[always("identifier", Whole), field("name", Text)])),
    field("in_language", Object(NAMED)),
    field("main_entity", Object(ENTITY)),
    field("additional_entities", Objects(ENTITY)),
    field("categories", Objects(NAMED)),
    field("templates", Objects(NAMED)),
    field("redirects", Objects(NAMED)),
    field("is_part_of", Object(NAMED)),
    field("article_body", Object(&[field("html", Text), field("wikitext", Text)])),
    field("license", Objects(NAMED)),
    field("visibility", Object(VISIBILITY)),
    field("event", Object(EVENT)),
    field("image", Object(IMAGE)),
    // Only Wikidata's events have it.
    field("entity", Object(ENTITY)),
];

const EVENT: &[Field] = &[
    field("identifier", Text),
    field("type", Text),
    field("date_created", Date),
    field("date_published", Date),
    field("is_internal_message", Flag),
    field("partition", Position),
    field("offset", Position),
];

const VERSION: &[Field] = &[
    field("identifier", Whole),
    field("comment", Text),
    field("tags", Texts),
    field("is_minor_edit", Flag),
    field("is_flagged_stable", Flag),
    field("is_breaking_news", Flag),
    field("scores", Object(&[field("revertrisk", Object(SCORE))])),
    field("editor", Object(EDITOR)),
    field("number_of_characters", Whole),
    renamed("sizes", "size", Object(&[field("value", Fraction), field("unit_text", Text)])),
];

const EDITOR: &[Field] = &[
    field("identifier", Whole),
    field("name", Text),
    field("edit_count", Whole),
    field("groups", Texts),
    field("is_bot", Flag),
    field("is_anonymous", Flag),
    field("is_admin", Flag),
    field("is_patroller", Flag),
    field("date_started", Date),
];

const SCORE: &[Field] = &[field("prediction", Flag), field("probability", Object(PROBABILITY))];
/// Upstream really has these the wrong way round.
const PROBABILITY: &[Field] =
    &[renamed("truthy", "false", Fraction), renamed("falsy", "true", Fraction)];
const NAMED: &[Field] = &[field("name", Text), field("identifier", Text), field("url", Text)];
const ENTITY: &[Field] = &[field("identifier", Text), field("url", Text), field("aspects", Texts)];
const PROTECTION: &[Field] = &[field("type", Text), field("level", Text), field("expiry", Text)];
const PREVIOUS_VERSION: &[Field] =
    &[field("identifier", Whole), field("number_of_characters", Whole)];
const VISIBILITY: &[Field] =
    &[always("text", Flag), always("editor", Flag), always("comment", Flag)];
const IMAGE: &[Field] =
    &[field("content_url", Text), field("width", Whole), field("height", Whole)];

/// The fields along a dotted name, outermost first.
pub fn resolve(dotted: &str) -> Option<Vec<&'static Field>> {
    let mut path = Vec::new();
    let mut choices = ARTICLE;
    for name in dotted.split('.') {
        let named = |field: &&Field| field.name == name && !matches!(field.kind, Position);
        let field = choices.iter().find(named)?;
        choices = field.children();
        path.push(field);
    }
    Some(path)
}

impl Field {
    pub fn children(&self) -> &'static [Field] {
        match self.kind {
            Object(children) | Objects(children) => children,
            _ => &[],
        }
    }
}

const fn field(name: &'static str, kind: Kind) -> Field {
    renamed(name, name, kind)
}

const fn renamed(name: &'static str, key: &'static str, kind: Kind) -> Field {
    Field { name, key, kind, always: false }
}

const fn always(name: &'static str, kind: Kind) -> Field {
    Field { name, key: name, kind, always: true }
}
