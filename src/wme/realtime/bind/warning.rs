//! Finds the requests that upstream answers with 200, but not with what was asked for.

use super::{Parameters, Selection, Start};
use crate::base::clock::Time;
use crate::wme::realtime::{RETENTION, name_partitions};

/// What upstream will ignore of what was asked for, and the cure.
pub fn of(asked: &Parameters, selection: &Selection, start: &Start, now: Time) -> Option<String> {
    let has_a_map = !asked.offsets.is_empty() || asked.times.values().any(Option::is_some);
    let is_left_out = |at: &u8| !matches!(start, Start::Each(seeks) if seeks.contains_key(at));
    let left_out: Vec<_> = selection.partitions().filter(is_left_out).collect();
    let mut warnings = Vec::new();
    if asked.some_are_misplaced {
        let cause = "upstream ignores JSON that is sent as a form, and the query of a JSON POST";
        warnings.push(format!("{cause}; send only a body, with Content-Type: application/json"));
    }
    if has_a_map && asked.parts.is_empty() {
        let cause = "upstream ignores offsets and since_per_partition without parts";
        warnings.push(format!("{cause}; send parts too"));
    } else if has_a_map && !left_out.is_empty() {
        warnings.push(format!(
            "{} will start with live events; name each partition of your parts in offsets or \
             since_per_partition",
            name_partitions(&left_out)
        ));
    }
    if start.earliest().is_some_and(|time| now - time > RETENTION) {
        let cause = "the start is older than the 48 hours for which upstream keeps events";
        warnings.push(format!("{cause} and batches; start from a snapshot"));
    }
    (!warnings.is_empty()).then(|| warnings.join(". Also, "))
}
