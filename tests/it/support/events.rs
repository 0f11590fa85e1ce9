//! Reads a stream's bytes as its reader does, without the proxy's own code.

use super::*;

/// A query parameter that selects only updates.
pub const UPDATES: &str = "filters=%7B%22field%22:%22event.type%22,%22value%22:%22update%22%7D";

/// The whole events, without what the proxy may add: ids, comments, and spaces before a line.
pub fn split(bytes: &[u8]) -> Vec<String> {
    let text = String::from_utf8_lossy(bytes);
    if text.trim_start().starts_with('{') {
        let lines = text.split_inclusive('\n').filter(|line| line.ends_with('\n'));
        return lines.map(|line| line.trim_start_matches(' ').to_owned()).collect();
    }
    let added = |line: &&str| line.starts_with("id: ") || line.starts_with(':');
    text.split_inclusive("\n\n")
        .filter(|block| block.ends_with("\n\n"))
        .map(|block| block.split_inclusive('\n').filter(|line| !added(line)).collect::<String>())
        .filter(|event| event != "\n")
        .collect()
}

/// Every `id:` of an SSE stream.
pub fn ids(bytes: &[u8]) -> Vec<String> {
    let text = String::from_utf8_lossy(bytes);
    let id = |line: &str| Some(line.strip_prefix("id: ")?.strip_suffix('\n')?.to_owned());
    text.split_inclusive('\n').filter_map(id).collect()
}

/// The SSE event that upstream sends for this JSON.
pub fn sse(json: &[u8]) -> String {
    format!("event: message\ndata: {}\n\n", str::from_utf8(json).unwrap())
}

/// An event that [`UPDATES`] filters out.
pub fn publish_unwanted(rig: &Rig, partition: u64) {
    let now = rig.sandbox.now();
    let published = jiff::Timestamp::try_from(now).unwrap().to_string();
    let unwanted = json!({"event": {"type": "delete", "date_published": published}});
    rig.sandbox.append(Feed::Articles, partition, Message::Event(unwanted), now);
}

/// The id of a reader that leaves after this many events.
pub async fn id_after(proxy: &Endpoint, target: &str, events: usize) -> String {
    let mut stream = proxy.get(target).open().await;
    stream.read_events(events).await;
    ids(&stream.bytes).remove(events - 1)
}

impl Open {
    /// Reads until `bytes` holds `count` events, and returns all that it holds.
    pub async fn read_events(&mut self, count: usize) -> Vec<String> {
        self.read_until(|bytes| split(bytes).len() >= count).await;
        split(&self.bytes)
    }

    /// Heartbeats keep a read from ever hanging, so the whole wait has a limit.
    pub async fn read_until(&mut self, is_enough: impl Fn(&[u8]) -> bool) {
        let read = async {
            while !is_enough(&self.bytes) {
                self.read_at_least(self.bytes.len() + 1).await;
            }
        };
        tokio::time::timeout(secs(40), read).await.expect("the stream never brought enough");
    }
}

/// The sandbox numbers its events in the order in which they are published.
pub fn numbers(bytes: &[u8]) -> Vec<u64> {
    let number = |event: &String| {
        let rest = event.split_once("Simulated edit ").unwrap().1;
        rest[..rest.find('"').unwrap()].parse().unwrap()
    };
    split(bytes).iter().map(number).collect()
}

/// Opens a stream whose head may have to wait for the first event, and waits until it has its seat.
pub async fn seated(proxy: &Endpoint, call: Call) -> tokio::task::JoinHandle<Open> {
    let readers = async || proxy.metric("wme_proxy_stream_readers").await;
    let before = readers().await;
    let caller = tokio::spawn(call.open());
    until("the reader", async || readers().await > before).await;
    caller
}

/// The realtime connections that these proxies have to upstream.
pub async fn connections(proxies: &[impl Deref<Target = Endpoint>]) -> f64 {
    let each = proxies.iter().map(|proxy| proxy.metric("wme_proxy_stream_upstream_connections"));
    join_all(each).await.iter().sum()
}

/// Publishes to the partitions of part 0 in turn, until the proxies have only one connection. Returns how many.
pub async fn publish_until_shared(rig: &Rig, proxies: &[impl Deref<Target = Endpoint>]) -> usize {
    let mut published = 0;
    until("one connection", async || {
        rig.sandbox.publish(published as u64 % 5, 100);
        published += 1;
        pause(10).await;
        connections(proxies).await == 1.0
    })
    .await;
    published
}

impl Open {
    /// Reads the events that have these numbers, and demands each once and no other.
    pub async fn expect_numbers(&mut self, expected: Range<usize>) {
        self.read_events(expected.len()).await;
        let mut got = numbers(&self.bytes);
        got.sort_unstable();
        assert_eq!(got, expected.map(|number| number as u64).collect::<Vec<_>>());
    }
}

/// A stream that has had the first event.
pub async fn flowing(rig: &Rig, proxy: &Endpoint, key: &str) -> Open {
    let caller = seated(proxy, proxy.get(STREAM).bearer(key)).await;
    rig.until_count("open.realtime", 1).await;
    rig.sandbox.publish(0, 100);
    let mut stream = caller.await.unwrap();
    stream.read_events(1).await;
    stream
}
