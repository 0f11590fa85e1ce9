//! A set of byte positions, as sorted ranges that neither touch nor overlap.

use std::ops::Range;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Spans(Vec<Range<u64>>);

impl Spans {
    pub fn insert(&mut self, mut new: Range<u64>) {
        if new.is_empty() {
            return;
        }
        let first = self.0.partition_point(|span| span.end < new.start);
        let after = self.0.partition_point(|span| span.start <= new.end);
        for span in &self.0[first..after] {
            new = new.start.min(span.start)..new.end.max(span.end);
        }
        self.0.splice(first..after, [new]);
    }

    /// The end of the span that holds `at`; or else the start of the next one, if any.
    pub fn find(&self, at: u64) -> Result<u64, Option<u64>> {
        match self.0.get(self.0.partition_point(|span| span.end <= at)) {
            Some(span) if span.start <= at => Ok(span.end),
            next => Err(next.map(|span| span.start)),
        }
    }

    pub fn ranges(&self) -> &[Range<u64>] {
        &self.0
    }

    pub fn bytes(&self) -> u64 {
        self.0.iter().map(|span| span.end - span.start).sum()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn it_agrees_with_a_plain_set(ranges in prop::collection::vec((0..60u64, 0..9u64), 0..12)) {
            let (mut spans, mut plain) = (Spans::default(), std::collections::BTreeSet::new());
            for (start, length) in ranges {
                spans.insert(start..start + length);
                plain.extend(start..start + length);
            }
            prop_assert_eq!(spans.bytes(), plain.len() as u64);
            for at in 0..70 {
                let expected = match plain.contains(&at) {
                    true => Ok((at..99).find(|at| !plain.contains(at)).unwrap()),
                    false => Err(plain.range(at..).next().copied()),
                };
                prop_assert_eq!(spans.find(at), expected);
            }
        }
    }
}
