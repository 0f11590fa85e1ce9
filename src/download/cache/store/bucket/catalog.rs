//! What a listing of the index says: which copies there are, and which are of no more use. It does no I/O.

use std::collections::BTreeMap;
use std::time::Duration;

use super::name::{CopyName, Mark, VersionId};
use crate::base::clock::{Time, secs};
use crate::download::file::FileId;

/// A replica that has not renewed its mark for this long no longer keeps the copy open.
pub const OPEN_FOR: Duration = secs(60);

/// Each file's copies, the oldest first.
pub struct Catalog(pub BTreeMap<FileId, Vec<Listed>>);

/// A copy, as the index has it.
#[derive(Clone, Debug)]
pub struct Listed {
    pub name: CopyName,
    pub marks: Vec<Mark>,
    pub is_open: bool,
    pub used_at: Time,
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
        let mut files = BTreeMap::<_, Vec<_>>::new();
        copies.into_values().for_each(|copy| files.entry(copy.name.file).or_default().push(copy));
        Self(files)
    }

    /// Adds what this process knows of a copy that it has open.
    pub fn add_open(&mut self, name: CopyName, bytes: u64) {
        let copies = self.0.entry(name.file).or_default();
        let at = copies.partition_point(|copy| copy.name < name);
        if copies.get(at).is_none_or(|copy| copy.name != name) {
            copies.insert(at, Listed::unmarked(name));
        }
        copies[at].is_open = true;
        copies[at].marks.push(Mark::size(bytes));
    }

    pub fn copies(&self) -> impl Iterator<Item = &Listed> {
        self.0.values().flatten()
    }

    pub fn contains(&self, name: &CopyName) -> bool {
        self.0.get(&name.file).into_iter().flatten().any(|copy| copy.name == *name)
    }

    /// The copy that readers of this version get, or with `None` of the version that came last.
    pub fn best(
        &self,
        file: &FileId,
        version: Option<VersionId>,
        purged_at: Time,
    ) -> Option<&Listed> {
        let usable = self.0.get(file)?.iter().filter(|copy| {
            copy.marks.contains(&Mark::Manifest) && !copy.name.stamp.is_cleared_by(purged_at)
        });
        let mut filled = usable.clone().filter(|copy| copy.bytes() > 0);
        let version = version.or_else(|| Some(filled.next_back()?.name.version))?;
        usable.filter(|copy| copy.name.version == version).max_by_key(|copy| copy.bytes())
    }

    /// Whether no new reader will get the copy. `seen` is the version that a HEAD last showed, and when.
    pub fn is_useless(
        &self,
        copy: &Listed,
        seen: Option<(VersionId, Time)>,
        purged_at: Time,
    ) -> bool {
        let current =
            seen.filter(|(_, at)| *at >= copy.name.stamp.made_at).map(|(version, _)| version);
        let best = self.best(&copy.name.file, current, purged_at);
        copy.bytes() == 0 || best.is_none_or(|best| best.name != copy.name)
    }
}

impl Listed {
    /// For a copy that the index says nothing of.
    pub fn unmarked(name: CopyName) -> Self {
        Self { name, marks: Vec::new(), is_open: false, used_at: Time::default() }
    }

    pub fn bytes(&self) -> u64 {
        let mut by_writer = BTreeMap::new();
        for mark in &self.marks {
            if let Mark::Room { writer, bytes, .. } = mark {
                let most = by_writer.entry(writer).or_insert(0);
                *most = (*bytes).max(*most);
            }
        }
        by_writer.into_values().fold(0, u64::saturating_add).min(self.name.version.size)
    }
}

#[cfg(test)]
mod tests {
    use super::super::name::INDEX;
    use super::*;
    use crate::download::range::Version;
    use crate::shared::Stamp;

    fn version(etag: &str) -> VersionId {
        VersionId::of(&Version { etag: etag.to_owned(), size: 50 })
    }

    fn copy(file: u8, etag: &str, made_at: u64) -> CopyName {
        let stamp = Stamp { made_at: Time(made_at), purged_at: Time(0) };
        CopyName::new([file; 32], version(etag), stamp)
    }

    /// Each copy comes with its bytes.
    fn catalog(copies: &[(CopyName, u64)]) -> Catalog {
        let mut objects = Vec::new();
        for &(name, bytes) in copies {
            for mark in [Mark::Manifest, Mark::Room { writer: 1, bytes, is_claimed: false }] {
                objects.push((name.mark(mark)[INDEX.len() + 1..].to_owned(), Time(0)));
            }
        }
        Catalog::of(&objects)
    }

    #[test]
    fn a_newer_version_a_fuller_copy_a_head_or_a_purge_makes_a_copy_useless() {
        let [old, full, partial] = [copy(1, "old", 10), copy(1, "new", 20), copy(1, "new", 30)];
        let catalog = catalog(&[(old, 50), (full, 50), (partial, 7)]);
        let useless = |purged_at, seen: Option<(&str, u64)>| {
            let seen = seen.map(|(etag, at)| (version(etag), Time(at)));
            let useless =
                catalog.copies().filter(|copy| catalog.is_useless(copy, seen, Time(purged_at)));
            Vec::from_iter(useless.map(|copy| copy.name))
        };
        assert_eq!(useless(0, None), [old, partial]);
        assert_eq!(useless(0, Some(("old", 40))), [full, partial]);
        assert_eq!(useless(0, Some(("newest", 40))), [old, full, partial]);
        assert_eq!(useless(35, None), [old, full, partial]);
        assert!(!useless(0, Some(("old", 15))).contains(&full));
    }
}
