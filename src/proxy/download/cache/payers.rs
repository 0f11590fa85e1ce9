//! Which client pays for each byte that a fill fetches. It does no I/O and reads no clock.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;

use super::progress::Id;

const MAX_GONE: usize = 64;

/// The readers of one file that have had something fetched. Those that found all of their range do not pay.
#[derive(Default)]
pub struct Payers {
    /// In the order in which they came.
    present: BTreeMap<Id, Asker>,
    /// The latest first.
    gone: VecDeque<Asker>,
    /// The client of the last reader of any kind. Even a scan of hits can have the rest fetched ahead.
    last: Arc<str>,
}

struct Asker {
    client: Arc<str>,
    range: Range<u64>,
}

impl Payers {
    pub fn join(&mut self, reader: Id, client: &str, range: &Range<u64>, is_held: bool) {
        self.last = client.into();
        if !is_held {
            self.present.insert(reader, Asker { client: self.last.clone(), range: range.clone() });
        }
    }

    pub fn leave(&mut self, reader: Id) {
        if let Some(asker) = self.present.remove(&reader) {
            self.gone.push_front(asker);
            self.gone.truncate(MAX_GONE);
        }
    }

    /// Each client with its part of the range. The parts add up to all of it.
    pub fn split(&self, mut rest: Range<u64>) -> Vec<(Arc<str>, u64)> {
        let mut parts = Vec::new();
        while !rest.is_empty() {
            let at = rest.start;
            let edges = self.present.values().flat_map(|it| [it.range.start, it.range.end]);
            let end = edges.filter(|edge| *edge > at).fold(rest.end, u64::min);
            parts.push((self.payer_of(at).clone(), end - at));
            rest.start = end;
        }
        parts
    }

    /// The first who came of those who are waiting for the byte. If nobody is, it is fetched ahead of a
    /// reader or after it has left, so it goes to the one who asked for the nearest range before it.
    fn payer_of(&self, at: u64) -> &Arc<str> {
        let waiting = self.present.values().find(|asker| asker.range.contains(&at));
        let distance = |asker: &&Asker| at.checked_sub(asker.range.start).unwrap_or(u64::MAX);
        let nearest = || self.present.values().chain(&self.gone).min_by_key(distance);
        waiting.or_else(nearest).map_or(&self.last, |asker| &asker.client)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn bill(payers: &Payers, range: Range<u64>) -> Vec<(String, u64)> {
        let mut sums = BTreeMap::new();
        for (client, bytes) in payers.split(range) {
            *sums.entry(client.to_string()).or_default() += bytes;
        }
        sums.into_iter().collect()
    }

    #[test]
    fn the_first_to_wait_pays_until_it_leaves() {
        let mut payers = Payers::default();
        payers.join(1, "a", &(10..20), false);
        payers.join(2, "b", &(0..30), false);
        payers.join(3, "hit", &(30..35), true);
        assert_eq!(bill(&payers, 0..30), [("a".into(), 10), ("b".into(), 20)]);
        payers.leave(1);
        assert_eq!(bill(&payers, 0..30), [("b".into(), 30)]);
        payers.leave(2);
        assert_eq!(bill(&payers, 0..5), [("b".into(), 5)]);
        assert_eq!(bill(&payers, 30..40), [("a".into(), 10)]);
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn each_byte_is_charged_once_and_never_to_a_hit(
            readers in prop::collection::vec((0..100u64, 1..50u64, any::<bool>(), any::<bool>()), 0..100),
            start in 0..150u64,
            length in 0..150u64,
        ) {
            let mut payers = Payers::default();
            payers.join(0, "miss", &(70..80), false);
            for (id, (start, length, is_held, leaves)) in (1..).zip(readers) {
                payers.join(id, if is_held { "hit" } else { "miss" }, &(start..start + length), is_held);
                if leaves {
                    payers.leave(id);
                }
            }
            let expected = Vec::from_iter((length > 0).then(|| ("miss".to_owned(), length)));
            prop_assert_eq!(bill(&payers, start..start + length), expected);
        }
    }
}
