//! Snapshots, chunks and batches: which one a path names, its record in a listing, and its archive.

use std::io;
use std::ops::Range;

use flate2::Compression;
use flate2::write::GzEncoder;
use serde_json::{Value, json};

use super::catalog::{MODIFIED, Project};
use super::content;
use super::files::File;

/// In every snapshot.
pub const CHUNKS: u32 = 3;
/// `MODIFIED`, as an archive has it.
const MTIME: u64 = 1_767_225_600;
/// Wikidata's namespaces.
const ITEMS: u32 = 0;
const PROPERTIES: u32 = 120;

/// One downloadable set of articles.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Export {
    pub series: Series,
    project: Project,
    namespace: u32,
    chunk: Option<u32>,
}

/// What an export holds.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Series {
    Articles,
    StructuredContents,
    Wikidata,
    /// The changes of an hour, which is named like `2026-01-01 00`.
    Batch {
        hour: String,
        is_wikidata: bool,
    },
}

impl Series {
    /// The series of a path's segments after `snapshots` or `batches`, and the segments that follow it.
    pub fn of<'a, 'b>(api: &str, segments: &'a [&'b str]) -> Option<(Self, &'a [&'b str])> {
        let batch = |day: &str, hour: &str, is_wikidata| Self::Batch {
            hour: format!("{day} {hour}"),
            is_wikidata,
        };
        match (api, segments) {
            ("batches", [_, hour, ..]) if hour.parse::<u8>().is_err() => None,
            ("snapshots", ["structured-contents", rest @ ..]) => {
                Some((Self::StructuredContents, rest))
            }
            ("snapshots", ["wikidata", rest @ ..]) => Some((Self::Wikidata, rest)),
            ("snapshots", rest) => Some((Self::Articles, rest)),
            ("batches", [day, hour, "wikidata", rest @ ..]) => Some((batch(day, hour, true), rest)),
            ("batches", [day, hour, rest @ ..]) => Some((batch(day, hour, false), rest)),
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
                let project = project.clone();
                exports.push(Export { series: self.clone(), project, namespace, chunk: None });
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
            return Self { series, project: Project::wikidata(), namespace, chunk: None };
        }
        let parts = identifier.split_once("_namespace_");
        let parts = parts.and_then(|(project, number)| Some((project, number.parse().ok()?)));
        let (project, namespace) = parts.unwrap_or((identifier, 0));
        Self { series, project: Project::named(project), namespace, chunk: None }
    }

    /// `0` and `enwiki_namespace_0_chunk_0` name the same one.
    pub fn chunk(&self, identifier: &str) -> Option<Self> {
        let number = identifier.rsplit("_chunk_").next()?.parse().ok()?;
        Some(Self { chunk: Some(number), ..self.clone() })
    }

    pub fn chunks(&self) -> impl Iterator<Item = Self> {
        (0..CHUNKS).map(|number| Self { chunk: Some(number), ..self.clone() })
    }

    pub fn has_an_archive(&self) -> bool {
        self.chunk.is_none_or(|number| number < CHUNKS)
    }

    pub fn record(&self, file: &File) -> Value {
        let mut record = json!({
            "identifier": self.identifier(),
            "name": self.project.name(),
            "version": file.etag,
            "date_modified": MODIFIED,
            "is_part_of": {"identifier": self.project.identifier},
            "in_language": {"identifier": self.project.language()},
            "namespace": {"identifier": self.namespace},
            "size": {"value": file.size() as f64 / 1e6, "unit_text": "MB"},
        });
        if self.chunk.is_none() && !self.is_batch() {
            record["chunks"] = self.chunks().map(|chunk| chunk.identifier()).collect();
        }
        record
    }

    /// A .tar.gz with a file of NDJSON for each chunk, so a snapshot holds what its chunks hold.
    pub fn archive(&self, version: u64) -> io::Result<Vec<u8>> {
        let mut archive = tar::Builder::new(GzEncoder::new(Vec::new(), Compression::fast()));
        for part in self.parts() {
            let lines =
                self.numbers(part).map(|number| format!("{}\n", self.line(number, version)));
            let text: String = lines.collect();
            let mut header = tar::Header::new_gnu();
            header.set_size(text.len() as u64);
            header.set_mode(0o644);
            header.set_mtime(MTIME);
            archive.append_data(&mut header, self.member_name(part), text.as_bytes())?;
        }
        archive.into_inner()?.finish()
    }

    fn identifier(&self) -> String {
        let whole = match (self.series.is_wikidata(), self.namespace) {
            (true, PROPERTIES) => "properties".to_owned(),
            (true, _) => "items".to_owned(),
            (false, namespace) => format!("{}_namespace_{namespace}", self.project.identifier),
        };
        self.chunk.map_or(whole.clone(), |number| format!("{whole}_chunk_{number}"))
    }

    /// A caller chose the project's name, so it must not become a path.
    fn member_name(&self, part: u32) -> String {
        let letters = self.project.identifier.chars().filter(char::is_ascii_alphanumeric);
        let project: String = letters.take(40).collect();
        format!("{project}_namespace_{}_{part}.ndjson", self.namespace)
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

    /// Of the articles in a part. Only one snapshot is of any size, as a listing packs them all.
    fn numbers(&self, part: u32) -> Range<u32> {
        let is_main = self.series == Series::Articles && self.project.identifier == "enwiki";
        let count = if is_main && self.namespace == 0 { 500 } else { 10 };
        part * count + 1..(part + 1) * count + 1
    }

    fn line(&self, number: u32, version: u64) -> Value {
        let name = match &self.series {
            Series::Batch { hour, .. } => format!("Simulated edit {number} of {hour}"),
            _ => format!("Simulated article {number}"),
        };
        let text = content::prose(&name);
        let mut record = match self.series {
            _ if self.series.is_wikidata() => {
                let kind = if self.namespace == PROPERTIES { 'P' } else { 'Q' };
                content::entity(&format!("{kind}{number}"))
            }
            Series::StructuredContents => content::structured(&self.project, &name, &text),
            _ => content::article_in(&self.project, &name, &text),
        };
        record["namespace"] = json!({"identifier": self.namespace});
        record["version"]["identifier"] = version.into();
        let event = format!("{version}-{number}");
        record["event"] = json!({"identifier": event, "type": "update", "date_created": MODIFIED});
        record
    }
}
