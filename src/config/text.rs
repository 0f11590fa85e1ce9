//! Reads the small text files that people write, however their editor saved them.

use std::fs::File;
use std::io::Read;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

const MAX_FILE: u64 = 4 << 20;

/// What tells that a file has changed.
#[derive(Clone, Copy, PartialEq)]
pub struct Stamp {
    /// Its inode, length and change time.
    version: Option<(u64, u64, i64, i64)>,
    /// A file that is mounted alone stays when an editor puts another in its place.
    pub is_unlinked: bool,
}

impl Stamp {
    pub fn of(path: &Path) -> Self {
        let file = std::fs::metadata(path).ok().filter(|file| file.is_file());
        Self {
            is_unlinked: file.as_ref().is_some_and(|file| file.nlink() == 0),
            version: file.map(|file| (file.ino(), file.len(), file.ctime(), file.ctime_nsec())),
        }
    }
}

/// The file's text with LF line ends, or one line on why it cannot be had.
pub fn read_text(path: &Path) -> Result<String, String> {
    decode(&read(path)?).ok_or_else(|| {
        format!("{} is neither UTF-8 nor UTF-16 text; save it as UTF-8", path.display())
    })
}

/// As much of the text as there is in a file with stray bytes.
pub(super) fn read_lossy(path: &Path) -> Result<String, String> {
    let bytes = read(path)?;
    Ok(decode(&bytes).unwrap_or_else(|| String::from_utf8_lossy(&bytes).replace('\0', "")))
}

pub(super) fn read(path: &Path) -> Result<Vec<u8>, String> {
    let mut bytes = Vec::new();
    File::open(path).and_then(|file| file.take(MAX_FILE + 1).read_to_end(&mut bytes)).map_err(
        |error| {
            format!(
                "cannot read {}: {error}; check the path and that this user may read it",
                path.display()
            )
        },
    )?;
    if bytes.len() as u64 > MAX_FILE {
        return Err(format!("{} is over 4 MiB; check that it is the right file", path.display()));
    }
    Ok(bytes)
}

/// `text` with the encoding and the line ends of a file that has these bytes.
pub(super) fn encode_like(file: &[u8], text: &str) -> Vec<u8> {
    let encoding = Encoding::of(file);
    let is_from_windows = encoding.decode(file).is_some_and(|old| old.contains("\r\n"));
    let text = text.replace('\n', if is_from_windows { "\r\n" } else { "\n" });
    match encoding {
        Encoding::Utf8 => text.into_bytes(),
        Encoding::Utf16Le => text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        Encoding::Utf16Be => text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
    }
}

#[derive(Clone, Copy)]
enum Encoding {
    Utf8,
    Utf16Le,
    Utf16Be,
}

impl Encoding {
    /// Without a byte-order mark, UTF-16 shows by the zero beside its first letter.
    fn of(bytes: &[u8]) -> Self {
        match bytes {
            [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => Self::Utf16Le,
            [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => Self::Utf16Be,
            _ => Self::Utf8,
        }
    }

    fn decode(self, bytes: &[u8]) -> Option<String> {
        match self {
            Self::Utf8 => str::from_utf8(bytes).ok().map(str::to_owned),
            Self::Utf16Le => utf16(bytes, u16::from_le_bytes),
            Self::Utf16Be => utf16(bytes, u16::from_be_bytes),
        }
    }
}

fn decode(bytes: &[u8]) -> Option<String> {
    let text = Encoding::of(bytes).decode(bytes)?;
    let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n");
    (!text.contains('\0')).then_some(text)
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Option<String> {
    let (pairs, []) = bytes.as_chunks() else { return None };
    char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<_, _>>().ok()
}
