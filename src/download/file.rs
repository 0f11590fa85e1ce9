//! The names by which links and caches know a file.

use percent_encoding::percent_decode_str;

use crate::base::sha256;
use crate::upstream::Call;

/// The hash of a download's decoded path and its query.
pub type FileId = [u8; 32];

pub fn file_id(call: &Call) -> FileId {
    let target = &call.request.target;
    let path = sha256(&percent_decode_str(target.path()).collect::<Vec<_>>());
    sha256(&[&path, target.query().unwrap_or_default().as_bytes()].concat())
}
