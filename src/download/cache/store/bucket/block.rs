//! A block: what is held of one mebibyte of a file.
//!
//! It is stored as the number of its pieces, the start and end of each within the block, their bytes,
//! and a CRC-32 of all that and of where the block belongs. The numbers have 32 bits, high byte first.
//! Blocks are written whole, as one piece. Only those of an earlier release can have more.

use std::ops::Range;

use bytes::{Buf, BufMut, Bytes};

use super::name::CopyName;
use crate::download::cache::spans::length;
use crate::shared::Bucket;

pub const BLOCK: u64 = 1 << 20;
/// What a block of one piece takes besides its bytes.
pub const OVERHEAD: u64 = Bucket::BLOCK_OBJECT as u64 - BLOCK;
/// More than any block takes: the cache keeps a file in at most 4,096 pieces.
pub const MAX_STORED: usize = Bucket::BLOCK_OBJECT + (64 << 10);

/// A block that was read and found sound.
pub struct Block {
    /// By their places in the file.
    pieces: Vec<(Range<u64>, Bytes)>,
}

/// The part of a file of `size` bytes that the block with this number stands for.
pub fn range_of(number: u64, size: u64) -> Range<u64> {
    let start = number.saturating_mul(BLOCK).min(size);
    start..start.saturating_add(BLOCK).min(size)
}

/// The start of `range`, as far as it lies in one block.
pub fn first_part(range: &Range<u64>) -> Range<u64> {
    range.start..range_of(range.start / BLOCK, range.end).end
}

impl Block {
    /// `None` if it is damaged, or belongs elsewhere.
    pub fn parse(copy: &CopyName, number: u64, mut stored: Bytes) -> Option<Self> {
        let mut ending = stored.split_off(stored.len().checked_sub(4)?);
        if ending.get_u32() != checksum(copy, number, &stored) {
            return None;
        }
        let whole = range_of(number, copy.version.size);
        let count = stored.try_get_u32().ok()? as usize;
        let mut table = take(&mut stored, count.checked_mul(8)?)?;
        let mut pieces = Vec::new();
        while table.has_remaining() {
            let start = whole.start.checked_add(table.get_u32().into())?;
            let end = whole.start.checked_add(table.get_u32().into())?;
            let bytes = take(&mut stored, end.checked_sub(start)? as usize)?;
            pieces.push((start..end, bytes));
        }
        let fits = pieces.iter().all(|(range, _)| range.end <= whole.end);
        (fits && stored.is_empty()).then_some(Self { pieces })
    }

    /// `None` unless it holds all of `wanted`.
    pub fn read(&self, wanted: &Range<u64>) -> Option<Bytes> {
        let holds = |range: &Range<u64>| range.start <= wanted.start && wanted.end <= range.end;
        let (range, bytes) = self.pieces.iter().find(|(range, _)| holds(range))?;
        Some(
            bytes.slice((wanted.start - range.start) as usize..(wanted.end - range.start) as usize),
        )
    }
}

/// The stored form of a whole block, from its bytes in order.
pub fn render(copy: &CopyName, number: u64, chunks: &[Bytes]) -> Bytes {
    let length = length(&range_of(number, copy.version.size));
    let mut stored = Vec::with_capacity((length + OVERHEAD) as usize);
    [1, 0, length as u32].into_iter().for_each(|number| stored.put_u32(number));
    chunks.iter().for_each(|chunk| stored.put_slice(chunk));
    stored.put_u32(checksum(copy, number, &stored));
    stored.into()
}

fn checksum(copy: &CopyName, number: u64, bytes: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&copy.file);
    hasher.update(format!("{}/{number}/", copy.version).as_bytes());
    hasher.update(bytes);
    hasher.finalize()
}

fn take(bytes: &mut Bytes, count: usize) -> Option<Bytes> {
    (count <= bytes.len()).then(|| bytes.split_to(count))
}

#[cfg(test)]
mod tests {
    use super::super::name::VersionId;
    use super::*;
    use crate::base::clock::Time;
    use crate::download::range::Version;
    use crate::shared::Stamp;

    const SIZE: u64 = 3 * BLOCK + 200;

    fn copy(etag: &str) -> CopyName {
        let version = VersionId::of(&Version { etag: etag.to_owned(), size: SIZE });
        CopyName::new([7; 32], version, Stamp { made_at: Time(1), purged_at: Time(0) })
    }

    fn content(range: Range<u64>) -> Vec<u8> {
        range.map(|at| (at % 251) as u8).collect()
    }

    #[test]
    fn any_change_and_any_other_place_is_noticed() {
        let chunks = [3 * BLOCK..SIZE - 9, SIZE - 9..SIZE].map(|range| content(range).into());
        let stored = render(&copy("v"), 3, &chunks);
        assert_eq!(stored.len() as u64, 200 + OVERHEAD);
        let block = Block::parse(&copy("v"), 3, stored.clone()).unwrap();
        assert_eq!(block.read(&(SIZE - 20..SIZE)).unwrap(), content(SIZE - 20..SIZE));
        for at in 0..stored.len() {
            let mut flipped = stored.to_vec();
            flipped[at] ^= 1;
            assert!(Block::parse(&copy("v"), 3, flipped.into()).is_none());
            assert!(Block::parse(&copy("v"), 3, stored.slice(..at)).is_none());
        }
        assert!(Block::parse(&copy("v"), 2, stored.clone()).is_none());
        assert!(Block::parse(&copy("w"), 3, stored).is_none());
    }
}
