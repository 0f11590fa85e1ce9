//! The Redis that people have: behind an ACL, evicting, or a cloud's Cluster. What `check` passes works.

use std::collections::BTreeSet;
use std::path::Path;

use crate::support::*;

/// With all that needs a command of its own.
async fn with_everything(redis: &Redis) -> Rig {
    let rig = Rig::with(Options { live: true, file_size: Some(MIB), ..Options::default() }).await;
    let bucket = format!("file://{}", rig.path("bucket").display());
    std::fs::create_dir(rig.path("bucket")).unwrap();
    let rig = rig.on(redis).client("a").set("clients.a.budget.bytes", "1GB");
    let rig = rig.set("clients.a.budget.on_demand", "9").set("clients.a.rate", "1000");
    let url = redis.url().replace("://:", "://proxy:");
    let rig = rig.set("state.redis_url", &url).set("cache.redis_url", &url);
    rig.set("downloads.cache_url", &bucket).set("cache.on_demand_ttl", "1h")
}

/// The words of the manual's `ACL SETUSER`.
fn manuals_acl() -> Vec<&'static str> {
    let (_, rule) = include_str!("../../docs/replicas.md").split_once("ACL SETUSER").unwrap();
    let words = rule.split("```").next().unwrap().split_whitespace();
    words.map(|word| if word == ">PASSWORD" { ">redis-password" } else { word }).collect()
}

fn manuals_commands() -> BTreeSet<String> {
    manuals_acl().iter().filter_map(|word| Some(word.strip_prefix('+')?.to_uppercase())).collect()
}

fn commands_in(folder: &Path, found: &mut BTreeSet<String>) {
    for path in std::fs::read_dir(folder).unwrap().map(|item| item.unwrap().path()) {
        if path.is_dir() {
            commands_in(&path, found);
        } else if !path.ends_with("tests.rs") {
            let text = String::from_utf8_lossy(&std::fs::read(path).unwrap()).into_owned();
            let calls = ["redis.call('", "redis.pcall('", "cmd(\""].map(|start| text.split(start));
            let rests = calls.into_iter().flat_map(|parts| parts.skip(1));
            found.extend(rests.map(|rest| rest.split(['\'', '"']).next().unwrap().to_owned()));
        }
    }
}

#[test]
fn the_manual_lists_every_command_of_the_source() {
    let mut used = BTreeSet::new();
    commands_in(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), &mut used);
    // The manual has these in the text below its rule.
    assert!(used.remove("SENTINEL") && used.remove("CLUSTER"));
    assert_eq!(used, manuals_commands());
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn the_manuals_acl_works_and_check_names_any_command_that_it_lacks() {
    let redis = Redis::new().await;
    redis.run::<()>(&[&["ACL", "SETUSER"], &manuals_acl()[..]].concat());
    let rig = with_everything(&redis).await.set("streams.buffer", "1KiB");
    let output = rig.run(&["check", "--online"], "").await.says("ok      cache.redis_url");
    assert!(!output.out.contains("warning"), "{}", output.out);
    for command in manuals_commands() {
        redis.run::<()>(&["ACL", "SETUSER", "proxy", &format!("-{command}")]);
        let output = rig.run(&["check", "--online"], "").await.fails(1, "FAILED");
        let names = [
            format!("needs {command}, and"),
            format!("refuses {command}"),
            format!("the '{}' command", command.to_lowercase()),
        ];
        assert!(names.iter().any(|name| output.out.contains(name)), "{command}: {}", output.out);
        redis.run::<()>(&["ACL", "SETUSER", "proxy", &format!("+{command}")]);
    }

    // The redis crate offers its name with `CLIENT`, and does not mind a refusal.
    redis.run::<()>(&["ACL", "SETUSER", "proxy", "+client"]);
    redis.run::<()>(&["ACL", "LOG", "RESET"]);
    let replicas = rig.start_many(3).await;
    let mut readers = Vec::new();
    for replica in &replicas {
        replica.get(EARTH).by("a").await.expect(200);
        replica.get(SNAPSHOT).by("a").await.expect(200);
        readers.push(replica.get(STREAM).by("a").open().await);
    }
    rig.until_count("open.realtime", 1).await;
    replicas[0].admin("DELETE", "cache").await.expect(200);
    assert_eq!(replicas[1].usage().await.get("incomplete"), None);
    all_become(&replicas, "ready").await;
    assert_eq!(redis.run::<::redis::Value>(&["ACL", "LOG"]), ::redis::Value::Array(Vec::new()));
    assert!(redis.run::<Vec<String>>(&["KEYS", "*:check*"]).is_empty());
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_redis_that_would_evict_the_bill_is_warned_of() {
    let redis = Redis::new().await;
    let rig = Rig::new().await.on(&redis);
    redis.run::<()>(&["CONFIG", "SET", "maxmemory-policy", "volatile-lru"]);
    let proxy = rig.start().await;
    let warnings = async || proxy.status().await["warnings"].to_string();
    assert_eq!(warnings().await, "[]");
    redis.run::<()>(&["CONFIG", "SET", "maxmemory", "100mb"]);
    rig.run(&["check", "--online"], "").await.says("evicts keys by volatile-lru");
    until("the warning", async || warnings().await.contains("noeviction")).await;
    redis.run::<()>(&["CONFIG", "SET", "maxmemory-policy", "noeviction"]);
    until("its end", async || warnings().await == "[]").await;
    redis.run::<()>(&["ACL", "SETUSER", "default", "-info"]);
    rig.run(&["check", "--online"], "").await.says("does not tell by INFO");
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn ssl_in_a_urls_query_means_tls() {
    let (plain, tls) = (Redis::new().await, Redis::with(Some(Pki::new())).await);
    let url = format!("{}?ssl=true", tls.url().replace("rediss", "redis"));
    let rig = Rig::new().await.on(&tls).set("state.redis_url", &url).set("cache.redis_url", &url);
    let output = rig.run(&["check", "--online"], "").await.says("ok      cache.redis_url");
    assert!(!output.out.contains("arning"));
    let rig = Rig::new().await.on(&plain).set("state.redis_url", &(plain.url() + "/0?ssl=True"));
    plain.run::<()>(&["FLUSHALL"]);
    rig.run(&["check", "--online"], "").await.fails(1, "FAILED");
    assert_eq!(plain.run::<u64>(&["DBSIZE"]), 0);
}

#[tokio::test]
async fn a_query_that_has_no_effect_is_warned_of_without_its_value() {
    let rig = Rig::new().await.set("state.key", "a key that is long enough");
    let url = "redis://127.0.0.1:1?db=3&password=hidden&protocol=resp2&ssl=false";
    let rig = rig.set("state.redis_url", url);
    let output = rig.run(&["check"], "").await.says("?db=… that has no effect").says("?password=");
    assert!(output.out.matches("Warning").count() == 2 && !output.out.contains("=hidden"));
    let rig = rig.set("state.redis_url", "redis+cluster://127.0.0.1:1?ssl=1");
    assert!(!rig.run(&["check"], "").await.says("are valid").out.contains("Warning"));
    let rig = rig.set("state.redis_url", "rediss://127.0.0.1:1?ssl=required");
    rig.run(&["check"], "").await.says("uses TLS by its scheme");
    let rig = rig.set("state.redis_url", "redis://127.0.0.1:1?ssl=required");
    rig.run(&["check"], "").await.fails(2, "has an ssl that must be true or false");
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_tls_cluster_that_announces_addresses_is_reached_by_its_name() {
    let name = rcgen::SanType::DnsName("localhost".try_into().unwrap());
    let pki = Pki::with(|certificate| certificate.subject_alt_names = vec![name]);
    let group = RedisGroup::cluster(Some(pki)).await;
    let url = group.url.split(',').next().unwrap().replace("127.0.0.1", "localhost");
    let rig = Rig::new().await.on_group(&group).set("cache.on_demand_ttl", "1h");
    let rig = rig.set("state.redis_url", &url).set("cache.redis_url", &url);
    rig.run(&["check", "--online"], "").await.says("ok      cache.redis_url");
    for replica in &rig.start_many(2).await {
        replica.get(EARTH).await.expect(200);
        replica.until_state("ready").await;
    }
    assert_eq!(rig.renewals(), (1, 0));

    for primary in &group.servers[..3] {
        primary.run::<()>(&["ACL", "SETUSER", "default", "-xadd", "-unlink"]);
        assert_has(rig.run(&["check", "--online"], "").await.out, "needs UNLINK, XADD, and");
        primary.run::<()>(&["ACL", "SETUSER", "default", "+@all"]);
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn clear_cache_deletes_from_a_cluster_behind_one_address() {
    let redis = Redis::cluster_of_one().await;
    let rig = Rig::new().await.on(&redis).set("cache.redis_url", &redis.url());
    let proxy = rig.set("cache.on_demand_ttl", "1h");
    let proxy = proxy.start().await;
    for name in ["Earth", "Mars", "Venus"] {
        proxy.get(&format!("/v2/articles/{name}")).await.expect(200);
    }
    let lookups = || redis.run::<Vec<String>>(&["KEYS", "*lookup*}"]).len();
    until("the entries", async || lookups() == 3).await;
    proxy.admin("DELETE", "cache").await.expect(200);
    until("their end", async || lookups() == 0).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_redis_that_drops_connections_is_not_taken_for_one_with_tls() {
    let mut redis = Redis::new().await;
    // As a Service's address does, this one accepts connections while nothing is behind it.
    let url = redis.slow_url(Duration::ZERO).await;
    let rig = Rig::new().await.on(&redis).set("state.redis_url", &url);
    let proxy = rig.spawn().await;
    redis.stop();
    proxy.until_logged("cannot be stored").await;
    pause(1200).await;
    assert!(!(proxy.log() + &proxy.status().await.to_string()).contains("rediss"));
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_wrong_password_says_whether_a_sentinel_or_the_primary_refused_it() {
    for (is_guarded, who) in [(true, "at the sentinel 127"), (false, "at the primary 127")] {
        let group = RedisGroup::sentinel(None, is_guarded).await;
        let url = group.url.replace("redis-password", "another");
        let rig = Rig::new().await.on_group(&group).set("state.redis_url", &url);
        let output = rig.run(&["check", "--online"], "").await.fails(1, "FAILED");
        assert!(output.out.contains("WRONGPASS") && output.out.contains(who), "{}", output.out);
    }
}
