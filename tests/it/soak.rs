//! Mixed traffic while everything that may go wrong does. `bench/soak` runs it for ten minutes.

use std::cell::Cell;
use std::time::Instant;

use crate::support::*;

const SIZE: u64 = 6 * MIB;

struct Soak {
    rig: Rig,
    proxy: Process,
    end: Instant,
    /// Odd while connections are being closed.
    hang_ups: Cell<u64>,
    published: Cell<u64>,
    excused: Cell<u64>,
}

#[tokio::test]
#[ignore = "runs for 20 seconds, and reads Linux's process figures"]
async fn nothing_fails_no_byte_is_wrong_and_nothing_leaks() {
    let seconds = std::env::var("WME_PROXY_SOAK_SECONDS").map_or(20, |text| text.parse().unwrap());
    let rig =
        Rig::with(Options { token_life: 5, file_size: Some(SIZE), ..Options::default() }).await;
    ["ondemand", "snapshot"].into_iter().for_each(|quota| rig.sandbox.set_limit(quota, u64::MAX));
    let rig =
        rig.client("a").set("clients.a.budget.on_demand", "1000000000").set("log.access", "false");
    let rig = rig
        .set("cache.on_demand_ttl", "1s")
        .set("cache.max_size", "1MiB")
        .set("streams.buffer", "1MiB")
        .set("downloads.cache_dir", "cache")
        .set("downloads.cache_size", "15MiB");
    let (proxy, end) = (rig.spawn().await, Instant::now() + secs(seconds));
    let soak = Soak {
        rig,
        proxy,
        end,
        hang_ups: Cell::new(0),
        published: Cell::new(0),
        excused: Cell::new(0),
    };

    let (lookups, downloads, events, faults, samples, ()) = tokio::join!(
        join_all((0..8).map(|seed| soak.look_up(seed))),
        join_all((0..3).map(|seed| soak.download(seed))),
        join_all((0..3).map(|_| soak.follow())),
        soak.misbehave(),
        soak.sample(),
        soak.publish(),
    );
    let [lookups, downloads, events] =
        [lookups, downloads, events].map(|counts| counts.iter().sum::<u64>());
    let peak = |quarter: usize, figure: usize| {
        samples
            .chunks(samples.len().div_ceil(4))
            .nth(quarter)
            .unwrap()
            .iter()
            .map(|sample| sample[figure])
            .fold(0.0, f64::max)
    };
    let (memory, descriptors) =
        ([1, 3].map(|quarter| peak(quarter, 0) / 1e6), [1, 3].map(|quarter| peak(quarter, 1)));
    println!(
        "{lookups} lookups, {downloads} downloads, {events} events, {faults} faults, {:?} logins and refreshes",
        soak.rig.renewals()
    );
    println!(
        "{} requests failed as designed, on a connection closed under them",
        soak.excused.get()
    );
    println!("peaks of the second and last quarter: {memory:.1?} MB, {descriptors:?} descriptors");
    assert!(lookups > 0 && downloads > 0 && events > 0 && faults > 0);
    assert!(memory[1] < memory[0] * 1.2 + 8.0 && descriptors[1] < descriptors[0] + 20.0);
}

impl Soak {
    fn goes_on(&self) -> bool {
        Instant::now() < self.end
    }

    /// A new connection that breaks before its reply is a 502, and a lookup's body is not resumed.
    fn is_excused(&self, reply: &Reply, hang_ups_before: u64, resumable: bool) -> bool {
        let overlapped = hang_ups_before % 2 == 1 || hang_ups_before != self.hang_ups.get();
        let broke = ["connection_terminated", "http_response_incomplete"]
            .iter()
            .any(|kind| reply.header("proxy-status").ends_with(kind));
        let excused = overlapped && (broke || (!reply.complete && !resumable));
        self.excused.set(self.excused.get() + u64::from(excused));
        excused
    }

    async fn look_up(&self, seed: u64) -> u64 {
        let (mut rng, mut done) = (fastrand::Rng::with_seed(seed), 0);
        while self.goes_on() {
            let (name, before) = (format!("Page_{}", rng.u32(..500)), self.hang_ups.get());
            let reply = self
                .proxy
                .call("POST", &format!("/v2/articles/{name}"))
                .by("a")
                .json(&json!({"fields": ["name"], "limit": 1}))
                .await;
            if !self.is_excused(&reply, before, false) {
                reply.expect(200).holds(json!([{"name": name}]).to_string().as_bytes());
                done += 1;
            }
            pause(15).await;
        }
        done
    }

    async fn download(&self, seed: u64) -> u64 {
        let (mut rng, mut done) = (fastrand::Rng::with_seed(seed), 0);
        while self.goes_on() {
            let (range, before) =
                (rng.u64(..SIZE / 2)..rng.u64(SIZE / 2..=SIZE), self.hang_ups.get());
            let reply = self
                .proxy
                .get(&format!("/v2/snapshots/{}/download", rng.u8(..5)))
                .by("a")
                .range(&range)
                .await;
            if !self.is_excused(&reply, before, true) {
                reply.expect(206).holds(&file(1, range));
                done += 1;
            }
            pause(150).await;
        }
        done
    }

    /// The sandbox numbers its events in order, so each must be the next.
    async fn follow(&self) -> u64 {
        let call = self
            .proxy
            .get("/v2/articles?since=2020-01-01T00:00:00Z")
            .by("a")
            .header("accept", "application/x-ndjson");
        let (mut stream, mut next) = (call.open().await, 0);
        while self.goes_on() || next < self.published.get() {
            let Some(end) = stream.bytes.iter().position(|byte| *byte == b'\n') else {
                let _ = tokio::time::timeout(secs(1), stream.read_at_least(stream.bytes.len() + 1))
                    .await;
                assert!(Instant::now() < self.end + secs(30), "event {next} never came");
                continue;
            };
            let event: Value =
                serde_json::from_slice(&stream.bytes.drain(..=end).collect::<Vec<_>>()).unwrap();
            assert_eq!(event["event"]["identifier"], next.to_string());
            next += 1;
        }
        next
    }

    async fn publish(&self) {
        let mut rng = fastrand::Rng::with_seed(1);
        while self.goes_on() {
            self.rig.sandbox.publish(rng.u64(..50), rng.usize(..5000));
            self.published.set(self.published.get() + 1);
            pause(30).await;
        }
    }

    async fn misbehave(&self) -> u64 {
        let (sandbox, mut rng, mut faults) = (&self.rig.sandbox, fastrand::Rng::with_seed(2), 0);
        while self.goes_on() {
            pause(rng.u64(300..1500)).await;
            // One at a time: a token lost during an outage is rightly a 503.
            self.proxy.until_state("ready").await;
            match faults % 5 {
                0 => sandbox.invalidate_access_tokens(),
                1 => drop(self.proxy.order("token-revoke", json!({})).await.expect(200)),
                2 => {
                    // Placed over the next refresh, and shorter than its margin of 1.25 s.
                    self.proxy.order("token-refresh", json!({})).await.expect(200);
                    pause(rng.u64(2900..3700)).await;
                    sandbox.inject(Host::Auth, "", ALWAYS, Fault::Status(503));
                    pause(1100).await;
                    sandbox.clear_faults();
                }
                3 => {
                    self.hang_ups.set(self.hang_ups.get() + 1);
                    sandbox.hang_up();
                    pause(200).await;
                    self.hang_ups.set(self.hang_ups.get() + 1);
                }
                _ => {
                    sandbox.expire_links();
                    sandbox.inject(Host::Storage, "", 3, Fault::CutAfter(rng.u64(1..MIB)));
                }
            }
            faults += 1;
        }
        faults
    }

    async fn sample(&self) -> Vec<[f64; 2]> {
        let mut samples = Vec::new();
        while self.goes_on() {
            samples.push([
                self.proxy.metric("process_resident_memory_bytes").await,
                self.proxy.metric("process_open_fds").await,
            ]);
            pause(250).await;
        }
        samples
    }
}
