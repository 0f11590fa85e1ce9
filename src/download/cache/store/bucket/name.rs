//! The names of the objects in the bucket. The first folder is the version of their format.

use std::fmt;

use hex::FromHex;

use crate::base::clock::Time;
use crate::base::sha256;
use crate::download::file::FileId;
use crate::download::range::Version;
use crate::shared::Stamp;

pub const INDEX: &str = "1/index";
pub const BLOCKS: &str = "1/blocks";
/// Written before each listing of the index, whose dates then show the bucket's own time.
pub const CLOCK: &str = "1/index/clock";

/// One copy of one version of a file. Its successor gets another name, so that removing it harms none.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct CopyName {
    pub file: FileId,
    pub stamp: Stamp,
    pub version: VersionId,
    pub random: u32,
}

/// A version, in a form that fits in a name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct VersionId {
    etag_hash: [u8; 8],
    pub size: u64,
}

/// An object in the index, which says one thing about a copy. A listing so says all but which bytes
/// are held.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Mark {
    /// Without it, the copy is only waiting to be deleted.
    Manifest,
    /// Its date orders evictions, and it holds the time of the last HEAD that showed the version.
    Used,
    /// A replica is reading or filling it, if this is recent.
    Open { writer: u32 },
    /// The blocks take about this many bytes. Those of different writers add up.
    Room {
        writer: u32,
        bytes: u64,
        /// Set only by an earlier release, while it fills the copy.
        is_claimed: bool,
    },
}

impl VersionId {
    pub fn of(version: &Version) -> Self {
        let mut etag_hash = [0; 8];
        etag_hash.copy_from_slice(&sha256(version.etag.as_bytes())[..8]);
        Self { etag_hash, size: version.size }
    }
}

impl fmt::Display for VersionId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", hex::encode(self.etag_hash), self.size)
    }
}

impl CopyName {
    pub fn new(file: FileId, version: VersionId, stamp: Stamp) -> Self {
        Self { file, stamp, version, random: fastrand::u32(..) }
    }

    /// `FILE/STEM.MARK` below [`INDEX`].
    pub fn parse_mark(name: &str) -> Option<(Self, Mark)> {
        let (file, rest) = name.split_once('/')?;
        let (stem, mark) = rest.split_once('.')?;
        let copy = Self::parse(file, stem)?;
        let mark = Mark::parse(mark)?;
        (copy.mark(mark) == format!("{INDEX}/{name}")).then_some((copy, mark))
    }

    /// `FILE-STEM` below [`BLOCKS`].
    pub fn parse_folder(name: &str) -> Option<Self> {
        let (file, stem) = name.split_once('-')?;
        Self::parse(file, stem).filter(|copy| copy.id() == name)
    }

    pub fn mark(&self, mark: Mark) -> String {
        format!("{}/{}.{mark}", index_of(&self.file), self.stem())
    }

    pub fn folder(&self) -> String {
        format!("{BLOCKS}/{}", self.id())
    }

    pub fn id(&self) -> String {
        format!("{}-{}", hex::encode(self.file), self.stem())
    }

    pub fn block(&self, number: u64) -> String {
        format!("{}/{number:08}", self.folder())
    }

    fn stem(&self) -> String {
        let Stamp { made_at, purged_at } = self.stamp;
        format!("{}-{}-{}-{}", made_at.0, purged_at.0, self.version, self.random)
    }

    fn parse(file: &str, stem: &str) -> Option<Self> {
        let parts: Vec<_> = stem.split('-').collect();
        let [made_at, purged_at, etag_hash, size, random] = parts[..] else { return None };
        Some(Self {
            file: FromHex::from_hex(file).ok()?,
            stamp: Stamp {
                made_at: Time(made_at.parse().ok()?),
                purged_at: Time(purged_at.parse().ok()?),
            },
            version: VersionId {
                etag_hash: FromHex::from_hex(etag_hash).ok()?,
                size: size.parse().ok()?,
            },
            random: random.parse().ok()?,
        })
    }
}

/// The folder that has the marks of a file's copies.
pub fn index_of(file: &FileId) -> String {
    format!("{INDEX}/{}", hex::encode(file))
}

/// The number of the block with this name in a copy's folder.
pub fn block_number(name: &str) -> Option<u64> {
    name.parse().ok().filter(|number| format!("{number:08}") == name)
}

impl Mark {
    /// All replicas write a copy's size as one writer, so that their figures do not add up.
    pub fn size(bytes: u64) -> Self {
        Self::Room { writer: 0, bytes, is_claimed: false }
    }

    fn parse(text: &str) -> Option<Self> {
        let room = |writer: &str, bytes: &str, is_claimed| {
            Some(Self::Room {
                writer: writer.parse().ok()?,
                bytes: bytes.parse().ok()?,
                is_claimed,
            })
        };
        match text.split('-').collect::<Vec<_>>()[..] {
            ["json"] => Some(Self::Manifest),
            ["used"] => Some(Self::Used),
            ["open", writer] => Some(Self::Open { writer: writer.parse().ok()? }),
            ["room", writer, bytes] => room(writer, bytes, false),
            ["claim", writer, bytes] => room(writer, bytes, true),
            _ => None,
        }
    }
}

impl fmt::Display for Mark {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Manifest => f.write_str("json"),
            Self::Used => f.write_str("used"),
            Self::Open { writer } => write!(f, "open-{writer}"),
            Self::Room { writer, bytes, is_claimed: false } => write!(f, "room-{writer}-{bytes}"),
            Self::Room { writer, bytes, is_claimed: true } => write!(f, "claim-{writer}-{bytes}"),
        }
    }
}
