//! A block: what is held of one mebibyte of a file.
//!
//! It is stored as the number of its pieces, the start and end of each within the block, their bytes,
//! and a CRC-32 of all that and of where the block belongs. The numbers have 32 bits, high byte first.

use std::ops::Range;

use bytes::{Buf, BufMut, Bytes};

use super::super::spans::{Spans, length};
use super::name::CopyName;

pub const BLOCK: u64 = 1 << 20;
/// What a block of one piece takes besides its bytes.
pub const OVERHEAD: u64 = 16;
/// More than any block takes: the cache keeps a file in at most 4,096 pieces.
pub const MAX_STORED: usize = 2 << 20;

/// A block that was read and found sound.
pub struct Block {
    /// By their places in the file.
    pieces: Vec<(Range<u64>, Bytes)>,
}

/// A block that is being put together.
pub struct Draft {
    range: Range<u64>,
    bytes: Vec<u8>,
    pub held: Spans,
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
        Some(bytes.slice(offsets(wanted, range.start)))
    }
}

impl Draft {
    pub fn new(number: u64, size: u64) -> Self {
        let range = range_of(number, size);
        Self { bytes: vec![0; length(&range) as usize], range, held: Spans::default() }
    }

    pub fn range(&self) -> Range<u64> {
        self.range.clone()
    }

    pub fn is_complete(&self) -> bool {
        self.held.holds(&self.range)
    }

    /// The bytes must lie within the block.
    pub fn write(&mut self, at: u64, bytes: &[u8]) {
        let range = at..at + bytes.len() as u64;
        self.bytes[offsets(&range, self.range.start)].copy_from_slice(bytes);
        self.held.insert(range);
    }

    /// Adds what the same block held when it was last stored.
    pub fn merge(&mut self, stored: &Block) {
        for (range, bytes) in &stored.pieces {
            self.write(range.start, bytes);
        }
    }

    pub fn render(&self, copy: &CopyName) -> Bytes {
        let pieces: Vec<_> =
            self.held.ranges().iter().map(|piece| offsets(piece, self.range.start)).collect();
        let mut stored = Vec::with_capacity(self.held.bytes() as usize + 8 * pieces.len() + 8);
        stored.put_u32(pieces.len() as u32);
        for piece in &pieces {
            stored.put_u32(piece.start as u32);
            stored.put_u32(piece.end as u32);
        }
        for piece in pieces {
            stored.put_slice(&self.bytes[piece]);
        }
        stored.put_u32(checksum(copy, self.range.start / BLOCK, &stored));
        stored.into()
    }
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

fn offsets(range: &Range<u64>, from: u64) -> Range<usize> {
    (range.start - from) as usize..(range.end - from) as usize
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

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

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_block_gives_what_was_written_in_any_number_of_steps_and_no_more(
            pieces in prop::collection::vec((0..170u64, 1..30u64), 1..6),
        ) {
            let mut held = Spans::default();
            let mut block = None;
            for (start, count) in pieces {
                let range = 3 * BLOCK + start..3 * BLOCK + start + count;
                let mut draft = Draft::new(3, SIZE);
                draft.write(range.start, &content(range.clone()));
                block.iter().for_each(|stored| draft.merge(stored));
                block = Block::parse(&copy("v"), 3, draft.render(&copy("v")));
                held.insert(range);
            }
            let block = block.unwrap();
            for start in 3 * BLOCK..SIZE - 5 {
                let range = start..start + 5;
                let expected = held.holds(&range).then(|| content(range.clone()).into());
                prop_assert_eq!(block.read(&range), expected);
            }
        }
    }

    #[test]
    fn any_change_and_any_other_place_is_noticed() {
        let mut draft = Draft::new(3, SIZE);
        draft.write(3 * BLOCK, &content(3 * BLOCK..SIZE));
        let stored = draft.render(&copy("v"));
        assert_eq!(stored.len() as u64, 200 + OVERHEAD);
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
