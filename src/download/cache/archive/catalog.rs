//! What a listing of the index says: which copies there are, and which must go. It does no I/O.

use std::collections::BTreeMap;
use std::time::Duration;

use super::super::index::NoRoom;
use super::name::{CopyName, Mark, VersionId};
use crate::base::clock::{Time, secs};
use crate::download::file::FileId;

/// A replica that has not renewed its mark for this long no longer keeps the copy.
pub const OPEN_FOR: Duration = secs(60);
/// Each booking lists them all.
pub const MAX_COPIES: usize = 2000;

pub struct Catalog {
    copies: BTreeMap<CopyName, Listed>,
}

/// A copy, as the index has it.
#[derive(Clone, Debug)]
pub struct Listed {
    pub name: CopyName,
    pub marks: Vec<Mark>,
    pub is_open: bool,
    used_at: Time,
}

/// What makes a copy useless, besides a better copy.
pub struct Knowledge<'a> {
    pub purged_at: Time,
    /// The version that a HEAD last showed, and when.
    pub current: &'a (dyn Fn(&FileId) -> Option<(VersionId, Time)> + Sync),
}

impl Catalog {
    /// From each object's name below the index, and its date. The latest date counts as now.
    pub fn of(objects: &[(String, Time)]) -> Self {
        let now = objects.iter().map(|(_, modified)| *modified).max().unwrap_or_default();
        let mut copies = BTreeMap::new();
        for (object, modified) in objects {
            let Some((name, mark)) = CopyName::parse_mark(object) else { continue };
            let copy = copies.entry(name).or_insert_with(|| Listed::unmarked(name));
            copy.marks.push(mark);
            copy.is_open |= matches!(mark, Mark::Open { .. }) && now - *modified < OPEN_FOR;
            copy.used_at = copy.used_at.max(*modified);
        }
        Self { copies }
    }

    pub fn contains(&self, name: &CopyName) -> bool {
        self.copies.contains_key(name)
    }

    pub fn has_other_than(&self, copy: Option<&Listed>) -> bool {
        self.copies.len() > usize::from(copy.is_some())
    }

    pub fn bytes(&self) -> u64 {
        self.copies.values().map(Listed::booked).fold(0, u64::saturating_add)
    }

    /// The copy that readers of this version get, or with `None` of the version that came last.
    pub fn best(
        &self,
        file: &FileId,
        version: Option<VersionId>,
        purged_at: Time,
    ) -> Option<&Listed> {
        let usable = self.copies.values().filter(|copy| {
            copy.name.file == *file
                && copy.has_manifest()
                && !copy.name.stamp.is_cleared_by(purged_at)
        });
        let mut filled = usable.clone().filter(|copy| copy.booked() > 0);
        let version = version.or_else(|| Some(filled.next_back()?.name.version))?;
        usable.filter(|copy| copy.name.version == version).max_by_key(|copy| copy.booked())
    }

    /// The copies that nobody will read again, though somebody may still be.
    pub fn useless(&self, knowledge: &Knowledge<'_>) -> Vec<&Listed> {
        self.copies.values().filter(|copy| self.is_useless(copy, knowledge)).collect()
    }

    /// Whether what is open can all have the room that it has booked or claimed.
    pub fn admits(&self, capacity: u64) -> Result<(), NoRoom> {
        let open = self.copies.values().filter(|copy| copy.is_open);
        let pinned = open.map(Listed::pinned).fold(0, u64::saturating_add);
        (pinned <= capacity).then_some(()).ok_or(NoRoom)
    }

    /// The copies that must go, with the bytes to free of each. One that is only being read goes last,
    /// as it was opened after its room had been claimed.
    pub fn victims(
        &self,
        capacity: u64,
        keep: Option<&CopyName>,
        knowledge: &Knowledge<'_>,
    ) -> Result<Vec<(&Listed, u64)>, NoRoom> {
        let mut excess = self.bytes().saturating_sub(capacity);
        let mut too_many = self.copies.len().saturating_sub(MAX_COPIES);
        if excess == 0 && too_many == 0 {
            return Ok(Vec::new());
        }
        let may_go = |copy: &&Listed| match copy.is_open {
            true => keep.is_some_and(|keep| *keep != copy.name) && !copy.is_claimed(),
            false => keep != Some(&copy.name),
        };
        let mut candidates: Vec<_> = self.copies.values().filter(may_go).collect();
        candidates.sort_by_cached_key(|copy| {
            (copy.is_open, !self.is_useless(copy, knowledge), copy.used_at)
        });
        let mut victims = Vec::new();
        for copy in candidates {
            if excess == 0 && (too_many == 0 || copy.is_open) {
                break;
            }
            let bytes = excess.min(copy.booked());
            victims.push((copy, bytes));
            excess -= bytes;
            too_many = too_many.saturating_sub(1);
        }
        if excess > 0 && keep.is_some() { Err(NoRoom) } else { Ok(victims) }
    }

    fn is_useless(&self, copy: &Listed, knowledge: &Knowledge<'_>) -> bool {
        let CopyName { file, version, stamp, .. } = copy.name;
        let is_best = |wanted| {
            self.best(&file, wanted, knowledge.purged_at).is_some_and(|best| best.name == copy.name)
        };
        match (knowledge.current)(&file).filter(|(_, seen_at)| *seen_at >= stamp.made_at) {
            Some((current, _)) => {
                current != version || copy.booked() == 0 || !is_best(Some(version))
            }
            None => !is_best(None),
        }
    }
}

impl Listed {
    /// For blocks that the index says nothing of.
    pub fn unmarked(name: CopyName) -> Self {
        Self { name, marks: Vec::new(), is_open: false, used_at: Time::default() }
    }

    /// Writers that did not know of each other have each booked for themselves.
    pub fn booked(&self) -> u64 {
        let mut by_writer = BTreeMap::new();
        for mark in &self.marks {
            if let Mark::Room { writer, room } = mark {
                let booked = by_writer.entry(writer).or_insert(0);
                *booked = room.booked.max(*booked);
            }
        }
        by_writer.into_values().fold(0, u64::saturating_add).min(self.name.version.size)
    }

    pub fn rooms(&self) -> Vec<Mark> {
        self.marks.iter().copied().filter(|mark| matches!(mark, Mark::Room { .. })).collect()
    }

    fn has_manifest(&self) -> bool {
        self.marks.contains(&Mark::Manifest)
    }

    fn is_claimed(&self) -> bool {
        self.marks.iter().any(|mark| matches!(mark, Mark::Room { room, .. } if room.is_claimed))
    }

    fn pinned(&self) -> u64 {
        if self.is_claimed() { self.name.version.size } else { self.booked() }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::super::name::{INDEX, Room};
    use super::*;
    use crate::download::range::Version;
    use crate::shared::Stamp;

    const NOTHING: Knowledge<'static> = Knowledge { purged_at: Time(0), current: &|_| None };

    fn version(etag: &str) -> VersionId {
        VersionId::of(&Version { etag: etag.to_owned(), size: 50 })
    }

    fn copy(file: u8, etag: &str, made_at: u64) -> CopyName {
        let stamp = Stamp { made_at: Time(made_at), purged_at: Time(0) };
        CopyName::new([file; 32], version(etag), stamp)
    }

    /// Each copy has its booked bytes, whether it is open, and when it was used.
    fn catalog(copies: &[(CopyName, u64, bool, u64)]) -> Catalog {
        let mut objects = vec![("clock".to_owned(), Time(1000))];
        for (name, booked, is_open, used_at) in copies {
            let room = Room { booked: *booked, is_claimed: false };
            let marks = [Mark::Manifest, Mark::Room { writer: 1, room }];
            for mark in marks.into_iter().chain(is_open.then_some(Mark::Open { writer: 1 })) {
                objects.push((name.mark(mark)[INDEX.len() + 1..].to_owned(), Time(*used_at)));
            }
        }
        Catalog::of(&objects)
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn only_the_excess_goes_and_the_least_recently_used_first(
            copies in prop::collection::vec((1..=50u64, any::<bool>(), 0..1000u64), 1..9),
            capacity in 50..200u64,
        ) {
            let named = (0..).zip(copies).map(|(file, (booked, is_open, used_at))| {
                (copy(file, "v", 1), booked, is_open || file == 0, used_at)
            });
            let copies: Vec<_> = named.collect();
            let catalog = catalog(&copies);
            let victims = catalog.victims(capacity, Some(&copies[0].0), &NOTHING).unwrap();
            let freed: u64 = victims.iter().map(|(_, bytes)| bytes).sum();
            prop_assert_eq!(catalog.bytes() - freed, catalog.bytes().min(capacity));
            let order = |copy: &Listed| (copy.is_open, copy.used_at);
            for spared in catalog.copies.values().skip(1) {
                let goes = victims.iter().any(|(victim, _)| victim.name == spared.name);
                prop_assert!(goes || victims.iter().all(|(victim, _)| order(victim) <= order(spared)));
            }
            let takes_an_open_one = victims.iter().any(|(victim, _)| victim.is_open);
            prop_assert_eq!(takes_an_open_one, catalog.admits(capacity).is_err());
        }
    }

    #[test]
    fn a_newer_version_a_fuller_copy_a_head_or_a_purge_makes_a_copy_useless() {
        let [old, full, partial] = [copy(1, "old", 10), copy(1, "new", 20), copy(1, "new", 30)];
        let catalog = catalog(&[(old, 50, false, 9), (full, 50, false, 1), (partial, 7, false, 2)]);
        let useless = |purged_at, current: Option<(&str, u64)>| {
            let current = |_: &FileId| current.map(|(etag, at)| (version(etag), Time(at)));
            let knowledge = Knowledge { purged_at: Time(purged_at), current: &current };
            catalog.useless(&knowledge).iter().map(|copy| copy.name).collect::<Vec<_>>()
        };
        assert_eq!(useless(0, None), [old, partial]);
        assert_eq!(useless(0, Some(("old", 40))), [full, partial]);
        assert_eq!(useless(0, Some(("newest", 40))), [old, full, partial]);
        assert_eq!(useless(35, None), [old, full, partial]);
        assert!(!useless(0, Some(("old", 15))).contains(&full));
    }
}
