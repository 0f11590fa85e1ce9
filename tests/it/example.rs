//! `examples/mirror.py`, held to the sandbox's own account of the wiki.

use std::process::Command;

use crate::support::*;

const WIKI: &str = "enwiki_namespace_0";
const CHUNK_1: &str = "/bucket/v2/snapshots/enwiki_namespace_0/chunks/enwiki_namespace_0_chunk_1";
const BATCHES: &str = "/bucket/v2/batches";
/// Prints the revision of each article that has a body.
const DUMP: &str = r#"
import json, sqlite3
rows = sqlite3.connect("enwiki_namespace_0.db").execute("SELECT name, json FROM articles")
articles = {name: json.loads(text) for name, text in rows}
print(json.dumps({name: it.get("article_body") and it["version"]["identifier"] for name, it in articles.items()}))
"#;

/// Starts the example. Dropping it is `kill -9`.
fn run(rig: &Rig, proxy: &Endpoint, key: &str) -> Process {
    let program = concat!(env!("CARGO_MANIFEST_DIR"), "/examples/mirror.py");
    let mut command = python(rig, &[program, &proxy.service, WIKI]);
    command.env("KEY", key);
    rig.background(command)
}

async fn fails_with(mut mirror: Process, words: &str) {
    assert_eq!(mirror.exit_code().await, Some(1));
    assert_has(mirror.log(), words);
}

async fn articles(rig: &Rig) -> Value {
    let mut command = python(rig, &["-c", DUMP]);
    let output = tokio::task::spawn_blocking(move || command.output()).await.unwrap().unwrap();
    serde_json::from_slice(&output.stdout).unwrap()
}

async fn until_it_equals_the_wiki(rig: &Rig, mirror: &Process) {
    mirror.until_logged("following realtime").await;
    let wiki = request("GET", &rig.sandbox.url(Host::Auth), "/sandbox/wikis/enwiki").await.json();
    let mut copy = Value::Null;
    for _ in 0..60 {
        copy = articles(rig).await;
        if copy == wiki {
            return;
        }
        pause(500).await;
    }
    let names = [&copy, &wiki].into_iter().flat_map(|all| all.as_object().unwrap().keys());
    let wrong = names.filter(|name| copy.get(name) != wiki.get(name));
    panic!("{:?}", Vec::from_iter(wrong.map(|name| (name, &copy[name], &wiki[name]))));
}

/// With none of the developer's variables, such as a forward proxy.
fn python(rig: &Rig, args: &[&str]) -> Command {
    let mut command = Command::new("python3");
    command.args(args).current_dir(rig.dir.path()).env_clear();
    command.env("PATH", std::env::var_os("PATH").unwrap());
    command
}

/// The demo's wikis, which change only when the test says so.
async fn rig() -> Rig {
    let rig = Rig::with(Options { history: true, throttled: true, ..Options::default() }).await;
    rig.sandbox.shuffle_partitions(1);
    rig.client("mirror")
}

/// Makes this many changes, 10 ms apart.
async fn change(rig: &Rig, count: u32) {
    for _ in 0..count {
        rig.sandbox.change();
        pause(10).await;
    }
}

#[tokio::test]
#[ignore = "needs Python 3.11 with httpx"]
async fn the_copy_equals_the_wiki_after_kills_of_the_example_and_of_the_proxy() {
    let rig = rig().await.set("server.listen", &free_port().to_string());
    let mut proxy = rig.spawn().await;
    let start = |proxy: &Process| run(&rig, proxy, &key("mirror"));
    let asked_for = |prefix| rig.sandbox.seen(Host::Storage, prefix).len();

    // Storage stalls in the second chunk, and at the third and the fifth request for a batch.
    rig.sandbox.inject(Host::Storage, CHUNK_1, 1, Fault::StallAfter(10));
    for healthy in [2, 1] {
        rig.sandbox.inject(Host::Storage, BATCHES, healthy, Fault::Delay(Duration::ZERO));
        rig.sandbox.inject(Host::Storage, BATCHES, 1, Fault::StallAfter(10));
    }
    let mut mirror = start(&proxy);
    for (prefix, count) in [(CHUNK_1, 1), (BATCHES, 3)] {
        until("a stall", async || asked_for(prefix) == count).await;
        drop(mirror);
        mirror = start(&proxy);
    }
    until("the last stall", async || asked_for(BATCHES) == 5).await;
    drop(proxy);
    proxy = rig.spawn().await;
    mirror.until_logged("following realtime").await;
    assert_eq!(asked_for("/bucket/v2/snapshots"), 4, "only the stalled chunk came twice");

    // Both die while events flow, and the wiki changes while they are away.
    for round in 0..8 {
        change(&rig, fastrand::u32(10..60)).await;
        match round % 4 {
            1 => {
                drop(proxy);
                change(&rig, 30).await;
                proxy = rig.spawn().await;
            }
            3 => rig.sandbox.interrupt_streams(Interruption::Crash),
            _ => {}
        }
        change(&rig, 20).await;
        drop(mirror);
        change(&rig, 20).await;
        mirror = start(&proxy);
        mirror.until_logged("following realtime").await;
    }
    until_it_equals_the_wiki(&rig, &mirror).await;
    assert!(!mirror.log().contains("loading"), "{}", mirror.log());
}

#[tokio::test]
#[ignore = "needs Python 3.11 with httpx"]
async fn a_snapshot_that_is_replaced_or_a_long_absence_makes_it_start_over() {
    let rig = rig().await;
    let proxy = rig.start().await;
    rig.sandbox.inject(Host::Storage, CHUNK_1, 1, Fault::Delay(secs(2)));
    let mirror = run(&rig, &proxy, &key("mirror"));
    mirror.until_logged("chunk_1").await;
    rig.sandbox.replace_files();
    mirror.until_logged("the snapshot is being replaced").await;
    rig.sandbox.inject(Host::Api, "/v2/snapshots", 1, Fault::Status(500));
    mirror.until_logged("trying again in 10 s: 500").await;
    mirror.until_logged("following realtime").await;
    change(&rig, 60).await;
    until_it_equals_the_wiki(&rig, &mirror).await;

    drop(mirror);
    for _ in 0..60 {
        (0..30).for_each(|_| rig.sandbox.change());
        rig.advance(hours(1));
    }
    let mirror = run(&rig, &proxy, &key("mirror"));
    mirror.until_logged("5 s: 410").await;
    mirror.until_logged("chunk_2").await;
    until_it_equals_the_wiki(&rig, &mirror).await;
}

#[tokio::test]
#[ignore = "needs Python 3.11 with httpx"]
async fn it_stops_before_it_spends_anything_on_a_wrong_key_or_a_monthly_snapshot() {
    let rig = rig().await;
    let proxy = rig.start().await;
    let old = json!({"date_modified": "2026-01-01T00:02:34.395793938Z"}).to_string();
    rig.sandbox.inject(Host::Api, "/v2/snapshots", 1, Fault::Reply(200, Vec::new(), old.into()));
    for (key, words) in [(key("other"), "401"), (key("mirror"), "older than the batches")] {
        fails_with(run(&rig, &proxy, &key), words).await;
    }
    assert_eq!(rig.sandbox.count("counted.chunk"), 0);
}

#[tokio::test]
#[ignore = "needs Python 3.11 with httpx"]
async fn it_follows_a_passed_link_and_stops_at_a_stream_with_no_ids() {
    let rig = rig().await.set("downloads.redirects", "pass").set("streams.resume", "false");
    let proxy = rig.start().await;
    fails_with(run(&rig, &proxy, &key("mirror")), "streams.resume").await;
    assert_eq!(rig.sandbox.count("counted.chunk"), 3);
}

#[tokio::test]
#[ignore = "needs Python 3.11 with httpx"]
async fn it_keeps_up_with_the_demo() {
    let rig = Rig::new().await;
    let demo = rig.launch(rig.command(&["demo"])).await;
    let mirror = run(&rig, &demo, "");
    mirror.until_logged("following realtime").await;
    let first = articles(&rig).await;
    assert!(first.as_object().unwrap().len() > 1400);
    until("a change", async || articles(&rig).await != first).await;
}
