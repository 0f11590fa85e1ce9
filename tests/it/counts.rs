//! Which requests are charged to a budget.

use tokio::net::TcpListener;

use crate::support::*;

async fn budgeted() -> Rig {
    let rig = Rig::new().await.client("a").set("clients.a.budget.on_demand", "100");
    rig.set("clients.a.budget.snapshots", "100")
}

/// The counted requests, and what the budgets have been charged.
async fn charged(proxy: &Endpoint) -> [u64; 2] {
    let usage = proxy.usage().await;
    let budgets = usage["clients"]["a"]["budgets"].as_object().unwrap();
    let booked = budgets.values().map(|budget| budget["used"].as_u64().unwrap()).sum();
    [usage["total"]["counted"].as_u64().unwrap(), booked]
}

#[tokio::test]
async fn a_caller_that_hangs_up_while_the_proxy_connects_is_not_charged() {
    // A TLS handshake with this never ends.
    let silent = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("https://{}", silent.local_addr().unwrap());
    for (path, ttl) in [(EARTH, "0s"), (EARTH, "1m"), (SNAPSHOT, "0s")] {
        let rig = budgeted().await.set("upstream.api_url", &url).set("cache.on_demand_ttl", ttl);
        let rig = rig.set("upstream.connect_timeout", "1h");
        let proxy = rig.start().await;
        let caller = tokio::spawn(proxy.get(path).by("a").try_open());
        let _connection = silent.accept().await.unwrap();
        assert_eq!(charged(&proxy).await, [0, 1]);
        caller.abort();
        until("the refund", async || charged(&proxy).await == [0, 0]).await;
    }
}

#[tokio::test]
async fn a_caller_that_hangs_up_is_charged_once_upstream_has_the_request_unless_it_got_401() {
    let rig = budgeted().await;
    let proxy = rig.start().await;
    rig.sandbox.inject(Host::Api, "", 1, Fault::Hang);
    let caller = tokio::spawn(proxy.get(EARTH).by("a").try_open());
    rig.until_count("open.api", 1).await;
    caller.abort();
    until("the charge", async || charged(&proxy).await == [1, 1]).await;

    rig.sandbox.inject(Host::Api, "", 1, Fault::Status(401));
    rig.sandbox.inject(Host::Auth, "/v1/token-refresh", 1, Fault::Hang);
    let caller = tokio::spawn(proxy.get(EARTH).by("a").try_open());
    rig.until_count("open.auth", 1).await;
    caller.abort();
    until("the end", async || proxy.usage().await["total"]["requests"] == 2).await;
    assert_eq!(charged(&proxy).await, [1, 1]);
}

#[tokio::test]
async fn only_what_reached_upstreams_handler_is_charged() {
    let rig = budgeted().await;
    let proxy = rig.start().await;
    let mut expected = 0;
    let counted = [200, 404, 422, 500].map(|status| (status, 1));
    let free = [301, 307, 400, 403, 429, 502, 503, 504].map(|status| (status, 0));
    for (status, cost) in counted.into_iter().chain(free) {
        rig.sandbox.inject(Host::Api, "", 1, Fault::Status(status));
        proxy.get(EARTH).by("a").await.expect(status);
        expected += cost;
        assert_eq!(charged(&proxy).await, [expected; 2], "{status}");
    }
    proxy.get(SNAPSHOT).by("a").await.expect(200);
    assert_eq!(charged(&proxy).await, [expected + 1; 2]);
}

#[tokio::test]
async fn a_kill_loses_none_of_a_budget_in_a_folder() {
    let rig = budgeted().await.set("clients.a.budget.on_demand", "1");
    rig.spawn().await.get(EARTH).by("a").await.expect(200);
    rig.spawn().await.get(EARTH).by("a").await.refused(429, "budget");
}
