//! The download cache, when storage fails or stalls.

use crate::support::downloads::*;
use crate::support::*;

/// Runs the clocks at ten times their speed.
const STEP: Duration = Duration::from_millis(100);

#[tokio::test]
async fn a_failure_of_storage_at_the_start_is_retried_and_the_file_is_kept() {
    for fault in [Fault::Status(503), Fault::Close, Fault::CutAfter(0)] {
        let rig = caching(MIB).await;
        let proxy = rig.start().await;
        rig.sandbox.inject(Host::Storage, "", 2, fault);
        proxy.get(SNAPSHOT).await.holds(&file(1, 0..MIB));
        let asked = rig.sandbox.count("requests.storage");
        let again = proxy.get(SNAPSHOT).await.holds(&file(1, 0..MIB));
        assert_eq!((again.header("cache-status"), cost(&rig).0, asked), (HIT, 1, 3));
    }
}

#[tokio::test]
async fn storage_that_fails_costs_no_more_links_than_without_the_cache() {
    for (status, words, counted) in [(403, "refused a new link", 2), (503, "answered 503", 1)] {
        let rig = caching(64 * MIB).await;
        let proxy = rig.start().await;
        rig.sandbox.inject(Host::Storage, "", ALWAYS, Fault::Status(status));
        proxy.get(SNAPSHOT).await.refused(502, words);
        rig.hurrying(secs(2), pause(500)).await;
        assert_eq!(cost(&rig).0, counted);
    }
}

#[tokio::test]
async fn connections_that_storage_turns_down_are_made_up_for() {
    let rig = caching(16 * MIB).await;
    let proxy = rig.start().await;
    rig.sandbox.inject(Host::Storage, "", 1, Fault::Delay(secs(0)));
    rig.sandbox.inject(Host::Storage, "", 3, Fault::Status(503));
    proxy.get(SNAPSHOT).await.holds(&file(1, 0..16 * MIB));
    assert_eq!(proxy.get(SNAPSHOT).await.header("cache-status"), HIT);
    assert_eq!(cost(&rig).0, 1);
}

#[tokio::test]
async fn a_stall_is_worth_a_link_only_to_a_reader_that_never_had_one() {
    let rig = caching(2 * MIB).await.set("upstream.idle_timeout", "10m");
    let proxy = rig.start().await;
    rig.sandbox.inject(Host::Storage, "", 1, Fault::StallAfter(MIB));
    let mut early = join_all([0, 1].map(|_| proxy.get(SNAPSHOT).open())).await;
    for download in &mut early {
        download.read_at_least(MIB as usize).await;
    }
    rig.advance(secs(61));
    rig.hurrying(STEP, pause(2500)).await;
    assert_eq!(cost(&rig).0, 1);

    let late = proxy.get(SNAPSHOT).into_future();
    rig.hurrying(STEP, late).await.holds(&file(1, 0..2 * MIB));
    for download in early {
        download.finish().await.holds(&file(1, 0..2 * MIB));
    }
    assert_eq!(cost(&rig).0, 2);
}

#[tokio::test]
async fn bytes_from_the_disk_do_not_make_a_refused_link_worth_another() {
    let rig = caching(4 * MIB).await;
    let proxy = rig.start().await;
    proxy.get(SNAPSHOT).range(&(0..2 * MIB)).await.expect(206);
    rig.advance(secs(61));
    rig.sandbox.inject(Host::Storage, "", ALWAYS, Fault::Status(403));
    proxy.get(SNAPSHOT).open().await.finish().await;
    assert_eq!(cost(&rig).0, 1 + 2);
}

#[tokio::test]
async fn a_stalled_connection_is_sat_out_while_no_other_can_be_had() {
    for end in [2 * MIB, 3 * MIB] {
        let rig = caching(3 * MIB).await.set("upstream.idle_timeout", "10m");
        let proxy = rig.start().await;
        rig.sandbox.inject(Host::Storage, "", 1, Fault::StallAfter(MIB));
        rig.sandbox.inject(Host::Storage, "", ALWAYS, Fault::Status(503));
        let mut download = proxy.get(SNAPSHOT).range(&(0..end)).open().await;
        download.read_at_least(MIB as usize).await;
        let tried = async || rig.sandbox.count("requests.storage") > 7;
        rig.hurrying(STEP, until("seven tries", tried)).await;
        rig.hurrying(STEP, pause(100)).await;
        assert_eq!(rig.sandbox.count("open.storage"), 1);

        // Its cut is then as good as any other.
        rig.sandbox.clear_faults();
        rig.sandbox.hang_up();
        rig.hurrying(STEP, download.finish()).await.holds(&file(1, 0..end));
        assert_eq!(cost(&rig).0, 1);
    }
}

#[tokio::test]
async fn a_request_that_storage_never_answers_is_replaced_on_the_same_link() {
    for (answered, silent) in [(0, 1), (1, 1), (1, 3)] {
        let rig = caching(16 * MIB).await.set("upstream.idle_timeout", "10m");
        let proxy = rig.start().await;
        rig.sandbox.inject(Host::Storage, "", answered, Fault::Delay(secs(0)));
        rig.sandbox.inject(Host::Storage, "", silent, Fault::Hang);
        let download = proxy.get(SNAPSHOT).into_future();
        rig.hurrying(STEP, download).await.holds(&file(1, 0..16 * MIB));
        assert_eq!(cost(&rig).0, 1);
    }
}

#[tokio::test]
async fn a_stall_that_begins_late_in_the_links_life_is_replaced_while_that_is_free() {
    let rig = caching(2 * MIB).await.set("upstream.idle_timeout", "10m");
    let proxy = rig.start().await;
    proxy.get(SNAPSHOT).range(&(0..1)).await.expect(206);
    rig.advance(secs(51));
    rig.sandbox.inject(Host::Storage, "", 1, Fault::StallAfter(MIB));
    let download = proxy.get(SNAPSHOT).into_future();
    rig.hurrying(STEP / 2, download).await.holds(&file(1, 0..2 * MIB));
    assert_eq!(cost(&rig).0, 1);
}
