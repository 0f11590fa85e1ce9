//! A file's bytes in memory, on their way from storage to the stores. Readers of this replica need not
//! wait for a store to have them.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;

use super::spans::Spans;

#[derive(Default)]
pub struct Buffer {
    /// By position. None overlaps another.
    pub chunks: BTreeMap<u64, Bytes>,
    pub spans: Spans,
}

impl Buffer {
    pub fn insert(&mut self, at: u64, bytes: &Bytes) {
        let range = at..at + bytes.len() as u64;
        for gap in self.spans.gaps(range.clone()) {
            self.chunks
                .insert(gap.start, bytes.slice((gap.start - at) as usize..(gap.end - at) as usize));
        }
        self.spans.insert(range);
    }

    /// The first bytes of `range`.
    pub fn read(&self, range: &Range<u64>) -> Option<Bytes> {
        let (at, chunk) = self.chunks.range(..=range.start).next_back()?;
        let end = range.end.min(at + chunk.len() as u64);
        (range.start < end).then(|| chunk.slice((range.start - at) as usize..(end - at) as usize))
    }

    /// All of `range`, in order.
    pub fn read_all(&self, mut range: Range<u64>) -> Option<Vec<Bytes>> {
        let mut chunks = self.spans.holds(&range).then(Vec::new)?;
        while let Some(chunk) = self.read(&range) {
            range.start += chunk.len() as u64;
            chunks.push(chunk);
        }
        Some(chunks)
    }

    /// Drops the chunks that have none of the bytes in `needed`.
    pub fn keep(&mut self, needed: &Spans) {
        self.chunks.retain(|at, chunk| {
            let range = *at..at + chunk.len() as u64;
            let is_needed = needed.overlaps(&range);
            if !is_needed {
                self.spans.remove(range);
            }
            is_needed
        });
    }

    /// Drops the chunks that lie wholly in `range`.
    pub fn remove(&mut self, range: Range<u64>) {
        let is_within = |at: &u64, chunk: &mut Bytes| at + chunk.len() as u64 <= range.end;
        for (at, chunk) in self.chunks.extract_if(range.clone(), is_within) {
            self.spans.remove(at..at + chunk.len() as u64);
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn it_gives_the_right_bytes_of_whatever_it_says_it_has(
            steps in prop::collection::vec((0..4u8, 0..60u64, 1..20u64), 1..30),
        ) {
            let content = |range: Range<u64>| Vec::from_iter(range.map(|at| at as u8));
            let mut buffer = Buffer::default();
            for (action, start, length) in steps {
                let range = start..start + length;
                match action {
                    0 => buffer.remove(range.clone()),
                    1 => buffer.keep(&Spans::from_iter([range.clone()])),
                    _ => buffer.insert(start, &content(range.clone()).into()),
                }
                prop_assert!(action < 2 || buffer.spans.holds(&range));
                for span in buffer.spans.ranges() {
                    prop_assert_eq!(buffer.read_all(span.clone()).unwrap().concat(), content(span.clone()));
                    prop_assert_eq!(buffer.read(&(span.end..99)), None);
                }
            }
        }
    }
}
