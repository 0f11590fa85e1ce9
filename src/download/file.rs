//! The names by which links and caches know a file.

use percent_encoding::percent_decode_str;

use crate::base::clock::Time;
use crate::base::sha256;
use crate::upstream::Call;
use crate::wme::chunk_paths;

/// The hash of a download's decoded path and its query. Without a query, it begins with the `PathId`.
pub type FileId = [u8; 32];

/// A file's id, and that of its other path if it is a chunk. Earlier releases cached it under either.
#[derive(Clone, Copy, Default)]
pub struct FileIds {
    pub id: FileId,
    alias: Option<FileId>,
    /// When an admin had last evicted its path, as of the request. Older copies are not for this request.
    pub evicted_at: Time,
}

impl FileIds {
    pub fn of(call: &Call, evicted_at: Time) -> Self {
        let target = &call.request.target;
        let query = target.query().unwrap_or_default().as_bytes();
        let hash = |path: &[u8]| sha256(&[&sha256(path), query].concat());
        let path = Vec::from_iter(percent_decode_str(target.path()));
        match str::from_utf8(&path).ok().and_then(chunk_paths) {
            Some([long, short]) => {
                Self { id: hash(long.as_bytes()), alias: Some(hash(short.as_bytes())), evicted_at }
            }
            None => Self { id: hash(&path), alias: None, evicted_at },
        }
    }

    pub fn all(self) -> impl Iterator<Item = FileId> {
        [self.id].into_iter().chain(self.alias)
    }
}
