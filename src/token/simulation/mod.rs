//! A seeded simulation of the record and the ledger.
//!
//! Three replicas run the real keeper and ledger in simulated time. They crash, restart with stale or
//! wrong settings, and share a store that fails, refuses writes or forgets. The promises of
//! `docs/replicas.md` are checked after each step. `WME_PROXY_SEEDS` sets the number of runs.

mod auth;
mod budget;
mod fleet;
mod process;
mod store;

use fleet::Fleet;

const STEPS: usize = 200;

#[test]
fn no_password_suspension_or_count_is_lost() {
    let seeds = crate::seeds(8);
    let mut checks = fleet::Checks::default();
    for seed in 0..seeds {
        fastrand::seed(seed);
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        runtime.enable_time().start_paused(true).build().unwrap().block_on(async {
            let mut fleet = Fleet::new(seed).await;
            for _ in 0..STEPS {
                fleet.step().await;
                fleet.check(&mut checks);
            }
            fleet.recover().await;
            fleet.check(&mut checks);
        });
    }
    // The runs must reach the situations that the promises are about.
    let least = checks.changed_password.min(checks.suspended).min(checks.spent_budget);
    assert!(least >= seeds, "{checks:?}");
}
