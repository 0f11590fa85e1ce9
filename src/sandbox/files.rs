//! The bytes behind each download: real archives, or noise of any size that takes no memory.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::LazyLock;
use std::time::{Duration, UNIX_EPOCH};

use bytes::Bytes;

use super::export::{Export, Series};

const PIECE: u64 = 128 << 10;
/// The noise repeats at a prime, so that no round offset can pass for another.
const PERIOD: u64 = 1_000_003;
const MAX_PACKED: usize = 256;
const IMAGE: &str = "<svg xmlns=\"http://www.w3.org/2000/svg\" viewBox=\"0 0 2 2\">\
    <circle cx=\"1\" cy=\"1\" r=\"1\"/></svg>\n";

static PATTERN: LazyLock<Bytes> = LazyLock::new(|| {
    let mut bytes = vec![0; PERIOD as usize];
    fastrand::Rng::with_seed(1).fill(&mut bytes);
    bytes.into()
});

/// All files. They are replaced together.
pub struct Files {
    pub version: u64,
    /// With it, every file is the same noise of this length.
    pub noise: Option<u64>,
    packed: BTreeMap<(u64, Export), File>,
}

/// One version of one file.
#[derive(Clone)]
pub struct File {
    /// Without its quotes.
    pub etag: String,
    version: u64,
    content: Content,
}

#[derive(Clone)]
enum Content {
    Noise(u64),
    Held(Bytes),
}

impl Files {
    pub fn new(noise: Option<u64>) -> Self {
        Self { version: 1, noise, packed: BTreeMap::new() }
    }

    /// The file at a decoded path that ends in `/download`.
    pub fn at(&mut self, path: &str) -> Option<File> {
        if let Some(noise) = self.noise() {
            return Some(noise);
        }
        let segments: Vec<_> = path.split('/').filter(|segment| !segment.is_empty()).collect();
        let ["v2", api, segments @ .., "download"] = &segments[..] else { return None };
        if *api == "files" {
            return Some(self.holding(IMAGE.into()));
        }
        let export = match Series::of(api, segments)? {
            (series, [id]) => Export::named(series, id),
            (series, [id, "chunks", chunk]) => Export::named(series, id).chunk(chunk)?,
            _ => return None,
        };
        self.of(&export)
    }

    pub fn of(&mut self, export: &Export) -> Option<File> {
        let key = (self.version, export.clone());
        if let Some(file) = self.noise().or_else(|| self.packed.get(&key).cloned()) {
            return Some(file);
        }
        if !export.has_an_archive() {
            return None;
        }
        let file = self.holding(export.archive(self.version).ok()?.into());
        if self.packed.len() >= MAX_PACKED {
            self.packed.clear();
        }
        self.packed.insert(key, file.clone());
        Some(file)
    }

    fn noise(&self) -> Option<File> {
        let version = self.version;
        let content = Content::Noise(self.noise?);
        Some(File { etag: format!("{version:032x}-7"), version, content })
    }

    fn holding(&self, bytes: Bytes) -> File {
        let etag = format!("{:08x}{:024x}", crc32fast::hash(&bytes), self.version);
        File { etag, version: self.version, content: Content::Held(bytes) }
    }
}

impl File {
    pub fn size(&self) -> u64 {
        match &self.content {
            Content::Noise(size) => *size,
            Content::Held(bytes) => bytes.len() as u64,
        }
    }

    pub fn last_modified(&self) -> String {
        let seconds = 1_767_225_600 + self.version * 86_400;
        httpdate::fmt_http_date(UNIX_EPOCH + Duration::from_secs(seconds))
    }

    /// `range` must lie within the file.
    pub fn pieces(&self, range: Range<u64>) -> Box<dyn Iterator<Item = Bytes> + Send> {
        match &self.content {
            Content::Noise(_) => Box::new(file_bytes(self.version, range)),
            Content::Held(bytes) => {
                Box::new(std::iter::once(bytes.slice(range.start as usize..range.end as usize)))
            }
        }
    }
}

/// These bytes of the noise of a `version`, in pieces.
pub fn file_bytes(version: u64, mut range: Range<u64>) -> impl Iterator<Item = Bytes> {
    std::iter::from_fn(move || {
        let start = (range.start % PERIOD + version * 7919) % PERIOD;
        let length = range.end.saturating_sub(range.start).min(PIECE).min(PERIOD - start);
        range.start += length;
        (length > 0).then(|| PATTERN.slice(start as usize..(start + length) as usize))
    })
}
