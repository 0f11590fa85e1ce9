//! The exchanges in `tests/fixtures/recorded`, and the events that they were recorded over.

use std::time::SystemTime;

use serde::Deserialize;

use super::*;

#[derive(Deserialize)]
pub struct Recording {
    pub name: String,
    pub request: Ask,
    pub response: Answer,
    #[serde(default)]
    note: String,
}

/// A request that can be sent to any address.
#[derive(Clone, Debug, Deserialize)]
pub struct Ask {
    pub method: String,
    pub target: String,
    pub headers: BTreeMap<String, String>,
    pub body: String,
}

#[derive(Deserialize)]
pub struct Answer {
    /// `None` if nothing was sent.
    pub status: Option<u16>,
    pub headers: BTreeMap<String, String>,
    pub body: String,
}

pub fn load(file: &str) -> Vec<Recording> {
    let path = format!("{}/tests/fixtures/recorded/{file}.ndjson", env!("CARGO_MANIFEST_DIR"));
    let text = std::fs::read_to_string(path).unwrap();
    text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

impl Recording {
    /// Readies the sandbox as the recorded server was when the request came.
    pub fn before(&self, sandbox: &Sandbox) {
        match self.name.as_str() {
            "realtime-error-free-plan" => sandbox.set_plan(Plan::Free),
            "auth-get-user-paid" => sandbox.set_plan(Plan::Paid),
            name if name.ends_with("quota-spent") => sandbox.set_limit("snapshot", 0),
            name if name.ends_with("missing") => sandbox.remove("nope"),
            _ if self.starts_on_stored_events() => store_input(sandbox, Feed::Articles),
            _ => {}
        }
    }

    /// Publishes what the recorded server got while the stream was open.
    pub fn after(&self, sandbox: &Sandbox) {
        let live = json!({"name": "Live", "event": {"type": "update"}});
        let messages =
            if self.starts_on_stored_events() { vec![(0, Message::Event(live))] } else { input() };
        for (partition, message) in messages {
            sandbox.append(Feed::Articles, partition, message, sandbox.now());
        }
    }

    fn starts_on_stored_events(&self) -> bool {
        self.note.starts_with("The input set was already stored")
    }
}

impl Ask {
    pub fn to(&self, base: &str, token: &str) -> Call {
        let mut call = request(&self.method, base, &self.target).body(self.body.clone());
        for (name, value) in &self.headers {
            call = call.header(name, &value.replace("TOKEN", token));
        }
        call
    }
}

/// Stores the input at its recorded times, which are earlier than its `date_published`.
pub fn store_input(sandbox: &Sandbox, feed: Feed) {
    sandbox.set_retention(hours(24 * 365 * 100));
    let first: jiff::Timestamp = "2026-01-02T03:04:01Z".parse().unwrap();
    let first = SystemTime::try_from(first).unwrap();
    for (second, (partition, message)) in (0..).zip(input()) {
        sandbox.append(feed, partition, message, first + secs(second));
    }
}

/// The messages behind every recorded stream, each with its partition.
pub fn input() -> Vec<(u64, Message)> {
    let all = load("realtime").into_iter().find(|case| case.name == "realtime-all-ndjson").unwrap();
    let mut messages = Vec::new();
    for line in all.response.body.lines() {
        let record: Value = serde_json::from_str(line).unwrap();
        messages.push((record["event"]["partition"].as_u64().unwrap(), Message::Event(record)));
    }
    messages.insert(2, (0, Message::Internal));
    messages
}
