//! The events through the proxy, with cuts, are those of an uncut direct connection: with sharing on and
//! off, across replicas, and with Kafka's habits.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;
use futures_util::{FutureExt, StreamExt};
use tokio::task::JoinHandle;

use crate::support::recorded::{self, Ask, Recording};
use crate::support::*;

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
    for share in [true, false] {
        let name = |case: &Recording| format!("{}, share {share}", case.name);
        all((1..).zip(&cases).map(|(seed, case)| (name(case), replay(seed, case, share)))).await;
    }
}

#[tokio::test]
async fn seeded_random_requests() {
    for share in [true, false] {
        all(seeds(60).map(|seed| (format!("seed {seed}, share {share}"), invent(seed, share))))
            .await;
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn seeded_random_requests_on_three_replicas_with_kills_and_an_outage() {
    all(seeds(16).map(|seed| (format!("seed {seed}"), invent_for_a_fleet(seed)))).await;
}

fn seeds(usual: u64) -> impl Iterator<Item = u64> {
    1..=std::env::var("WME_PROXY_SEEDS").map_or(usual, |text| text.parse().unwrap())
}

/// Runs a few cases at a time, and names every one that fails, with its reason.
async fn all(cases: impl Iterator<Item = (String, impl Future<Output = ()>)>) {
    let outcomes = cases.map(async |(name, case)| {
        let panic = std::panic::AssertUnwindSafe(case).catch_unwind().await.err()?;
        let reason = panic.downcast_ref::<String>().map_or("see above", String::as_str);
        Some(format!("{name}: {reason:.2000}"))
    });
    let outcomes: Vec<_> = futures_util::stream::iter(outcomes).buffer_unordered(8).collect().await;
    let failures: Vec<_> = outcomes.into_iter().flatten().collect();
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

async fn replay(seed: u64, case: &Recording, share: bool) {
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
    twins.compare(&case.request, share, |twins| twins.each(|sandbox| case.after(sandbox))).await;
}

async fn invent(seed: u64, share: bool) {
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
    twins.compare(&ask, share, |twins| twins.publish(feed)).await;
}

/// Processes have the real clock, so the past is short here.
async fn invent_for_a_fleet(seed: u64) {
    let mut redis = Redis::new().await;
    let mut twins = Twins::new(seed).await;
    twins.cut = twins.cut.sharing_lookups(&redis.url());
    let feed = if twins.rng.u8(..3) == 0 { Feed::Wikidata } else { Feed::Articles };
    let before = jiff::Timestamp::try_from(twins.cut.sandbox.now() - secs(1)).unwrap();
    twins.publish(feed);
    pause(3000).await;
    twins.cut.sandbox.shuffle_partitions(seed);
    let ask = random_request(&mut twins.rng, feed, &[before]);
    let direct = twins.begin(&ask).await;
    let mut replicas = join_all((0..3).map(|_| twins.cut.spawn())).await;
    let mut streams = join_all(replicas.iter().map(|one| ask.to(&one.service, "").open())).await;
    until("the request", async || twins.cut.sandbox.count("subscriptions") > 0).await;
    pause(500).await;

    let mut troubles = ["kill", "outage", "kill", "cut"];
    twins.rng.shuffle(&mut troubles);
    let mut had = vec![Vec::new(); 3];
    // An NDJSON reader comes back with its own start. If that leaves partitions out, as the warning says, it
    // misses what was still on its way there, as it would upstream.
    let leaves_some_out = streams[0].warning().is_some_and(|said| said.contains("partition"));
    let can_resume = is_sse(&streams[0].headers) || !leaves_some_out;
    for trouble in troubles {
        if can_resume {
            twins.slow_kafka(5);
        }
        twins.publish(feed);
        pause(twins.rng.u64(..1500)).await;
        match trouble {
            "outage" => {
                redis.stop();
                twins.publish(feed);
                pause(twins.rng.u64(..2000)).await;
                redis.start().await;
            }
            "kill" => {
                let has_one =
                    replicas.iter().map(|one| events::connections(std::slice::from_ref(one)));
                let victim =
                    join_all(has_one).await.iter().position(|count| *count > 0.0).unwrap_or(0);
                // Only an SSE reader can survive that, so the others are closed in good order.
                if !is_sse(&streams[victim].headers) {
                    pause(if can_resume { 0 } else { 3000 }).await;
                    replicas[victim].terminate().await;
                }
                drop(replicas.remove(victim));
                replicas.insert(victim, twins.cut.spawn().await);
                let old = streams.remove(victim).finish().await;
                had[victim].extend(old.bytes);
                let mut call = ask.to(&replicas[victim].service, "");
                if let Some(id) = events::ids(&had[victim]).pop() {
                    call = call.header("last-event-id", &id);
                }
                streams.insert(victim, call.open().await);
            }
            _ => twins.interrupt(),
        }
    }
    twins.publish(feed);
    let expected = twins.end(direct).await;
    let expected = events::split(&expected.bytes);
    for (mut stream, had) in streams.into_iter().zip(had) {
        let distinct = |events: Vec<String>| events.into_iter().collect::<BTreeSet<_>>();
        let whole = |bytes: &[u8]| events::split(&[&had, bytes].concat());
        if is_sse(&stream.headers) {
            stream.read_until(|bytes| whole(bytes).len() >= expected.len()).await;
            let got = twins.by_partition(whole(&stream.bytes));
            assert_eq!(got, twins.by_partition(expected.clone()), "{ask:?}");
        } else {
            // Its own start is read again, so there may be repeats.
            let expected = distinct(expected.clone());
            stream.read_until(|bytes| distinct(whole(bytes)).len() >= expected.len()).await;
            assert_eq!(distinct(whole(&stream.bytes)), expected, "{ask:?}");
        }
    }
}

fn is_sse(headers: &http::HeaderMap) -> bool {
    headers["content-type"].as_bytes().starts_with(b"text/event-stream")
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

    /// Opens the direct stream.
    async fn begin(&mut self, ask: &Ask) -> JoinHandle<Reply> {
        self.cut.change("streams.heartbeat", Some("100ms"));
        self.cut.change("streams.ndjson_heartbeat", Some("true"));
        let direct = tokio::spawn(self.direct(ask).await.into_future());
        self.uncut.until_count("subscriptions", 1).await;
        direct
    }

    /// Ends the direct stream after its last event.
    async fn end(&self, direct: JoinHandle<Reply>) -> Reply {
        let sandbox = &self.uncut.sandbox;
        for feed in [Feed::Articles, Feed::Wikidata] {
            for part in 0..10 {
                sandbox.append(feed, part * 5, Message::Undecodable, sandbox.now());
            }
        }
        let direct = direct.await.unwrap().expect(200);
        assert_eq!(events::split(&direct.bytes).concat(), direct.text());
        direct
    }

    async fn compare(mut self, ask: &Ask, share: bool, publish: impl Fn(&mut Self)) {
        self.cut.change("streams.share", Some(&share.to_string()));
        let direct = self.begin(ask).await;
        let proxy = self.cut.start().await;
        let readers = if share { 3 } else { 1 };
        self.plan_cuts(readers);
        let proxied: Vec<_> =
            (0..readers).map(|_| tokio::spawn(ask.to(&proxy.service, "").open())).collect();
        let seated = if share { 3.0 } else { 0.0 };
        until("the readers", async || proxy.metric("wme_proxy_stream_readers").await == seated)
            .await;
        // A reader that comes during a break has a connection of its own.
        let wanted = proxy.status().await["streams"]["busiest"][0]["upstream_connections"].as_u64();
        until("the requests", async || {
            let seen = self.cut.sandbox.seen(Host::Realtime, "");
            let ids = seen.iter().map(|seen| seen.header("x-request-id"));
            let ids: BTreeSet<_> = ids.flatten().filter(|id| !id.ends_with("-probe")).collect();
            ids.len() as u64 >= wanted.unwrap_or(1)
        })
        .await;
        for _ in 0..3 {
            // Long enough that a 503 is no quick refusal.
            self.advance(secs(3));
            self.slow_kafka(60);
            self.interrupt();
            pause(self.rng.u64(..30)).await;
            publish(&mut self);
            pause(self.rng.u64(..30)).await;
        }
        // In steps: to a reply that is on its way a jump is a delay, by which a live start errs early.
        for _ in 0..3 {
            self.advance(secs(20));
            pause(5).await;
        }

        let direct = self.end(direct).await;
        let expected = events::split(&direct.bytes);
        let mut streams: Vec<_> = join_all(proxied).await.into_iter().map(Result::unwrap).collect();
        for stream in &mut streams {
            assert_eq!(stream.status, 200, "{ask:?}");
            if tokio::time::timeout(secs(30), stream.read_events(expected.len())).await.is_err() {
                let got = events::split(&stream.bytes);
                let lacking: Vec<_> =
                    expected.iter().filter(|event| !got.contains(event)).collect();
                panic!("{ask:?} lacks {lacking:?}, with {}", proxy.status().await["streams"]);
            }
        }
        // One more break, and time for whatever it might bring again.
        self.cut.sandbox.clear_faults();
        let subscriptions = self.cut.sandbox.count("subscriptions");
        self.cut.sandbox.hang_up();
        until("a resume", async || self.cut.sandbox.count("subscriptions") > subscriptions).await;
        pause(50).await;
        proxy.stop().await;
        for stream in streams {
            assert_eq!(is_sse(&stream.headers), is_sse(&direct.headers), "{ask:?}");
            let got = events::split(&stream.finish().await.bytes);
            assert_eq!(self.by_partition(got), self.by_partition(expected.clone()), "{ask:?}");
        }
    }

    fn plan_cuts(&mut self, readers: usize) {
        for connection in 0..5 {
            let bytes = self.rng.u64(1..40) << self.rng.u32(..8);
            let fault = match self.rng.u8(..6) {
                0 => Fault::Close,
                // Two at the very start would be a refusal.
                1 if connection > readers => Fault::Status(503),
                2 | 3 => Fault::EndAfter(bytes),
                _ => Fault::CutAfter(bytes),
            };
            self.cut.sandbox.inject(Host::Realtime, "", 1, fault);
        }
    }

    /// From now on the live end is fixed late, and one broker may be silent for up to so many seconds.
    fn slow_kafka(&mut self, seconds: u64) {
        self.cut.sandbox.delay_live_end(Duration::from_millis(self.rng.u64(500..1000)));
        if self.rng.bool() {
            self.cut.sandbox.slow_broker(self.rng.usize(..3), secs(self.rng.u64(1..=seconds)));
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
