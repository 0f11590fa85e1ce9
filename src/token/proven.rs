//! The one place where a stored password is replaced.

use super::credentials::{Baseline, Standing};
use super::keeper::Keeper;
use super::password::Saved;
use crate::base::Secret;
use crate::store::Role;

/// How a password is known to be right.
#[derive(PartialEq)]
pub enum Evidence {
    /// The password was right at some moment of the call, so it is dated from the call's beginning.
    Login,
    /// The password is right from the call's end.
    Change,
}

/// Stores the password that is now known to be right, and drops the proposed passwords that this rules out.
pub async fn keep_password(
    keeper: &mut Keeper,
    password: Secret,
    call: &Baseline,
    evidence: Evidence,
) {
    let record = keeper.record();
    let saved = record.password.value.as_ref();
    let is_configured = keeper.credentials().account().password.as_ref() == Some(&password);
    if is_configured && saved.is_none() && !record.is_in_doubt() {
        return;
    }
    let is_known =
        saved.is_some_and(|saved| !saved.in_doubt && saved.candidates == [password.clone()]);
    let superseded = saved.and_then(|saved| saved.supersedes.clone());
    let is_noted = is_known && keeper.credentials().standing(record) != Standing::Unproven;
    let supersedes = if is_configured || is_noted || keeper.role() == Role::Guest {
        superseded
    } else {
        keeper.configured_hash().await.or(superseded)
    };

    keeper.edit(|record, now| {
        let mut settled = record.proposals.ended_by(call.asked);
        let same = record.proposals.open().filter(|(_, proposed)| **proposed == password);
        let running: Vec<_> = same.map(|(id, _)| id).filter(|id| !settled.contains(id)).collect();
        // A login that proves a change in progress must outrank any login from before that change.
        let is_change = evidence == Evidence::Change || !running.is_empty();
        settled.extend(running);
        let settles_any = record.proposals.open().any(|(id, _)| settled.contains(&id));
        record.proposals.settle(&settled);
        let saved = Some(Saved { candidates: vec![password], in_doubt: false, supersedes });
        if is_change {
            record.password.set(saved, now);
        } else if settles_any || saved != record.password.value {
            record.password.set(saved, call.asked);
        }
    });
}
