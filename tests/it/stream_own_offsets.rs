//! When a reader that names its own offsets may share a connection.
//!
//! Upstream starts an offset that is beyond the end at the live end. So such a reader is owed the events
//! before its offset too, also those that come while its connection is down.

use tokio::task::JoinHandle;

use crate::support::events::{numbers, seated};
use crate::support::*;

const LIVE: &str = "/v2/articles?parts=0";

/// Each of a part's five partitions has had one event.
struct Scene {
    rig: Rig,
    proxy: Proxy,
    published: u64,
    live_readers: Vec<JoinHandle<Open>>,
}

impl Scene {
    async fn new(rig: Rig, has_a_live_reader: bool) -> Self {
        let proxy = rig.start().await;
        let mut this = Self { rig, proxy, published: 0, live_readers: Vec::new() };
        if has_a_live_reader {
            this.add_a_live_reader().await;
        }
        this.publish(&[0, 1, 2, 3, 4]).await;
        this
    }

    async fn add_a_live_reader(&mut self) {
        let before = self.rig.sandbox.count("subscriptions");
        self.live_readers.push(seated(&self.proxy, self.proxy.get(LIVE)).await);
        self.rig.until_count("subscriptions", before + 1).await;
    }

    /// Publishes, and gives the proxy time to draw its conclusions.
    async fn publish(&mut self, partitions: &[u64]) {
        for partition in partitions {
            self.rig.sandbox.publish(*partition, 100);
            self.published += 1;
        }
        pause(250).await;
    }

    /// Only partition 0 is not asked for at its end.
    fn at_offset(&self, own: u64) -> Call {
        let offsets = json!({"0": own, "1": 1, "2": 1, "3": 1, "4": 1});
        self.proxy.call("POST", STREAM).json(&json!({"parts": [0], "offsets": offsets}))
    }

    /// A reader whose first connection brings nothing.
    async fn stalled_at(&self, own: u64) -> JoinHandle<Open> {
        self.rig.advance(secs(5));
        let before = self.rig.sandbox.count("requests.realtime");
        self.rig.sandbox.inject(Host::Realtime, "", 1, Fault::Hang);
        let reader = seated(&self.proxy, self.at_offset(own)).await;
        self.rig.until_count("requests.realtime", before + 1).await;
        reader
    }

    /// Breaks every connection. Then another partition makes each look as if it had caught up.
    async fn break_and_flow(&mut self) {
        self.rig.sandbox.hang_up();
        pause(250).await;
        for _ in 0..7 {
            self.rig.advance(secs(1));
            self.publish(&[1]).await;
        }
    }

    async fn expect_all_but_the_first_five(mut self, reader: JoinHandle<Open>) {
        let last = self.published;
        self.publish(&[0]).await;
        let mut reader = reader.await.unwrap();
        reader.read_until(|bytes| numbers(bytes).contains(&last)).await;
        let mut got = numbers(&reader.bytes);
        got.sort_unstable();
        assert_eq!(got, Vec::from_iter(5..=last));
    }
}

#[tokio::test]
async fn nothing_is_skipped_when_another_connection_passes_the_offset_whichever_clock_is_ahead() {
    for (ours_ahead, theirs_ahead) in [(0, 0), (4, 0), (0, 4)] {
        let rig = Rig::new().await;
        rig.clock.advance(secs(ours_ahead));
        rig.sandbox.advance(secs(theirs_ahead));
        let mut scene = Scene::new(rig, true).await;
        let reader = scene.stalled_at(3).await;
        scene.rig.advance(secs(2));
        scene.publish(&[0; 4]).await;
        scene.rig.sandbox.hang_up();
        scene.expect_all_but_the_first_five(reader).await;
    }
}

#[tokio::test]
async fn nothing_is_skipped_though_it_is_dated_before_the_reader_came() {
    let mut scene = Scene::new(Rig::new().await, true).await;
    let reader = scene.stalled_at(3).await;
    let date = jiff::Timestamp::try_from(scene.rig.sandbox.now() - secs(3)).unwrap().to_string();
    scene.rig.advance(secs(1));
    for number in [5, 6] {
        let name = format!("Simulated edit {number}");
        let late = Message::Event(json!({"name": name, "event": {"date_published": date}}));
        scene.rig.sandbox.append(Feed::Articles, 0, late, scene.rig.sandbox.now());
        scene.published += 1;
    }
    pause(250).await;
    scene.rig.sandbox.hang_up();
    scene.expect_all_but_the_first_five(reader).await;
}

#[tokio::test]
async fn a_resume_at_such_an_offset_does_not_pass_for_having_read_the_partition() {
    for is_the_other_older in [true, false] {
        let mut scene = Scene::new(Rig::new().await, is_the_other_older).await;
        let reader = scene.stalled_at(100).await;
        scene.publish(&[0, 0]).await;
        scene.rig.advance(secs(3));
        if !is_the_other_older {
            scene.add_a_live_reader().await;
        }
        scene.break_and_flow().await;
        scene.expect_all_but_the_first_five(reader).await;
    }
}

#[tokio::test]
async fn an_offset_within_the_buffer_needs_no_connection_though_our_clock_is_behind() {
    let rig = Rig::new().await;
    rig.sandbox.advance(secs(30));
    let mut scene = Scene::new(rig, true).await;
    let mut live = scene.live_readers.remove(0).await.unwrap();
    live.read_events(5).await;
    let reader = seated(&scene.proxy, scene.at_offset(1)).await;
    assert_eq!(scene.proxy.status().await["streams"]["busiest"][0]["upstream_connections"], 1);
    scene.expect_all_but_the_first_five(reader).await;
}
