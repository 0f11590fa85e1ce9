//! The realtime host.

mod brokers;
mod log;
mod schema;
mod subscription;
mod view;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
pub use brokers::Brokers;
use futures_util::{StreamExt, stream};
use http::Method;
use jiff::Timestamp;
pub use log::{Log, Message};
use subscription::Subscription;
use tokio::sync::watch;

use super::auth;
use super::catalog::Project;
use super::deviation::Deviation;
use super::params::Params;
use super::reply::{Answer, FORBIDDEN, NDJSON, negotiate, reply, without_slash};
use super::story::Wiki;
use super::world::{Seen, World};

const PARTITIONS: u64 = 50;
const SSE: &str = "text/event-stream";
/// Events take turns among these.
const LANGUAGES: [&str; 3] = ["en", "de", "ja"];

/// One of the two streams.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Feed {
    Articles,
    Wikidata,
}

/// What can befall every open stream at once.
#[derive(Clone, Copy, Debug, Default)]
#[cfg_attr(not(feature = "internals"), expect(dead_code, reason = "only tests interrupt"))]
pub enum Interruption {
    /// The server's reader fails, and the body ends cleanly.
    #[default]
    End,
    /// The server dies. Where no header was sent yet, the balancer answers 503.
    Crash,
}

/// One caller's stream.
struct Connection {
    world: Arc<World>,
    subscription: Subscription,
    interruptions: watch::Receiver<Interruption>,
    sse: bool,
}

/// Adds an event of about `size` bytes that is no part of the story, and returns its JSON.
#[cfg(feature = "internals")]
pub fn publish(world: &World, feed: Feed, partition: u64, size: usize) -> bytes::Bytes {
    let mut state = world.state();
    let now = state.now();
    let log = &mut state.logs[feed as usize];
    let number = log.appended;
    let language = LANGUAGES[number as usize % LANGUAGES.len()];
    let mut record = super::content::article(&format!("Simulated edit {number}"), language, size);
    let published = Timestamp::try_from(now).unwrap_or_default().to_string();
    record["event"] = serde_json::json!({
        "identifier": number.to_string(),
        "type": "update",
        "date_created": published,
        "date_published": published,
    });
    let entry = log.append(partition, Message::Event(record), now);
    world.published.send_replace(());
    view::View::default().write(&entry.record().unwrap_or_default()).into()
}

/// A change for each five minutes of the last two days, and one for each second of the last minutes.
pub fn invent_history(world: &World) {
    let sparse = (1..576).rev().map(|steps| steps * 300);
    for (turn, age) in sparse.chain((1..=150).rev()).enumerate() {
        change_at(world, turn as u64 % PARTITIONS, Duration::from_secs(age));
    }
}

/// Takes the story of each stream one change further.
pub fn change(world: &World) {
    change_at(world, fastrand::u64(..PARTITIONS), Duration::ZERO);
}

/// The same in this partition, `age` ago.
fn change_at(world: &World, partition: u64, age: Duration) {
    let state = &mut *world.state();
    let time = state.now() - age;
    let turn = state.logs[Feed::Articles as usize].appended as usize;
    let projects = [Project::wikipedia(LANGUAGES[turn % LANGUAGES.len()]), Project::wikidata()];
    for (log, project) in state.logs.iter_mut().zip(projects) {
        let date = Timestamp::try_from(time).unwrap_or_default();
        let change = state.files.story.change(Wiki { project, namespace: 0 }, date);
        log.append(partition, Message::Change(change), time);
    }
    world.published.send_replace(());
}

pub async fn answer(world: &Arc<World>, request: &Seen) -> Answer {
    let feed = match request.path() {
        "/v2/articles" => Some(Feed::Articles),
        "/v2/wikidata" => Some(Feed::Wikidata),
        "/v2/articles/" | "/v2/wikidata/" => return Ok(without_slash(request)),
        _ => None,
    };
    auth::authorize(&world.state(), request)?;
    let reads = matches!(request.method, Method::GET | Method::POST);
    let feed = feed.filter(|_| reads && world.state().plan.has_realtime()).ok_or(FORBIDDEN)?;
    let params = Params::of_stream(&world.state(), request)?;
    let format = match world.state().deviates(Deviation::IgnoresAccept) {
        true => NDJSON,
        false => negotiate(request, [SSE, NDJSON]).unwrap_or_default(),
    };
    let mut connection = Connection {
        world: world.clone(),
        subscription: Subscription::new(&mut world.state(), feed, params)?,
        interruptions: world.interruptions.subscribe(),
        sse: format == SSE,
    };
    // The proxy marks the side requests with which it checks a stream's start.
    let is_probe = request.header("x-request-id").is_some_and(|id| id.ends_with("-probe"));
    world.state().add(if is_probe { "probes" } else { "subscriptions" }, 1);

    // Not even the headers go out before the first event.
    let is_early = world.state().deviates(Deviation::EarlyHeaders);
    let first = if is_early { Ok(Some("\n".to_owned())) } else { connection.next().await };
    let body = match first {
        Err(_) => return Ok(reply(503, "text/plain", "upstream reset before headers")),
        Ok(None) => Body::empty(),
        Ok(Some(first)) => {
            let rest = stream::try_unfold(connection, async |mut connection| {
                io::Result::Ok(connection.next().await?.map(|event| (event, connection)))
            });
            Body::from_stream(stream::iter([Ok(first)]).chain(rest))
        }
    };
    Ok(reply(200, &format!("{format}; charset=utf-8"), body))
}

impl Connection {
    async fn next(&mut self) -> io::Result<Option<String>> {
        let json = tokio::select! {
            biased;
            _ = self.interruptions.changed() => match *self.interruptions.borrow() {
                Interruption::End => None,
                Interruption::Crash => return Err(io::ErrorKind::ConnectionAborted.into()),
            },
            json = self.subscription.next(&self.world) => json,
        };
        let differs = self.world.state().deviates(Deviation::FormatsDiffer);
        Ok(json.map(|json| match self.sse {
            true if differs => format!("event: message\ndata: {}\n\n", json.replacen(':', ": ", 1)),
            true => format!("event: message\ndata: {json}\n\n"),
            false => format!("{json}\n"),
        }))
    }
}
