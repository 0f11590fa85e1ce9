//! The simulation counts by `GCounter`, so it speaks for Redis only if the script has the same rules.

use std::net::TcpListener;
use std::process::{Child, Command, Stdio};

use super::*;
use crate::store::{Counts, GCounter};

const MONTH: &str = "2027-01";

struct Server(Child);

impl Drop for Server {
    fn drop(&mut self) {
        self.0.kill().unwrap();
        self.0.wait().unwrap();
    }
}

fn change(name: &str) -> Change {
    let share = fastrand::u64(..8);
    let known = Tally { total: share + fastrand::u64(..8), share };
    Change { name: name.to_owned(), known, share: fastrand::u64(..12), is_budget: true }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn the_script_counts_as_the_sheet_does() {
    let dir = tempfile::tempdir().unwrap();
    let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    let program = std::env::var("WME_PROXY_REDIS_SERVER").unwrap_or("redis-server".to_owned());
    let _server = Command::new(program)
        .args(["--bind", "127.0.0.1", "--port", &port.to_string(), "--save", ""])
        .current_dir(dir.path())
        .stdout(Stdio::null())
        .spawn()
        .map(Server)
        .unwrap();
    let url = Secret::from(format!("redis://127.0.0.1:{port}").as_str());
    let writers = [(); 2].map(|()| Redis::new(&url, None, "account").unwrap());
    for writer in &writers {
        for _ in 0..3000 {
            if writer.probe().await.is_ok() {
                break;
            }
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    }

    fastrand::seed(1);
    for _ in 0..100 {
        writers[0].manager.run::<()>(&cmd("FLUSHALL")).await.unwrap();
        let mut totals = Counts::new();
        let mut shares = [Counts::new(), Counts::new()];
        for _ in 0..8 {
            let index = fastrand::usize(..writers.len());
            let writer = &writers[index];
            let mut counters = GCounter { totals: &mut totals, shares: &mut shares[index] };
            let limit = fastrand::u64(..12);
            let spend = Spend { spent: change("spent"), refunded: change("refunded"), limit };
            assert_eq!(writer.spend(MONTH, &spend).await, Ok(counters.spend(&spend)));
            let changes = [change("spent"), change("other")];
            assert_eq!(writer.add(MONTH, &changes).await, Ok(counters.add(&changes)));
            let stored = counters.read(&Vec::from_iter(counters.totals.keys().cloned()));
            assert_eq!(writer.scan(MONTH, None).await.unwrap().tallies, stored);
            let names = ["spent", "refunded", "other", "absent"].map(String::from);
            assert_eq!(writer.counts(MONTH, &names).await, Ok(stored));
        }
    }
}
