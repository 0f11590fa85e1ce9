//! The events through the proxy, with cuts, are those of an uncut direct connection.

use std::collections::BTreeMap;

use fastrand::Rng;
use futures_util::{FutureExt, StreamExt};

use crate::support::recorded::{self, Ask, Recording};
use crate::support::*;

const FORM: &str = "application/x-www-form-urlencoded";
const JSON: &str = "application/json";

/// Two sandboxes with the same events: one is read through the proxy and cut, the other directly.
struct Twins {
    cut: Rig,
    uncut: Rig,
    rng: Rng,
    /// The partition of each event that the sandbox invented, by its name.
    partitions: BTreeMap<String, u64>,
}

#[tokio::test]
async fn every_recorded_request() {
    let cases = recorded::load("realtime");
    all((1..).zip(&cases).map(|(seed, case)| (case.name.clone(), replay(seed, case)))).await;
}

#[tokio::test]
async fn seeded_random_requests() {
    let count = std::env::var("WME_PROXY_SEEDS").map_or(60, |text| text.parse().unwrap());
    all((1..=count).map(|seed| (format!("seed {seed}"), invent(seed)))).await;
}

/// Runs a few cases at a time, and names every one that fails.
async fn all(cases: impl Iterator<Item = (String, impl Future<Output = ()>)>) {
    let outcomes = cases.map(async |(name, case)| {
        std::panic::AssertUnwindSafe(case).catch_unwind().await.err().map(|_| name)
    });
    let outcomes: Vec<_> = futures_util::stream::iter(outcomes).buffer_unordered(8).collect().await;
    assert_eq!(outcomes.into_iter().flatten().collect::<Vec<_>>(), [""; 0]);
}

async fn replay(seed: u64, case: &Recording) {
    // The first two are about the token, which is the proxy's own. The third has a test of its own.
    let name = case.name.trim_start_matches("realtime-");
    if matches!(name, "error-bad-token" | "error-no-token" | "parts-twice") {
        return;
    }
    let twins = Twins::new(seed).await;
    twins.each(|sandbox| case.before(sandbox));
    if let Some(status) = case.response.status.filter(|status| *status != 200) {
        let proxy = twins.cut.start().await;
        let direct = twins.direct(&case.request).await.await.expect(status);
        let reply = case.request.to(&proxy.service, "").await.expect(status).holds(&direct.bytes);
        assert_eq!(reply.header("content-type"), direct.header("content-type"));
        return;
    }
    twins.compare(&case.request, |twins| twins.each(|sandbox| case.after(sandbox))).await;
}

async fn invent(seed: u64) {
    let mut twins = Twins::new(seed).await;
    let feed = if twins.rng.u8(..3) == 0 { Feed::Wikidata } else { Feed::Articles };
    let mut times = Vec::new();
    // The oldest have expired, and the next are too old to resume by offset.
    for pause in [hours(20), hours(29), hours(1), secs(60)] {
        times.push(jiff::Timestamp::try_from(twins.cut.sandbox.now() - secs(1)).unwrap());
        twins.publish(feed);
        twins.advance(pause);
    }
    if twins.rng.bool() {
        twins.cut.sandbox.shuffle_partitions(seed);
    }
    let ask = random_request(&mut twins.rng, feed, &times);
    twins.compare(&ask, |twins| twins.publish(feed)).await;
}

impl Twins {
    async fn new(seed: u64) -> Self {
        let cut = Rig::new().await;
        Self {
            cut,
            uncut: Rig::new().await,
            rng: Rng::with_seed(seed),
            partitions: BTreeMap::new(),
        }
    }

    fn each(&self, act: impl Fn(&Sandbox)) {
        act(&self.cut.sandbox);
        act(&self.uncut.sandbox);
    }

    fn advance(&self, by: Duration) {
        self.cut.advance(by);
        self.uncut.advance(by);
    }

    /// An event in each language for each of a few partitions, so that any request gets some.
    fn publish(&mut self, feed: Feed) {
        let mut partitions = [0, 1, 7, 49];
        self.rng.shuffle(&mut partitions);
        for partition in partitions.into_iter().flat_map(|partition| [partition; 3]) {
            let time = self.cut.sandbox.now();
            let json = self.cut.sandbox.publish_to(feed, partition, self.rng.usize(..200));
            let record: Value = serde_json::from_slice(&json).unwrap();
            self.partitions.insert(record["name"].to_string(), partition);
            self.uncut.sandbox.append(feed, partition, Message::Event(record), time);
        }
    }

    async fn direct(&self, ask: &Ask) -> Call {
        ask.to(&self.uncut.sandbox.url(Host::Realtime), &self.uncut.direct().await.token)
    }

    async fn compare(mut self, ask: &Ask, publish: impl Fn(&mut Self)) {
        self.cut.change("streams.heartbeat", Some("100ms"));
        self.cut.change("streams.ndjson_heartbeat", Some("true"));
        let proxy = self.cut.start().await;
        self.plan_cuts();
        let direct = tokio::spawn(self.direct(ask).await.into_future());
        let proxied = tokio::spawn(ask.to(&proxy.service, "").open());
        self.uncut.until_count("subscriptions", 1).await;
        until("the request", async || self.cut.sandbox.count("requests.realtime") > 0).await;
        for _ in 0..3 {
            // Long enough that a 503 is no quick refusal.
            self.advance(secs(3));
            self.interrupt();
            publish(&mut self);
            pause(self.rng.u64(..30)).await;
        }

        // These end the direct stream after its last event.
        for feed in [Feed::Articles, Feed::Wikidata] {
            for part in 0..10 {
                let sandbox = &self.uncut.sandbox;
                sandbox.append(feed, part * 5, Message::Undecodable, sandbox.now());
            }
        }
        let direct = direct.await.unwrap().expect(200);
        let expected = events::split(&direct.bytes);
        assert_eq!(expected.concat(), direct.text());

        let mut stream = proxied.await.unwrap();
        assert_eq!(stream.status, 200, "{ask:?}");
        stream.read_events(expected.len()).await;
        // One more break, and time for whatever it might bring again.
        self.cut.sandbox.clear_faults();
        let subscriptions = self.cut.sandbox.count("subscriptions");
        self.cut.sandbox.hang_up();
        until("a resume", async || self.cut.sandbox.count("subscriptions") > subscriptions).await;
        pause(50).await;
        proxy.stop().await;
        let reply = stream.finish().await;
        let is_sse = |reply: &Reply| reply.header("content-type").starts_with("text/event-stream");
        assert_eq!(is_sse(&reply), is_sse(&direct), "{ask:?}");
        let got = events::split(&reply.bytes);
        assert_eq!(self.by_partition(got), self.by_partition(expected), "{ask:?}");
    }

    fn plan_cuts(&mut self) {
        for connection in 0..5 {
            let bytes = self.rng.u64(1..40) << self.rng.u32(..8);
            let fault = match self.rng.u8(..6) {
                0 => Fault::Close,
                // Two at the very start would be a refusal.
                1 if connection > 1 => Fault::Status(503),
                2 | 3 => Fault::EndAfter(bytes),
                _ => Fault::CutAfter(bytes),
            };
            self.cut.sandbox.inject(Host::Realtime, "", 1, fault);
        }
    }

    fn interrupt(&mut self) {
        match self.rng.u8(..4) {
            0 => self.cut.sandbox.hang_up(),
            1 => self.cut.sandbox.interrupt_streams(Interruption::Crash),
            2 => self.cut.sandbox.interrupt_streams(Interruption::End),
            _ => {}
        }
    }

    /// Upstream keeps the order only within a partition. Where an event does not show its own,
    /// only the number of its copies can be compared.
    fn by_partition(&self, events: Vec<String>) -> BTreeMap<String, Vec<String>> {
        let mut groups = BTreeMap::<_, Vec<_>>::new();
        for event in events {
            let record: Value = serde_json::from_str(&event[event.find('{').unwrap()..]).unwrap();
            let named = self.partitions.get(&record["name"].to_string()).copied();
            let partition = record["event"]["partition"].as_u64().or(named);
            let group = partition.map_or(event.clone(), |partition| partition.to_string());
            groups.entry(group).or_default().push(event);
        }
        groups
    }
}

/// Any way to ask for a stream. What goes where upstream does not read it would change the stream.
fn random_request(rng: &mut Rng, feed: Feed, times: &[jiff::Timestamp]) -> Ask {
    let wanted = random_parameters(rng, times);
    let decoy = random_parameters(rng, times);
    let mut in_query = wanted.clone();
    let mut in_body = wanted.clone();
    in_query.retain(|_, _| rng.bool());
    in_body.retain(|name, _| !in_query.contains_key(name));
    // The body wins over the query.
    let mut overruled = in_query.clone();
    if in_body.contains_key("filters") {
        overruled.insert("filters", json!([{"field": "name", "value": "No such name"}]));
    }
    let (method, content_type, query, body) = match rng.u8(..7) {
        0 => ("GET", None, form(&wanted), String::new()),
        1 => ("GET", Some(JSON), form(&overruled), object(rng, &in_body)),
        2 => ("POST", None, form(&overruled), object(rng, &in_body)),
        3 => ("POST", Some(JSON), form(&decoy), object(rng, &wanted)),
        4 => ("POST", Some("application/json; charset=utf-8"), form(&decoy), String::new()),
        5 => ("POST", Some(FORM), form(&in_query), form(&in_body)),
        _ => ("POST", Some(FORM), form(&wanted), object(rng, &decoy)),
    };
    let accept = [None, Some(NDJSON), Some(JSON), Some("text/*"), Some("a/b, application/*;q=0")];
    let headers = [
        ("authorization", Some("Bearer TOKEN")),
        ("content-type", content_type),
        ("accept", rng.choice(accept).unwrap()),
    ];
    let path = if feed == Feed::Wikidata { "/v2/wikidata" } else { STREAM };
    Ask {
        method: method.to_owned(),
        target: format!("{path}?{query}"),
        headers: headers
            .into_iter()
            .filter_map(|(name, value)| Some((name.to_owned(), value?.to_owned())))
            .collect(),
        body,
    }
}

type Parameters = BTreeMap<&'static str, Value>;

fn random_parameters(rng: &mut Rng, times: &[jiff::Timestamp]) -> Parameters {
    let time = |rng: &mut Rng| json!(rng.choice(times).unwrap().to_string());
    let fields = [
        json!([]),
        json!(["name"]),
        json!(["watchers_count"]),
        json!(["event.type", "name"]),
        json!(["event.date_published"]),
        json!(["name", "event.*", "article_body.html", "name"]),
    ];
    let language = rng.choice(["en", "de", "ja"]).unwrap();
    let parts = [json!([0]), json!([9, 0]), json!([1, 0, 5])];
    let mut all = Parameters::from([
        ("fields", rng.choice(fields).unwrap()),
        ("filters", json!([{"field": "in_language.identifier", "value": language}])),
        ("parts", rng.choice(parts).unwrap()),
        // Some have expired, and some are beyond the end.
        ("offsets", json!({"0": rng.u64(..15), "49": rng.u64(..15)})),
        ("since_per_partition", json!({"1": time(rng), "7": time(rng)})),
        ("unknown", json!("1")),
    ]);
    all.retain(|_, _| rng.u8(..3) > 0);
    match rng.u8(..4) {
        0 => all.insert("since", json!("0001-01-01T00:00:00Z")),
        1 | 2 if !all.contains_key("parts") => all.insert("since", time(rng)),
        _ => None,
    };
    all
}

fn form(parameters: &Parameters) -> String {
    let mut form = form_urlencoded::Serializer::new(String::new());
    for (name, value) in parameters {
        for item in value.as_array().unwrap_or(&vec![value.clone()]) {
            form.append_pair(name, &item.as_str().map_or(item.to_string(), str::to_owned));
        }
    }
    form.finish()
}

/// With keys in any letter case.
fn object(rng: &mut Rng, parameters: &Parameters) -> String {
    let mut spell = |name: &str| if rng.bool() { name.to_uppercase() } else { name.to_owned() };
    let members = parameters.iter().map(|(name, value)| (spell(name), value.clone()));
    Value::from_iter(members).to_string()
}
