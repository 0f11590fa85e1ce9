//! Storing a month's counts costs what has changed, however many there are.

use std::fs;
use std::io::Write;

use crate::support::*;

const CLIENTS: u64 = 300;
const DAYS: u64 = 28;

/// A rig at the start of a month, the name of that month's counts, and counts of one request a day for each client.
async fn large_month(rig: Rig) -> (Rig, String, Vec<String>) {
    let rig = rig.client("a").set("clients.a.budget.on_demand", "3");
    rig.advance_to_next_month();
    let month = rig.clock.now().to_string()[..7].to_owned();
    let of_day = |day| (0..CLIENTS).map(move |n| format!("use/{day}/c{n}/on_demand/requests"));
    (rig, month, (1..=DAYS).flat_map(of_day).collect())
}

async fn in_a_folder() -> (Rig, std::path::PathBuf) {
    let (rig, month, names) = large_month(Rig::new().await).await;
    let counts: serde_json::Map<_, _> = names.into_iter().map(|name| (name, json!(1))).collect();
    let name = format!("state/usage-{}-{month}.json", rig.load().1.account_id());
    fs::create_dir(rig.path("state")).unwrap();
    rig.write(&name, json!({"format": 1, "counts": counts}).to_string());
    let file = rig.path(&name);
    (rig, file)
}

async fn in_redis(redis: &Redis) -> (Rig, String) {
    let (rig, month, names) = large_month(Rig::new().await.on(redis)).await;
    let key = format!("wme-proxy:{{{}}}:usage:1:{month}", rig.load().1.account_id());
    let fields = names.iter().flat_map(|name| [name, "1"]);
    redis.run::<()>(&Vec::from_iter(["HSET", &key].into_iter().chain(fields)));
    (rig, key)
}

/// The requests beyond those that the month began with.
async fn added(proxy: &Endpoint) -> u64 {
    let usage = proxy.usage().await;
    assert_eq!(usage.get("incomplete"), None);
    usage["total"]["requests"].as_u64().unwrap() - CLIENTS * DAYS
}

async fn ask(proxy: &Endpoint) {
    proxy.get("/v2/codes").by("a").await.expect(200);
}

#[tokio::test]
async fn a_flush_to_a_folder_writes_only_what_changed_and_processes_add_up() {
    let (rig, file) = in_a_folder().await;
    let before = fs::read(&file).unwrap();
    let processes = rig.start_many(2).await;
    for round in 1..=6 {
        ask(&processes[round % 2]).await;
        until("the count", async || added(&processes[round % 2]).await == round as u64).await;
    }
    assert!(fs::read(&file).unwrap() == before);
    assert!(file.with_extension("log").metadata().unwrap().len() < 3000);
    assert_eq!(added(&*rig.start().await).await, 6);
}

#[tokio::test]
async fn what_an_earlier_release_counts_meanwhile_adds_up_and_its_budgets_count_once() {
    let (rig, file) = in_a_folder().await;
    let proxy = rig.start().await;
    proxy.get(EARTH).by("a").await.expect(200);
    until("the count", async || added(&proxy).await == 1).await;

    // It adds to the usage file, raises the budgets there to the live file's, and drops unknown members.
    let mut counts =
        serde_json::from_slice::<Value>(&fs::read(&file).unwrap()).unwrap()["counts"].take();
    counts["use/1/a/on_demand/requests"] = json!(5);
    counts["spent/a/on_demand"] = json!(1);
    rig.write(file.to_str().unwrap(), json!({"format": 1, "counts": counts}).to_string());
    let proxy = rig.restart(proxy).await;
    assert_eq!((added(&proxy).await, proxy.budget_used("a").await), (6, 1.0));
}

#[tokio::test]
async fn a_crash_in_a_write_to_the_folder_counts_nothing_twice_and_loses_nothing_later() {
    let (rig, file) = in_a_folder().await;
    let log = file.with_extension("log");
    let proxy = rig.start().await;
    ask(&proxy).await;
    proxy.stop().await;
    let whole = fs::read(&log).unwrap();
    fs::File::options().append(true).open(&log).unwrap().write_all(&whole[..20]).unwrap();
    let proxy = rig.start().await;
    ask(&proxy).await;
    let proxy = rig.restart(proxy).await;
    assert_eq!(added(&proxy).await, 2);

    // A log that has outgrown the usage file goes into it, and may then fail to be removed.
    proxy.stop().await;
    let padding = " ".repeat(file.metadata().unwrap().len() as usize);
    let outgrown = padding + &fs::read_to_string(&log).unwrap();
    fs::write(&log, &outgrown).unwrap();
    let proxy = rig.start().await;
    ask(&proxy).await;
    proxy.stop().await;
    assert!(!log.exists());
    fs::write(&log, &outgrown).unwrap();
    let proxy = rig.start().await;
    assert_eq!(added(&proxy).await, 3);
    ask(&proxy).await;
    assert_eq!(added(&*rig.restart(proxy).await).await, 4);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn redis_is_read_in_pages_and_a_flush_reads_only_the_budgets() {
    let redis = Redis::new().await;
    let (rig, _) = in_redis(&redis).await;
    let proxy = rig.start().await;
    assert_eq!(added(&proxy).await, 0);
    let stat = |section, name: &str| {
        let info = redis.run::<String>(&["INFO", section]);
        let rest = info.split_once(name).map_or("0", |(_, rest)| rest);
        rest.split(|c: char| !c.is_ascii_digit()).next().unwrap().parse::<u64>().unwrap()
    };
    until("both readings", async || stat("commandstats", "hscan:calls=") >= 32).await;
    assert_eq!(stat("commandstats", "hgetall:calls="), 0);

    pause(200).await;
    redis.run::<()>(&["CONFIG", "RESETSTAT"]);
    ask(&proxy).await;
    until("the flush", async || stat("commandstats", "hset:calls=") > 0).await;
    assert_eq!(stat("commandstats", "hscan:calls="), 0);
    assert!(stat("commandstats", "hmget:calls=") < 9);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_month_that_cannot_be_read_is_called_incomplete_and_budgets_hold() {
    let redis = Redis::new().await;
    let (rig, key) = in_redis(&redis).await;
    redis.run::<()>(&["HSET", &key, "spent/a/on_demand", "2"]);
    redis.run::<()>(&["ACL", "SETUSER", "default", "-hscan", "-hgetall"]);
    let proxy = rig.start().await;
    assert_eq!(proxy.budget_used("a").await, 2.0);
    proxy.get(EARTH).by("a").await.expect(200);
    proxy.get(EARTH).by("a").await.refused(429, "budget");
    assert_has(proxy.usage().await["incomplete"].to_string(), "Redis refuses");
    rig.run(&["admin", "usage"], "").await.says("these figures are incomplete");
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_replica_that_counted_none_of_a_month_restores_all_of_it() {
    let redis = Redis::new().await;
    let (rig, key) = in_redis(&redis).await;
    let proxy = rig.start().await;
    assert_eq!(added(&proxy).await, 0);
    redis.run::<()>(&["DEL", &key]);
    until("the month", async || redis.run::<u64>(&["HLEN", &key]) == CLIENTS * DAYS).await;
}
