//! A bucket that is slow, fails for a while, or lacks what AWS has.

use crate::support::downloads::*;
use crate::support::fleet::*;
use crate::support::s3::S3;
use crate::support::*;

/// Runs the clocks at up to ten times their speed.
const STEP: Duration = Duration::from_millis(100);

async fn with_a_bucket(size: u64) -> (Rig, S3) {
    let s3 = S3::new().await;
    (with_files_of(size).await.sharing_a_bucket(&s3.url), s3)
}

/// Awaits `work`, which meets an outage of so many milliseconds by the proxy's clock.
async fn through_an_outage<T>(rig: &Rig, s3: &S3, millis: u64, work: impl Future<Output = T>) -> T {
    s3.state().is_down = true;
    let end = rig.clock.now() + Duration::from_millis(millis);
    let outage = async {
        rig.hurrying(STEP, until("its end", async || rig.clock.now() >= end)).await;
        s3.state().is_down = false;
    };
    tokio::join!(work, outage).0
}

#[tokio::test]
async fn nothing_is_bought_again_for_an_outage_of_under_15_s_even_with_a_spent_budget() {
    let size = 64 * MIB;
    let (rig, s3) = with_a_bucket(size).await;
    let rig = rig.client("a").client("spent").set("clients.spent.budget.bytes", "0");
    let proxy = rig.start().await;
    throttle(&rig, 10);
    let filling = proxy.get(SNAPSHOT).by("a").open().await;
    through_an_outage(&rig, &s3, 13_000, filling.finish()).await.holds(&file(1, 0..size));
    for millis in [500, 13_000] {
        s3.until_all_is_closed().await;
        let reading = proxy.get(SNAPSHOT).by("spent").open().await;
        through_an_outage(&rig, &s3, millis, reading.finish()).await.holds(&file(1, 0..size));
    }
    s3.until_all_is_closed().await;
    let new = through_an_outage(&rig, &s3, 13_000, proxy.get(SNAPSHOT).by("a").into_future()).await;
    assert_eq!((new.header("cache-status"), cost(&rig)), (BUCKET_HIT, (1, size)));
    assert_eq!(proxy.status().await["state"], "ready");
}

#[tokio::test]
async fn after_a_longer_outage_readers_go_back_to_the_bucket() {
    let size = 96 * MIB;
    let (rig, s3) = with_a_bucket(size).await;
    let proxy = rig.start().await;
    proxy.get(SNAPSHOT).await.expect(200);
    s3.until_all_is_closed().await;
    let mut early = proxy.get(SNAPSHOT).open().await;
    s3.state().is_down = true;
    rig.sandbox.inject(Host::Storage, "", ALWAYS, Fault::Throttle(Duration::from_millis(50)));
    let leaves = until("it leaves the bucket", async || cost(&rig).1 > size);
    tokio::select! {
        () = rig.hurrying(STEP, leaves) => {}
        () = early.read_at_least(size as usize) => unreachable!(),
    }
    let late = proxy.get(SNAPSHOT).open().await;
    assert_eq!(late.headers["cache-status"], BYPASS);

    s3.state().is_down = false;
    let both = async { tokio::join!(early.finish(), late.finish()) };
    let (early, late) = rig.hurrying(STEP / 10, both).await;
    early.holds(&file(1, 0..size));
    late.holds(&file(1, 0..size));
    assert!(cost(&rig).1 < size + size / 2, "{:?}", cost(&rig));
}

#[tokio::test]
async fn fetches_outlast_a_bucket_that_takes_no_writes_and_fill_it_again_on_the_same_link() {
    let size = 96 * MIB;
    for begins_in_the_outage in [false, true] {
        let (rig, s3) = with_a_bucket(size).await;
        s3.state().refuses_writes = begins_in_the_outage;
        let proxy = rig.start().await;
        if begins_in_the_outage {
            rig.hurrying(STEP, until_cache_error(&proxy, "SlowDown")).await;
        }
        throttle(&rig, 10);
        let mut download = proxy.get(SNAPSHOT).open().await;
        s3.state().refuses_writes = true;
        rig.advance(secs(61));
        rig.hurrying(STEP, until_cache_error(&proxy, "SlowDown")).await;
        download.read_at_least(16 * MIB as usize).await;

        s3.state().refuses_writes = false;
        rig.hurrying(STEP, proxy.until_state("ready")).await;
        rig.advance(secs(2));
        download.finish().await.holds(&file(1, 0..size));
        assert_eq!(cost(&rig).0, 1);
        let tail = size - 32 * MIB..size;
        s3.until_all_is_closed().await;
        assert!(s3.objects("/blocks/") > 32, "{}", s3.objects("/blocks/"));
        let again = proxy.get(SNAPSHOT).range(&tail).await.holds(&file(1, tail));
        assert_eq!(again.header("content-type"), "binary/octet-stream");
    }
}

#[tokio::test]
async fn while_no_store_takes_bytes_a_reader_that_stalls_holds_up_no_other() {
    let size = 64 * MIB;
    let (rig, s3) = with_a_bucket(size).await;
    let rig = rig.set("downloads.connections", "1");
    let proxy = rig.start().await;
    throttle(&rig, 10);
    let _stalled = proxy.stalled(SNAPSHOT).await;
    let eager = proxy.get(SNAPSHOT).open().await;
    s3.state().refuses_writes = true;
    rig.hurrying(STEP / 2, eager.finish()).await.holds(&file(1, 0..size));
}

#[tokio::test]
async fn a_slow_bucket_is_asked_for_each_block_once_and_nothing_is_bought_again() {
    let size = 12 * MIB;
    let (rig, s3) = with_a_bucket(size).await;
    let replicas = rig.start_many(3).await;
    s3.state().bytes_a_second = Some(8 * MIB);
    replicas[0].get(SNAPSHOT).await.expect(200);
    s3.until_all_is_closed().await;
    let before = s3.count("GET", "/000000");
    for reply in
        join_all(replicas.iter().chain(&replicas).map(|it| it.get(SNAPSHOT).into_future())).await
    {
        reply.holds(&file(1, 0..size));
    }
    assert_eq!(cost(&rig), (1, size));
    assert_eq!([s3.count("PUT", "/000000"), s3.count("GET", "/000000") - before], [12, 6 * 12]);
}

#[tokio::test]
async fn only_silence_counts_against_the_bucket_however_long_all_its_answers_take() {
    let (rig, s3) = with_a_bucket(MIB).await;
    let proxy = rig.start().await;
    proxy.get(SNAPSHOT).await.expect(200);
    s3.until_all_is_closed().await;
    // Up to 9 s by the proxy's clock, for each of three requests.
    s3.state().latency = Duration::from_millis(900);
    let reply = rig.hurrying(STEP, proxy.get(SNAPSHOT).into_future()).await.holds(&file(1, 0..MIB));
    assert_eq!((reply.header("cache-status"), cost(&rig)), (BUCKET_HIT, (1, MIB)));
}

#[tokio::test]
async fn many_files_at_once_do_not_each_get_all_their_connections() {
    let (rig, _s3) = with_a_bucket(64 * MIB).await;
    let proxy = rig.start().await;
    rig.sandbox.inject(Host::Storage, "", ALWAYS, Fault::StallAfter(1000));
    let mut downloads = Vec::new();
    for number in 0..24 {
        downloads.push(proxy.get(&snapshot(number)).open().await);
    }
    assert!((64..64 + 24).contains(&rig.sandbox.count("open.storage")));
}

async fn fetch_small_files(proxy: &Endpoint, s3: &S3, numbers: std::ops::Range<u32>) {
    for number in numbers {
        proxy
            .get(&format!("/v2/batches/2026-01-01/00/{number}/download"))
            .range(&(0..27_000))
            .await
            .expect(206);
    }
    s3.until_all_is_closed().await;
}

#[tokio::test]
async fn a_hundred_small_files_make_way_for_a_large_one_at_30_ms_a_request() {
    let (rig, s3) = with_a_bucket(27_000).await;
    let rig = rig.set("downloads.cache_size", "8MiB");
    let proxy = rig.start().await;
    fetch_small_files(&proxy, &s3, 0..100).await;
    rig.sandbox.resize_files(8 * MIB);
    s3.state().latency = Duration::from_millis(30);
    proxy.get(SNAPSHOT).await.holds(&file(1, 0..8 * MIB));
    s3.until_all_is_closed().await;
    assert_eq!(proxy.get(SNAPSHOT).await.header("cache-status"), BUCKET_HIT);
    assert_eq!((s3.objects("/blocks/"), &proxy.status().await["state"]), (8, &json!("ready")));
}

#[tokio::test]
async fn a_new_file_costs_the_same_however_many_the_bucket_has_even_when_it_is_full() {
    let mut costs = Vec::new();
    for files in [100, 400] {
        let (rig, s3) = with_a_bucket(27_000).await;
        let rig = rig.set("downloads.cache_size", &format!("{}B", files * 27_000));
        let proxy = rig.start().await;
        fetch_small_files(&proxy, &s3, 0..files).await;
        let work = || {
            let state = s3.state();
            [state.requests.len(), state.listed]
        };
        let before = work();
        fetch_small_files(&proxy, &s3, files..files + 100).await;
        costs.push([work()[0] - before[0], work()[1] - before[1]]);
        assert!(s3.objects("/blocks/") <= files as usize);
    }
    assert!(costs[1][0] < 2 * costs[0][0] && costs[1][1] < 2 * costs[0][1], "{costs:?}");
}

#[tokio::test]
async fn a_bucket_that_takes_only_a_mebibyte_fails_its_probe_which_backs_off() {
    let (rig, s3) = with_a_bucket(3 * MIB).await;
    s3.state().largest_body = Some(MIB as usize);
    let rig = rig.set("downloads.cache_dir", "cache");
    assert_has(rig.run(&["check", "--online"], "").await.out, "FAILED  downloads.cache_url");
    let proxy = rig.start().await;
    rig.hurrying(STEP, until_cache_error(&proxy, "413")).await;
    for _ in 0..3 {
        proxy.get(SNAPSHOT).await.holds(&file(1, 0..3 * MIB));
    }
    assert_eq!(cost(&rig), (1, 3 * MIB));

    let (before, end) = (s3.count("PUT", "/probe/"), rig.clock.now() + secs(60));
    rig.hurrying(STEP, until("a minute", async || rig.clock.now() >= end)).await;
    assert!((1..8).contains(&(s3.count("PUT", "/probe/") - before)));
}

#[tokio::test]
async fn a_bucket_with_one_write_a_second_to_a_name_and_no_bulk_delete_works() {
    let size = 3 * MIB;
    let (rig, s3) = with_a_bucket(size).await;
    s3.state().is_basic = true;
    let rig = rig.set("downloads.cache_size", "4MiB");
    assert_has(rig.run(&["check", "--online"], "").await.out, "ok      downloads.cache_url");
    let replicas = rig.start_many(3).await;
    for name in ["a", "b"] {
        replicas[0].get(&snapshot(name)).await.expect(200);
        s3.until_all_is_closed().await;
        for reply in all_at_once(&replicas, &snapshot(name)).await {
            assert_eq!(reply.holds(&file(1, 0..size)).header("cache-status"), BUCKET_HIT);
        }
        s3.until_all_is_closed().await;
    }
    assert_eq!((cost(&rig), s3.objects("/blocks/"), s3.objects("/probe/")), ((2, 2 * size), 3, 0));
    all_become(&replicas, "ready").await;
}

/// SeaweedFS keeps some of many writers of one name waiting for 20 s.
#[tokio::test]
#[ignore = "needs redis-server"]
async fn replicas_that_begin_and_end_a_file_together_do_not_each_write_its_manifest() {
    let (size, redis) = (48 * MIB, Redis::new().await);
    let (rig, s3) = with_a_bucket(size).await;
    let rig = rig.on(&redis);
    let replicas = rig.start_many(10).await;
    round_robin(&replicas, size, 2 * MIB).await;
    s3.until_all_is_closed().await;
    assert!((2..10).contains(&s3.count("PUT", ".json")), "{}", s3.count("PUT", ".json"));
}

/// Opening a FIFO hangs as a call to a lost NFS server does.
#[tokio::test]
#[cfg(target_os = "linux")]
async fn a_folder_that_hangs_holds_only_its_share_of_threads() {
    let rig = with_files_of(MIB).await.sharing_a_folder();
    let process = rig.spawn().await;
    process.get(SNAPSHOT).await.expect(200);
    rig.until_all_is_closed().await;
    let block = rig.blocks().remove(0);
    std::fs::remove_file(&block).unwrap();
    rustix::fs::mkfifoat(rustix::fs::CWD, &block, rustix::fs::Mode::RWXU).unwrap();
    for reply in join_all((0..80).map(|_| process.get(SNAPSHOT).into_future())).await {
        reply.holds(&file(1, 0..MIB));
    }
    until_cache_error(&process, "downloads.cache_url: it gives no answer").await;
    process.admin("DELETE", "cache").await.expect(200);
    process.get(EARTH).await.expect(200);
    assert_eq!(process.status().await["store_error"], Value::Null);
    let cores = std::thread::available_parallelism().unwrap().get() as f64;
    assert!(process.metric("process_threads").await < 32.0 + cores);
}
