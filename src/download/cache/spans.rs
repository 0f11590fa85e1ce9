//! A set of byte positions, as sorted ranges that neither touch nor overlap.

use std::ops::Range;

use serde::{Deserialize, Deserializer, Serialize};

/// Some of a file's bytes.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct Spans(Vec<Range<u64>>);

pub fn length(range: &Range<u64>) -> u64 {
    range.end.saturating_sub(range.start)
}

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

    pub fn remove(&mut self, range: Range<u64>) {
        let first = self.0.partition_point(|span| span.end <= range.start);
        let after = self.0.partition_point(|span| span.start < range.end);
        if range.is_empty() || first >= after {
            return;
        }
        let ends = [self.0[first].start..range.start, range.end..self.0[after - 1].end];
        self.0.splice(first..after, ends.into_iter().filter(|end| !end.is_empty()));
    }

    /// The end of the span that holds `at`.
    pub fn end_of(&self, at: u64) -> Option<u64> {
        self.from(at).first().filter(|span| span.start <= at).map(|span| span.end)
    }

    /// The parts of `range` that are in the set.
    pub fn within(&self, range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let clip = move |span: &Range<u64>| span.start.max(range.start)..span.end.min(range.end);
        self.from(range.start).iter().map(clip).take_while(|part| !part.is_empty())
    }

    /// The parts of `range` that are not.
    pub fn gaps(&self, range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let mut at = range.start;
        let end = range.end..range.end;
        let before = move |span: Range<u64>| std::mem::replace(&mut at, span.end)..span.start;
        self.within(range).chain([end]).map(before).filter(|gap| !gap.is_empty())
    }

    pub fn holds(&self, range: &Range<u64>) -> bool {
        range.is_empty() || self.end_of(range.start) >= Some(range.end)
    }

    /// The bytes that are in both sets.
    pub fn and(&self, other: &Self) -> Self {
        Self(self.0.iter().flat_map(|span| other.within(span.clone())).collect())
    }

    /// The bytes that are in this set alone.
    pub fn without(&self, other: &Self) -> Self {
        Self(self.0.iter().flat_map(|span| other.gaps(span.clone())).collect())
    }

    pub fn add(&mut self, other: &Self) {
        self.extend(other.0.iter().cloned());
    }

    pub fn overlaps(&self, range: &Range<u64>) -> bool {
        self.within(range.clone()).next().is_some()
    }

    /// The position of the set's byte that has `count` others before it.
    pub fn nth(&self, mut count: u64) -> Option<u64> {
        for span in &self.0 {
            if count < length(span) {
                return Some(span.start + count);
            }
            count -= length(span);
        }
        None
    }

    pub fn ranges(&self) -> &[Range<u64>] {
        &self.0
    }

    /// The position after the last byte.
    pub fn end(&self) -> Option<u64> {
        self.0.last().map(|span| span.end)
    }

    pub fn bytes(&self) -> u64 {
        self.0.iter().map(length).sum()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The spans that end after `at`.
    fn from(&self, at: u64) -> &[Range<u64>] {
        &self.0[self.0.partition_point(|span| span.end <= at)..]
    }
}

impl Extend<Range<u64>> for Spans {
    fn extend<I: IntoIterator<Item = Range<u64>>>(&mut self, ranges: I) {
        ranges.into_iter().for_each(|range| self.insert(range));
    }
}

impl FromIterator<Range<u64>> for Spans {
    fn from_iter<I: IntoIterator<Item = Range<u64>>>(ranges: I) -> Self {
        let mut spans = Self::default();
        spans.extend(ranges);
        spans
    }
}

/// The ranges may come in any order.
impl<'de> Deserialize<'de> for Spans {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Vec::deserialize(deserializer).map(Self::from_iter)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;

    use super::*;

    fn ranges() -> impl Strategy<Value = Vec<Range<u64>>> {
        let range = (0..60u64, 0..9u64).prop_map(|(start, length)| start..start + length);
        prop::collection::vec(range, 0..12)
    }

    fn plain(ranges: impl IntoIterator<Item = Range<u64>>) -> BTreeSet<u64> {
        ranges.into_iter().flatten().collect()
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn it_agrees_with_a_plain_set(ours in ranges(), others in ranges()) {
            let spans: Spans = ours.iter().cloned().collect();
            let set = plain(ours);
            prop_assert_eq!(spans.bytes(), set.len() as u64);
            for at in 0..70 {
                let end = (at..99).find(|at| !set.contains(at)).filter(|end| *end > at);
                prop_assert_eq!(spans.end_of(at), end);
                prop_assert_eq!(spans.nth(at), set.iter().nth(at as usize).copied());
            }
            for range in others.iter().cloned() {
                let asked = plain([range.clone()]);
                prop_assert_eq!(spans.holds(&range), asked.is_subset(&set));
                prop_assert_eq!(plain(spans.within(range.clone())), &asked & &set);
                prop_assert_eq!(plain(spans.gaps(range.clone())), &asked - &set);
                let mut less = spans.clone();
                less.remove(range);
                let expected = (&set - &asked).into_iter().map(|at| at..at + 1);
                prop_assert_eq!(less, expected.collect::<Spans>());
            }
            let rest = spans.without(&others.iter().cloned().collect());
            prop_assert_eq!(plain(rest.0), &set - &plain(others.clone()));
            let both = spans.and(&others.iter().cloned().collect());
            prop_assert_eq!(plain(both.0), &set & &plain(others));
        }
    }
}
