//! The bytes behind each download: real archives, or noise of any size that takes no memory.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::LazyLock;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bytes::Bytes;
use jiff::Timestamp;

use super::export::{Export, Series};
use super::story::Story;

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
    pub story: Story,
    /// By date.
    packed: BTreeMap<(i64, Export), File>,
}

/// One version of one file.
#[derive(Clone)]
pub struct File {
    /// Without its quotes.
    pub etag: String,
    /// In seconds since 1970.
    pub date: i64,
    content: Content,
}

#[derive(Clone)]
enum Content {
    Noise { size: u64, version: u64 },
    Held(Bytes),
}

impl Files {
    pub fn new(noise: Option<u64>) -> Self {
        Self { version: 1, noise, story: Story::default(), packed: BTreeMap::new() }
    }

    /// The file at a decoded path that ends in `/download`.
    pub fn at(&mut self, path: &str, now: SystemTime) -> Option<File> {
        if let Some(noise) = self.noise() {
            return Some(noise);
        }
        let segments: Vec<_> = path.split('/').filter(|segment| !segment.is_empty()).collect();
        let ["v2", api, segments @ .., "download"] = &segments[..] else { return None };
        if *api == "files" {
            return Some(self.holding(IMAGE.into(), self.date()));
        }
        let export = match Series::of(api, segments)? {
            (series, [id]) => Export::named(series, id),
            (series, [id, "chunks", chunk]) => Export::named(series, id).chunk(chunk)?,
            _ => return None,
        };
        self.of(&export, now)
    }

    pub fn of(&mut self, export: &Export, now: SystemTime) -> Option<File> {
        if let Some(noise) = self.noise() {
            return Some(noise);
        }
        // Each replacement is a second younger than the one before.
        let date = export.date(Timestamp::try_from(now).ok()?.as_second())?;
        let date = date + self.version.cast_signed() - 1;
        let key = (date, export.clone());
        if let Some(file) = self.packed.get(&key) {
            return Some(file.clone());
        }
        let file = self.holding(export.archive(&self.story, date, self.version).ok()?.into(), date);
        if self.packed.len() >= MAX_PACKED {
            self.packed.clear();
        }
        self.packed.insert(key, file.clone());
        Some(file)
    }

    fn noise(&self) -> Option<File> {
        let version = self.version;
        let content = Content::Noise { size: self.noise?, version };
        Some(File { etag: format!("{version:032x}-7"), date: self.date(), content })
    }

    fn holding(&self, bytes: Bytes, date: i64) -> File {
        let etag = format!("{:08x}{:024x}", crc32fast::hash(&bytes), self.version);
        File { etag, date, content: Content::Held(bytes) }
    }

    /// Of the files that the story does not date: a day in January 2026 for each version.
    fn date(&self) -> i64 {
        1_767_225_600 + self.version.cast_signed() * 86_400
    }
}

impl File {
    pub fn size(&self) -> u64 {
        match &self.content {
            Content::Noise { size, .. } => *size,
            Content::Held(bytes) => bytes.len() as u64,
        }
    }

    pub fn last_modified(&self) -> String {
        httpdate::fmt_http_date(UNIX_EPOCH + Duration::from_secs(self.date.unsigned_abs()))
    }

    /// `range` must lie within the file.
    pub fn pieces(&self, range: Range<u64>) -> Box<dyn Iterator<Item = Bytes> + Send> {
        match &self.content {
            Content::Noise { version, .. } => Box::new(file_bytes(*version, range)),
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
