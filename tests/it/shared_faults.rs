//! Damage in the shared download cache, and a bucket or a Redis that fails.

use std::fs;

use crate::support::downloads::*;
use crate::support::fleet::*;
use crate::support::*;

/// Runs the clocks at up to ten times their speed.
const STEP: Duration = Duration::from_millis(100);
const BUCKET_UP: &str = "wme_proxy_shared_cache_up{level=\"bucket\"}";

/// What becomes of a block's bytes, given another block's too.
type Harm = fn(Vec<u8>, Vec<u8>) -> Vec<u8>;

#[tokio::test]
async fn a_damaged_misplaced_or_missing_block_is_fetched_again_and_never_served() {
    let size = 12 * MIB;
    let rig = with_files_of(size).await.sharing_a_folder();
    let proxy = rig.start().await;
    proxy.get(SNAPSHOT).await.expect(200);
    let harms: [Harm; 5] = [
        |own, _| own[..own.len() - 1].to_vec(),
        |own, _| [own, vec![0; 3 << 20]].concat(),
        |own, _| [&own[..5000], &[!own[5000]], &own[5001..]].concat(),
        |_, other| other,
        |_, _| Vec::new(),
    ];
    rig.until_all_is_closed().await;
    let blocks = rig.blocks();
    for (block, harm) in blocks.iter().step_by(2).zip(harms) {
        fs::write(block, harm(fs::read(block).unwrap(), fs::read(&blocks[1]).unwrap())).unwrap();
    }
    fs::remove_file(&blocks[11]).unwrap();
    for _ in 0..2 {
        rig.until_all_is_closed().await;
        proxy.get(SNAPSHOT).await.holds(&file(1, 0..size));
        assert_eq!(cost(&rig), (1, size + 6 * MIB));
    }
    assert_eq!(proxy.status().await["state"], "ready");
}

#[tokio::test]
async fn blocks_lost_in_bulk_are_fetched_in_bulk_and_a_damaged_manifest_is_replaced() {
    let size = 60 * MIB;
    let rig = with_files_of(size).await.sharing_a_folder();
    let proxy = rig.start().await;
    proxy.get(SNAPSHOT).await.expect(200);
    rig.until_all_is_closed().await;
    rig.blocks()[10..].iter().for_each(|block| fs::remove_file(block).unwrap());
    let before = rig.sandbox.count("requests.storage");
    proxy.get(SNAPSHOT).await.holds(&file(1, 0..size));
    assert!(rig.sandbox.count("requests.storage") - before < 20);

    rig.until_all_is_closed().await;
    fs::write(&rig.files_below("shared", ".json")[0], "{").unwrap();
    proxy.get(SNAPSHOT).await.holds(&file(1, 0..size));
    rig.until_all_is_closed().await;
    assert_eq!(proxy.get(SNAPSHOT).await.header("cache-status"), BUCKET_HIT);
    until("the old blocks go", async || rig.blocks().len() == 60).await;
}

#[tokio::test]
async fn a_bucket_that_is_down_silent_or_refusing_fails_no_request_and_leaks_nothing() {
    let closed = ClosedPort::new();
    let quoting = format!("<Error><Code>AccessDenied</Code><Key>{ACCESS_KEY}</Key></Error>");
    let cases = [
        (None, "cannot connect"),
        (Some(Fault::Hang), "no answer"),
        (Some(Fault::Reply(403, Vec::new(), quoting.into())), "403 Forbidden: AccessDenied"),
        (Some(Fault::Reply(200, Vec::new(), "no XML <".into())), "downloads.cache_url"),
    ];
    join_all(cases.map(async |(fault, words)| {
        let bucket = Sandbox::start(Options::default()).await.unwrap();
        let endpoint = match fault {
            None => format!("http://{}", closed.address()),
            Some(fault) => {
                bucket.inject(Host::Storage, "", ALWAYS, fault);
                bucket.url(Host::Storage)
            }
        };
        let rig = with_files_of(MIB).await.sharing_a_bucket(&endpoint).set("log.level", "trace");
        let process = rig.spawn().await;
        for _ in 0..2 {
            let reply = process.get(SNAPSHOT).await.holds(&file(1, 0..MIB));
            assert_eq!(reply.header("cache-status"), BYPASS);
        }
        until_cache_error(&process, words).await;
        let status = process.status().await;
        assert_eq!(status["state"], "degraded");
        assert_eq!((process.metric(BUCKET_UP).await, cost(&rig).0), (0.0, 1));
        let checked = rig.run(&["check", "--online"], "").await;
        assert_has(&checked.out, "FAILED  downloads.cache_url");
        let said = [process.log(), status.to_string(), checked.out].concat();
        assert!(!said.contains(ACCESS_KEY) && !said.contains(SECRET_KEY), "{said}");
    }))
    .await;
}

#[tokio::test]
async fn a_bucket_that_fails_in_mid_download_is_left_and_used_again_when_it_works() {
    let size = 40 * MIB;
    let rig = with_files_of(size).await.sharing_a_folder();
    let proxy = rig.start().await;
    throttle(&rig, 20);
    let mut reading = proxy.get(SNAPSHOT).open().await;
    reading.read_at_least(2 * MIB as usize).await;
    until("the folder is replaced", async || {
        let _ = fs::rename(rig.path("shared"), rig.path(&fastrand::u64(..).to_string()));
        fs::File::create_new(rig.path("shared")).is_ok()
    })
    .await;
    rig.hurrying(STEP, until_cache_error(&proxy, "Not a directory")).await;
    reading.finish().await.holds(&file(1, 0..size));

    fs::remove_file(rig.path("shared")).unwrap();
    proxy.until_state("ready").await;
    assert_eq!(proxy.metric(BUCKET_UP).await, 1.0);
    let is_a_hit = async || proxy.get(SNAPSHOT).await.header("cache-status") == BUCKET_HIT;
    until("a hit", is_a_hit).await;
    assert_eq!(cost(&rig).0, 1);
}

#[tokio::test]
async fn a_bucket_that_fails_in_a_new_way_is_reported_with_the_new_cause() {
    let rig = with_files_of(20 * MIB).await.sharing_a_folder();
    fs::create_dir(rig.path("mount")).unwrap();
    std::os::unix::fs::symlink("mount", rig.path("shared")).unwrap();
    let proxy = rig.start().await;
    throttle(&rig, 20);
    let mut reading = proxy.get(SNAPSHOT).open().await;
    reading.read_at_least(2 * MIB as usize).await;
    // A link to nowhere can be listed, but not written to.
    fs::rename(rig.path("mount"), rig.path("moved")).unwrap();
    rig.hurrying(STEP, until_cache_error(&proxy, "cannot use downloads.cache_url")).await;
    reading.finish().await.expect(200);
    rig.write("mount", "a file");
    until_cache_error(&proxy, "Not a directory").await;
}

#[tokio::test]
#[ignore = "needs root, to mount a small disk"]
async fn as_root_a_full_bucket_serves_what_it_has_and_passes_the_rest_through() {
    let size = 6 * MIB;
    let rig = with_files_of(size).await.sharing_a_folder();
    let process = rig.launch(rig.with_a_disk("shared", "9m")).await;
    process.started().await;
    process.get(SNAPSHOT).await.expect(200);
    process.get(&snapshot("other")).await.holds(&file(1, 0..size));
    until_cache_error(&process, "No space left").await;
    assert_eq!(process.get(&snapshot("third")).await.header("cache-status"), BYPASS);
    assert_eq!(process.get(SNAPSHOT).await.header("cache-status"), BUCKET_HIT);
    assert_eq!(cost(&rig).0, 3);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn downloads_outlast_a_redis_that_forgets_or_goes_away() {
    let size = 48 * MIB;
    let mut redis = Redis::new().await;
    let rig = with_files_of(size).await.on(&redis).sharing_a_folder();
    let replicas = rig.start_many(3).await;
    throttle(&rig, 60);
    for (round, name) in ["forgets", "goes_away"].into_iter().enumerate() {
        let target = snapshot(name);
        let mut readers =
            join_all(replicas.iter().map(|replica| replica.get(&target).open())).await;
        join_all(readers.iter_mut().map(|reader| reader.read_at_least(MIB as usize))).await;
        if round == 0 {
            redis.run::<()>(&["FLUSHALL"])
        } else {
            redis.stop()
        }
        for reply in join_all(readers.into_iter().map(Open::finish)).await {
            reply.holds(&file(1, 0..size));
        }
        if round == 0 {
            assert_paid_once(&rig, size);
        }
    }
    assert!(cost(&rig).0 <= 4);
    assert_eq!(replicas[1].get(&snapshot("forgets")).await.header("cache-status"), BUCKET_HIT);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn claims_hold_though_redis_forgets_them_and_answers_their_replica_last() {
    let size = 48 * MIB;
    let redis = Redis::new().await;
    redis.run::<()>(&["ACL", "SETUSER", "filler", "on", ">redis-password", "~*", "+@all"]);
    let mut rig = with_files_of(size).await.on(&redis).sharing_a_folder();
    let follower = rig.start().await;
    let url = redis.url().replace("//:", "//filler:");
    rig.env.insert("WME_PROXY__STATE__REDIS_URL".to_owned(), url);
    let replicas = [rig.start().await, follower];
    throttle(&rig, 200);
    let mut readers = Vec::new();
    for replica in &replicas {
        readers.push(replica.get(SNAPSHOT).open().await);
    }
    rig.advance(secs(61));
    let users = ["default", "filler"];
    users.iter().for_each(|user| redis.run(&["ACL", "SETUSER", user, "-eval"]));
    redis.run::<()>(&["DEL", &redis.run::<Vec<String>>(&["KEYS", "*:claims:*:reports"])[0]]);
    for user in users {
        pause(700).await;
        redis.run::<()>(&["ACL", "SETUSER", user, "+eval"]);
    }
    for reply in join_all(readers.into_iter().map(Open::finish)).await {
        reply.holds(&file(1, 0..size));
    }
    assert_paid_once(&rig, size);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn what_a_replica_fetches_while_redis_refuses_it_is_shared_too() {
    let size = 40 * MIB;
    let redis = Redis::new().await;
    let rig = with_files_of(size).await.on(&redis).sharing_a_folder();
    let replicas = rig.start_many(2).await;
    throttle(&rig, 60);
    let [head, tail] = [0..24 * MIB, 24 * MIB..size];
    let first = replicas[0].get(SNAPSHOT).range(&head).open().await;
    rig.advance(secs(61));
    redis.run::<()>(&["ACL", "SETUSER", "default", "-eval"]);
    let mut second = replicas[1].get(SNAPSHOT).range(&tail).open().await;
    second.read_at_least(2 * MIB as usize).await;
    redis.run::<()>(&["ACL", "SETUSER", "default", "+eval"]);
    let (first, second) = tokio::join!(first.finish(), second.finish());
    first.holds(&file(1, head));
    second.holds(&file(1, tail));

    let paid = cost(&rig);
    assert_eq!(paid.0, 2);
    rig.until_all_is_closed().await;
    assert_eq!(replicas[0].get(SNAPSHOT).await.header("cache-status"), BUCKET_HIT);
    assert_eq!(cost(&rig), paid);
}

#[tokio::test]
#[ignore = "needs root, to mount a small disk"]
async fn as_root_a_full_bucket_recovers_when_an_old_version_goes() {
    let rig = with_files_of(6 * MIB).await.sharing_a_folder();
    let process = rig.launch(rig.with_a_disk("shared", "9m")).await;
    process.started().await;
    process.get(SNAPSHOT).await.expect(200);
    process.get(&snapshot("other")).await.expect(200);
    until_cache_error(&process, "No space left").await;
    rig.sandbox.replace_files();
    process.call("HEAD", SNAPSHOT).await.expect(200);
    process.until_state("ready").await;
}
