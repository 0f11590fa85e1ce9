//! Shared streams on three replicas that are restarted in turn. `bench/soak` runs it for ten minutes.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Instant;

use crate::support::lookups::fleet;
use crate::support::*;

const READERS: u64 = 9;
const SELECTIONS: [&str; 2] = ["/v2/articles", "/v2/articles?fields=name&fields=event.*"];

struct Soak {
    rig: Rig,
    /// What a load balancer would choose from.
    ready: RefCell<Vec<Rc<Endpoint>>>,
    end: Instant,
    /// The readers who have had a head.
    seated: Cell<u64>,
    published: Cell<u64>,
    is_done: Cell<bool>,
}

#[tokio::test]
#[ignore = "needs redis-server, and runs for 20 seconds"]
async fn retry_loops_lose_and_repeat_nothing_in_rolling_restarts() {
    let seconds = std::env::var("WME_PROXY_SOAK_SECONDS").map_or(20, |text| text.parse().unwrap());
    let redis = Redis::new().await;
    let rig = fleet(&redis).await.set("streams.buffer", "1MiB").set("log.access", "false");
    let rig = rig.set("streams.heartbeat", "500ms").set("streams.ndjson_heartbeat", "true");
    let rig = (0..READERS).fold(rig, |rig, reader| rig.client(&format!("c{reader}")));
    let replicas = join_all((0..3).map(|_| rig.spawn())).await;
    let soak = Soak {
        ready: RefCell::new(replicas.iter().map(endpoint).collect()),
        end: Instant::now() + secs(seconds),
        seated: Cell::new(0),
        published: Cell::new(0),
        is_done: Cell::new(false),
        rig,
    };
    let readers = join_all((0..READERS).map(|reader| soak.read(reader)));
    let (bytes, (), (restarts, _replicas)) =
        tokio::join!(readers, soak.publish(), soak.roll(replicas));
    let read: u64 = bytes.iter().sum();
    let paid = soak.rig.sandbox.count("bytes.realtime");
    println!(
        "{} events to each of {READERS} readers, {restarts} restarts, {} connections; {read} bytes read, {paid} paid",
        soak.published.get(),
        soak.rig.sandbox.count("subscriptions"),
    );
    assert!(restarts > 0 && paid < read / 2);
}

fn endpoint(replica: &Process) -> Rc<Endpoint> {
    Rc::new(Endpoint { service: replica.service.clone(), admin: replica.admin.clone() })
}

impl Soak {
    /// As an SDK in a retry loop does, it names no start. Returns the bytes of its events.
    async fn read(&self, reader: u64) -> u64 {
        let mut rng = fastrand::Rng::with_seed(reader);
        let accept = if reader.is_multiple_of(3) { "*/*" } else { NDJSON };
        let mut next = BTreeMap::<u64, u64>::new();
        let mut bytes = 0;
        let mut is_first = true;
        let has_all = |next: &BTreeMap<_, _>| {
            self.is_done.get() && next.values().sum::<u64>() == self.published.get()
        };
        while !has_all(&next) {
            let replica = rng.choice(self.ready.borrow().iter()).unwrap().clone();
            let call = replica.get(SELECTIONS[reader as usize % 2]).by(&format!("c{reader}"));
            let Ok(mut stream) = call.header("accept", accept).try_open().await else { continue };
            self.seated.set(self.seated.get() + u64::from(std::mem::take(&mut is_first)));
            while stream.status == 200
                && !has_all(&next)
                && let Some(Ok(chunk)) = stream.chunk().await
            {
                assert!(Instant::now() < self.end + secs(60), "reader {reader} lacks events");
                stream.bytes.extend_from_slice(&chunk);
                let whole =
                    stream.bytes.iter().rposition(|byte| *byte == b'\n').map_or(0, |at| at + 1);
                let lines = String::from_utf8(stream.bytes.drain(..whole).collect()).unwrap();
                for json in lines.lines().filter_map(|line| Some(&line[line.find('{')?..])) {
                    let event = &serde_json::from_str::<Value>(json).unwrap()["event"];
                    let next = next.entry(event["partition"].as_u64().unwrap()).or_default();
                    assert_eq!(event["offset"], *next, "reader {reader}");
                    *next += 1;
                    bytes += json.len() as u64;
                }
            }
            pause(rng.u64(..500)).await;
        }
        bytes
    }

    async fn publish(&self) {
        until("the readers", async || self.seated.get() == READERS).await;
        until("the connections", async || self.rig.sandbox.count("subscriptions") >= 2).await;
        let mut rng = fastrand::Rng::with_seed(1);
        while Instant::now() < self.end {
            self.rig.sandbox.publish(rng.u64(..50), rng.usize(..5000));
            self.published.set(self.published.get() + 1);
            pause(30).await;
        }
        self.is_done.set(true);
    }

    async fn roll(&self, mut replicas: Vec<Process>) -> (u64, Vec<Process>) {
        until("traffic", async || self.published.get() > 0).await;
        let mut rng = fastrand::Rng::with_seed(2);
        let mut restarts = 0;
        while Instant::now() < self.end {
            pause(rng.u64(1000..4000)).await;
            replicas.push(self.rig.spawn().await);
            let mut old = replicas.remove(0);
            *self.ready.borrow_mut() = replicas.iter().map(endpoint).collect();
            old.terminate().await;
            restarts += 1;
            if rng.u8(..4) == 0 {
                self.rig.sandbox.hang_up();
            }
        }
        (restarts, replicas)
    }
}
