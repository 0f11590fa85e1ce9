//! Which client pays for each byte that a fill fetches. It does no I/O and reads no clock.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;

use super::progress::Id;

const MAX_GONE: usize = 64;

/// The readers of one file that lacked something, or were part of a scan and so had more fetched ahead.
#[derive(Default)]
pub struct Payers {
    /// In the order in which they came.
    present: BTreeMap<Id, Asker>,
    /// The latest first.
    gone: VecDeque<Asker>,
}

struct Asker {
    client: Arc<str>,
    range: Range<u64>,
}

impl Payers {
    pub fn join(&mut self, reader: Id, client: &str, range: Range<u64>) {
        self.present.insert(reader, Asker { client: client.into(), range });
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
            parts.push((self.payer_of(at), end - at));
            rest.start = end;
        }
        parts
    }

    /// The first who came of those who are waiting for the byte. If nobody is, it is fetched ahead of the
    /// nearest reader, or else of the last who has left.
    fn payer_of(&self, at: u64) -> Arc<str> {
        let is_before = |asker: &&Asker| asker.range.start <= at;
        let waiting = self.present.values().find(|asker| asker.range.contains(&at));
        let nearest = || self.present.values().filter(is_before).max_by_key(|it| it.range.start);
        let payer = waiting
            .or_else(nearest)
            .or_else(|| self.gone.iter().find(is_before))
            .or_else(|| self.gone.iter().chain(self.present.values()).next());
        payer.map(|asker| asker.client.clone()).unwrap_or_default()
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
        payers.join(1, "a", 10..20);
        payers.join(2, "b", 0..30);
        assert_eq!(bill(&payers, 0..30), [("a".into(), 10), ("b".into(), 20)]);
        payers.leave(1);
        assert_eq!(bill(&payers, 0..30), [("b".into(), 30)]);
        payers.leave(2);
        payers.join(3, "later", 50..60);
        assert_eq!(bill(&payers, 30..70), [("b".into(), 20), ("later".into(), 20)]);
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn each_byte_is_charged_once(
            readers in prop::collection::vec((0..100u64, 1..50u64, any::<bool>()), 1..100),
            start in 0..150u64,
            length in 0..150u64,
        ) {
            let mut payers = Payers::default();
            for (id, (start, length, leaves)) in (1..).zip(readers) {
                payers.join(id, &id.to_string(), start..start + length);
                if leaves {
                    payers.leave(id);
                }
            }
            let bill = bill(&payers, start..start + length);
            prop_assert_eq!(bill.iter().map(|(_, bytes)| bytes).sum::<u64>(), length);
            prop_assert!(bill.iter().all(|(client, _)| !client.is_empty()));
        }
    }
}
