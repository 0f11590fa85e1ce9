//! Snapshots, chunks and batches: which one a path names, its record in a listing, and its archive.

use std::io;
use std::ops::Range;

use flate2::Compression;
use flate2::write::GzEncoder;
use jiff::Timestamp;
use serde_json::{Value, json};

use super::catalog::Project;
use super::content;
use super::files::File;
use super::story::{Change, HOUR, ITEMS, KEPT_HOURS, PROPERTIES, Story, Wiki};

/// In every snapshot.
pub const CHUNKS: u32 = 3;
const DAY: i64 = 24 * HOUR;
/// A snapshot shows its wiki at midnight, UTC, but bears the date at which it was finished.
const PACKING: i64 = 3 * HOUR / 2;

/// One downloadable set of articles.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Export {
    pub series: Series,
    wiki: Wiki,
    chunk: Option<u32>,
}

/// What an export holds.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Series {
    Articles,
    StructuredContents,
    Wikidata,
    /// The changes of an hour, which is counted from 1970.
    Batch {
        hour: i64,
        is_wikidata: bool,
    },
}

impl Series {
    /// The series of a path's segments after `snapshots` or `batches`, and the segments that follow it.
    pub fn of<'a, 'b>(api: &str, segments: &'a [&'b str]) -> Option<(Self, &'a [&'b str])> {
        let batch = |day: &str, hour: &str, is_wikidata| {
            let start: Timestamp = format!("{day}T{hour}:00:00Z").parse().ok()?;
            Some(Self::Batch { hour: start.as_second() / HOUR, is_wikidata })
        };
        match (api, segments) {
            ("snapshots", ["structured-contents", rest @ ..]) => {
                Some((Self::StructuredContents, rest))
            }
            ("snapshots", ["wikidata", rest @ ..]) => Some((Self::Wikidata, rest)),
            ("snapshots", rest) => Some((Self::Articles, rest)),
            ("batches", [day, hour, "wikidata", rest @ ..]) => {
                Some((batch(day, hour, true)?, rest))
            }
            ("batches", [day, hour, rest @ ..]) => Some((batch(day, hour, false)?, rest)),
            _ => None,
        }
    }

    pub fn listed(&self) -> Vec<Export> {
        let (projects, namespaces) = match self {
            _ if self.is_wikidata() => (vec![Project::wikidata()], &[ITEMS, PROPERTIES][..]),
            Self::Articles => (Project::listed().collect(), &[0, 14][..]),
            _ => (Project::listed().collect(), &[0][..]),
        };
        let mut exports = Vec::new();
        for project in projects {
            for &namespace in namespaces {
                let wiki = Wiki { project: project.clone(), namespace };
                exports.push(Export { series: self.clone(), wiki, chunk: None });
            }
        }
        exports
    }

    fn is_wikidata(&self) -> bool {
        matches!(self, Self::Wikidata | Self::Batch { is_wikidata: true, .. })
    }
}

impl Export {
    /// An identifier looks like `enwiki_namespace_0`, but any other names an export too.
    pub fn named(series: Series, identifier: &str) -> Self {
        if series.is_wikidata() {
            let namespace = if identifier == "properties" { PROPERTIES } else { ITEMS };
            let wiki = Wiki { project: Project::wikidata(), namespace };
            return Self { series, wiki, chunk: None };
        }
        let parts = identifier.split_once("_namespace_");
        let parts = parts.and_then(|(project, number)| Some((project, number.parse().ok()?)));
        let (project, namespace) = parts.unwrap_or((identifier, 0));
        Self { series, wiki: Wiki { project: Project::named(project), namespace }, chunk: None }
    }

    /// `0` and `enwiki_namespace_0_chunk_0` name the same one.
    pub fn chunk(&self, identifier: &str) -> Option<Self> {
        let number = identifier.rsplit("_chunk_").next()?.parse().ok()?;
        Some(Self { chunk: Some(number), ..self.clone() })
    }

    pub fn chunks(&self) -> impl Iterator<Item = Self> {
        (0..CHUNKS).map(|number| Self { chunk: Some(number), ..self.clone() })
    }

    /// When the archive that is current `now` was made, in seconds; `None` if there is none.
    pub fn date(&self, now: i64) -> Option<i64> {
        match self.series {
            _ if self.chunk.is_some_and(|number| number >= CHUNKS) => None,
            Series::Batch { hour, .. } => {
                (1..=KEPT_HOURS).contains(&(now / HOUR - hour)).then_some((hour + 1) * HOUR)
            }
            _ => Some((now - PACKING) / DAY * DAY + PACKING),
        }
    }

    pub fn record(&self, file: &File) -> Value {
        let mut record = json!({
            "identifier": self.identifier(),
            "name": self.wiki.project.name(),
            "version": file.etag,
            "date_modified": Timestamp::from_second(file.date).unwrap_or_default().to_string(),
            "is_part_of": {"identifier": self.wiki.project.identifier},
            "in_language": {"identifier": self.wiki.project.language()},
            "namespace": {"identifier": self.wiki.namespace},
            "size": {"value": file.size() as f64 / 1e6, "unit_text": "MB"},
        });
        if self.chunk.is_none() && !self.is_batch() {
            record["chunks"] = self.chunks().map(|chunk| chunk.identifier()).collect();
        }
        record
    }

    /// A .tar.gz with a file of NDJSON for each chunk, so a snapshot holds what its chunks hold.
    pub fn archive(&self, story: &Story, date: i64, version: u64) -> io::Result<Vec<u8>> {
        let changes = match self.series {
            Series::Batch { hour, .. } => story.changes_in(&self.wiki, hour),
            _ => story.pages_at(&self.wiki, date / DAY * 24),
        };
        let is_structured = self.series == Series::StructuredContents;
        let form = if is_structured { content::structured } else { content::article_in };
        // The next snapshot has a page in another chunk, so the chunks of two do not add up.
        let shift = (date / DAY).unsigned_abs() + version;
        let part_of = |change: &Change| match self.is_batch() {
            true => 0,
            false => (u64::from(change.page) + shift) % u64::from(CHUNKS),
        };
        let mut archive = tar::Builder::new(GzEncoder::new(Vec::new(), Compression::fast()));
        for part in self.parts() {
            let lines = changes.iter().filter(|change| part_of(change) == u64::from(part));
            let text: String = lines.map(|change| format!("{}\n", change.record(form))).collect();
            let mut header = tar::Header::new_gnu();
            header.set_size(text.len() as u64);
            header.set_mode(0o644);
            header.set_mtime(date.unsigned_abs());
            archive.append_data(&mut header, self.member_name(part), text.as_bytes())?;
        }
        archive.into_inner()?.finish()
    }

    fn identifier(&self) -> String {
        let whole = match (self.series.is_wikidata(), self.wiki.namespace) {
            (true, PROPERTIES) => "properties".to_owned(),
            (true, _) => "items".to_owned(),
            (false, namespace) => format!("{}_namespace_{namespace}", self.wiki.project.identifier),
        };
        self.chunk.map_or(whole.clone(), |number| format!("{whole}_chunk_{number}"))
    }

    /// A caller chose the project's name, so it must not become a path.
    fn member_name(&self, part: u32) -> String {
        let letters = self.wiki.project.identifier.chars().filter(char::is_ascii_alphanumeric);
        let project: String = letters.take(40).collect();
        format!("{project}_namespace_{}_{part}.ndjson", self.wiki.namespace)
    }

    fn is_batch(&self) -> bool {
        matches!(self.series, Series::Batch { .. })
    }

    fn parts(&self) -> Range<u32> {
        match self.chunk {
            Some(number) => number..number.saturating_add(1),
            None if self.is_batch() => 0..1,
            None => 0..CHUNKS,
        }
    }
}
