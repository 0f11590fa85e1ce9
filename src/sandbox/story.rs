//! What happens to the simulated wikis. Their snapshots, batches and streams are all cut from it.

use std::collections::BTreeMap;

use jiff::Timestamp;
use serde_json::{Value, json};

use super::catalog::{MODIFIED, Project};
use super::content;

pub const HOUR: i64 = 3600;
/// How long a batch is kept.
pub const KEPT_HOURS: i64 = 48;
/// Wikidata's namespaces.
pub const ITEMS: u32 = 0;
pub const PROPERTIES: u32 = 120;
/// Every second change befalls one of a wiki's first pages, so that a reader must order them.
const BUSY_PAGES: u32 = 10;

/// One namespace of one project. Its pages are numbered from 1.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Wiki {
    pub project: Project,
    pub namespace: u32,
}

/// One event in a page's life.
#[derive(Clone)]
pub struct Change {
    wiki: Wiki,
    pub page: u32,
    kind: Kind,
    /// Only an update makes a new one, so a delete has that of the update before it.
    revision: u32,
    time: Timestamp,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Update,
    Delete,
    /// Only the stream tells of it, and the page stays as it was.
    VisibilityChange,
}

/// The last change of each page in each of its recent hours, oldest first.
#[derive(Default)]
pub struct Story(BTreeMap<Wiki, BTreeMap<u32, Vec<Change>>>);

impl Wiki {
    /// Only one wiki is of any size, as a listing packs them all.
    fn size(&self) -> u32 {
        if self.project.identifier == "enwiki" && self.namespace == 0 { 1500 } else { 30 }
    }

    /// How a page begins. One beyond the wiki's size is yet to be made, so it counts as deleted.
    fn origin(&self, page: u32) -> Change {
        let kind = if page <= self.size() { Kind::Update } else { Kind::Delete };
        let time = MODIFIED.parse().unwrap_or_default();
        Change { wiki: self.clone(), page, kind, revision: 1, time }
    }

    fn last_page(&self) -> u32 {
        self.size() + self.size() / 10
    }
}

impl Story {
    /// Makes something happen to a random page.
    pub fn change(&mut self, wiki: Wiki, time: Timestamp) -> Change {
        let page = fastrand::u32(1..=if fastrand::bool() { BUSY_PAGES } else { wiki.last_page() });
        let last = self.last_change(&wiki, page, i64::MAX);
        let kind = match (last.kind, fastrand::u8(..10)) {
            (Kind::Update, 0 | 1) => Kind::Delete,
            (Kind::Update, 2) => Kind::VisibilityChange,
            _ => Kind::Update,
        };
        let revision = last.revision.saturating_add((kind == Kind::Update).into());
        let change = Change { kind, revision, time, ..last };
        if kind != Kind::VisibilityChange {
            let changes = self.0.entry(wiki).or_default().entry(page).or_default();
            changes.pop_if(|last| last.hour() == change.hour());
            changes.push(change.clone());
            changes.drain(..changes.len().saturating_sub(KEPT_HOURS as usize + 2));
        }
        change
    }

    /// The last update of each page that exists when this hour since 1970 begins.
    pub fn pages_at(&self, wiki: &Wiki, hour: i64) -> Vec<Change> {
        let pages = (1..=wiki.last_page()).map(|page| self.last_change(wiki, page, hour));
        pages.filter(|change| change.kind == Kind::Update).collect()
    }

    /// The name and latest revision of each article that a project has now.
    pub fn revisions(&self, project: &str) -> Value {
        let wiki = Wiki { project: Project::named(project), namespace: 0 };
        let pages = self.pages_at(&wiki, i64::MAX);
        pages.iter().map(|change| (change.name(), change.revision)).collect()
    }

    /// The last update or delete of each page that had one in this hour.
    pub fn changes_in(&self, wiki: &Wiki, hour: i64) -> Vec<Change> {
        let changes = self.0.get(wiki).into_iter().flat_map(|pages| pages.values().flatten());
        changes.filter(|change| change.hour() == hour).cloned().collect()
    }

    fn last_change(&self, wiki: &Wiki, page: u32, before_hour: i64) -> Change {
        let changes = self.0.get(wiki).and_then(|pages| pages.get(&page)).into_iter().flatten();
        let last = changes.rev().find(|change| change.hour() < before_hour);
        last.cloned().unwrap_or_else(|| wiki.origin(page))
    }
}

impl Change {
    fn name(&self) -> String {
        match (self.wiki.project == Project::wikidata(), self.wiki.namespace) {
            (true, PROPERTIES) => format!("P{}", self.page),
            (true, _) => format!("Q{}", self.page),
            (false, _) => format!("Simulated article {}", self.page),
        }
    }

    /// The event, with its article in the `form` of [`content::article_in`] or [`content::structured`].
    pub fn record(&self, form: fn(&Project, &str, &str) -> Value) -> Value {
        let (name, time) = (self.name(), self.time.to_string());
        let mut record = match self.wiki.project == Project::wikidata() {
            true => content::entity(&name),
            false => {
                let text = content::prose(&format!("{name} {}", self.revision));
                form(&self.wiki.project, &name, &text)
            }
        };
        // Upstream sends the other kinds with no content, and with underscores in the name.
        if let (Some(members), false) = (record.as_object_mut(), self.kind == Kind::Update) {
            members.retain(|key, _| !matches!(&**key, "abstract" | "article_body" | "entity"));
            members.insert("name".to_owned(), name.replace(' ', "_").into());
        }
        let kind = match self.kind {
            Kind::Update => "update",
            Kind::Delete => "delete",
            Kind::VisibilityChange => "visibility-change",
        };
        record["date_modified"] = format!("{:.0}", self.time).into();
        record["namespace"] = json!({"identifier": self.wiki.namespace});
        record["version"]["identifier"] = self.revision.into();
        record["event"] = json!({
            "identifier": format!("{}-{}", self.page, self.time.as_nanosecond()),
            "type": kind,
            "date_created": time,
            "date_published": time,
        });
        record
    }

    fn hour(&self) -> i64 {
        self.time.as_second() / HOUR
    }
}
