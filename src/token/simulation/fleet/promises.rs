//! What must hold after every step.

use tokio::time::Instant;

use super::{Fleet, SPREAD};
use crate::base::lock;
use crate::store::Envelope;
use crate::token::Record;
use crate::token::simulation::budget::VIEW_AGE;
use crate::token::simulation::process::Process;

/// How often each promise was put to the test.
#[derive(Debug, Default)]
pub struct Checks {
    pub changed_password: u64,
    pub suspended: u64,
    pub spent_budget: u64,
}

impl Fleet {
    pub fn check(&self, checks: &mut Checks) {
        self.the_password_is_known(checks);
        self.a_suspension_holds(checks);
        self.the_budget_holds(checks);
    }

    pub(super) fn require(&self, holds: bool, otherwise: impl AsRef<str>) {
        let Self { seed, history, .. } = self;
        assert!(holds, "{}\nseed {seed}: {}", history.join("\n"), otherwise.as_ref());
    }

    /// Not merely somewhere: it must survive when all copies are merged.
    fn the_password_is_known(&self, checks: &mut Checks) {
        let password = self.password();
        if password == self.passwords[0] {
            return;
        }
        let stored = lock(&self.server.data).record.clone();
        let stored = stored.map(|bytes| Envelope::new(&self.setup.config).open(&bytes).unwrap().0);
        let mut record: Record = stored.unwrap_or_default();
        for process in self.replicas.iter().chain(&self.guest) {
            record.merge(&process.tokens.record());
        }
        let saved = record.password.value.iter().flat_map(|saved| &saved.candidates);
        let proposed = record.proposals.open().map(|(_, password)| password);
        let is_known = saved.chain(proposed).any(|known| *known == password);
        self.require(is_known, "the password is lost");
        checks.changed_password += 1;
    }

    fn a_suspension_holds(&self, checks: &mut Checks) {
        let Some(suspension) = self.suspension else { return };
        let has_heard =
            |replica: &Process| replica.troubled_at.max(suspension.since).elapsed() >= SPREAD;
        let all_have_heard = self.replicas.iter().all(has_heard);
        for replica in &self.replicas {
            let must_know = replica.id == suspension.process
                || all_have_heard
                || (suspension.is_stored && has_heard(replica))
                || (suspension.is_stored && self.starts[replica.id as usize] > suspension.since);
            if must_know {
                self.require(replica.tokens.current().is_none(), "a suspension is ignored");
                checks.suspended += 1;
            }
        }
    }

    fn the_budget_holds(&self, checks: &mut Checks) {
        let audit = lock(&self.audit);
        let latest = audit.requests.iter().enumerate().rev().take(20);
        for (index, request) in latest.filter(|(_, request)| request.is_counted) {
            let verdict = audit.check_grant(index, self.starts[request.process as usize]);
            self.require(verdict.is_ok(), verdict.err().unwrap_or_default());
        }
        let now = Instant::now();
        let is_quiet = audit.requests.last().is_none_or(|request| request.at + VIEW_AGE < now);
        if !audit.is_calm() || !is_quiet {
            return;
        }
        let allowed = audit.use_by(now);
        for replica in &self.replicas {
            let used = replica.ledger.used(&replica.budget);
            self.require(allowed.contains(&used), format!("the use is {used}, not {allowed:?}"));
            checks.spent_budget += u64::from(used >= self.limit);
        }
    }
}
