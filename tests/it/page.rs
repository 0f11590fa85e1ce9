//! The status page, in headless Chromium. Screenshots go to `target/tmp`.

use crate::support::*;

const ENTER: char = '\u{e007}';
/// The texts in the tables that begin with a digit and take more than one line.
const BROKEN_FIGURES: &str =
    "[...document.querySelectorAll('td div')].map(cell => cell.firstChild).filter(text => {
    const range = document.createRange();
    range.selectNode(text);
    return /^\\d/.test(text.data) && range.getClientRects().length > 1;
}).map(text => text.data)";

impl Browser {
    async fn on_status_page(proxy: &Endpoint) -> Self {
        Self::open(&format!("{}/admin", proxy.admin)).await
    }

    /// By keyboard alone, into whatever has the focus.
    async fn press(&self, keys: &str) {
        let presses: Vec<_> = keys
            .chars()
            .flat_map(|key| ["keyDown", "keyUp"].map(|kind| json!({"type": kind, "value": key})))
            .collect();
        self.post(
            "/actions",
            json!({"actions": [{"type": "key", "id": "keys", "actions": presses}]}),
        )
        .await;
    }

    async fn until_shown(&self, words: &str) -> String {
        let text = async || self.eval("document.body.innerText").await.as_str().unwrap().to_owned();
        until(words, async || text().await.contains(words)).await;
        text().await
    }

    async fn unlock(&self, headline: &str) -> String {
        self.press(&format!("{ADMIN_TOKEN}{ENTER}")).await;
        self.until_shown(headline).await
    }

    /// Looks at the page at four widths, in light and in dark.
    async fn look(&self, name: &str) {
        let mut backgrounds = Vec::new();
        for (device, width, scheme) in [
            ("desktop", 1280, "light"),
            ("phone", 360, "dark"),
            ("tablet", 844, "light"),
            ("small", 900, "light"),
        ] {
            let tool = |cmd: &str, params| {
                self.post("/goog/cdp/execute", json!({"cmd": cmd, "params": params}))
            };
            tool(
                "Emulation.setDeviceMetricsOverride",
                json!({"width": width, "height": 600, "deviceScaleFactor": 1, "mobile": false}),
            )
            .await;
            tool(
                "Emulation.setEmulatedMedia",
                json!({"features": [{"name": "prefers-color-scheme", "value": scheme}]}),
            )
            .await;
            assert_eq!(
                self.eval("document.documentElement.scrollWidth").await,
                width,
                "it scrolls sideways"
            );
            assert_eq!(self.eval(BROKEN_FIGURES).await, json!([]), "at {width} px");
            backgrounds.push(self.eval("getComputedStyle(document.body).backgroundColor").await);
            let picture =
                tool("Page.captureScreenshot", json!({"captureBeyondViewport": true})).await;
            let png = base64::Engine::decode(
                &base64::prelude::BASE64_STANDARD,
                picture["data"].as_str().unwrap(),
            );
            std::fs::write(
                format!("{}/{name}-{device}.png", env!("CARGO_TARGET_TMPDIR")),
                png.unwrap(),
            )
            .unwrap();
        }
        assert_ne!(backgrounds[0], backgrounds[1]);
        assert_eq!(
            self.post("/se/log", json!({"type": "browser"})).await,
            json!([]),
            "the console has complaints"
        );
    }
}

#[tokio::test]
async fn the_page_is_open_holds_no_data_and_has_a_strict_policy() {
    let rig = Rig::new().await;
    let page = request("GET", &rig.start().await.admin, "/admin/").await.expect(200);
    assert_has(page.header("content-security-policy"), "default-src 'none'; script-src 'self'");
    assert!(
        !page.header("content-security-policy").contains("unsafe") && !page.text().contains("//")
    );
}

#[tokio::test]
#[ignore = "needs Chromium and chromedriver"]
async fn a_healthy_month_shows_who_spends_the_quota_and_whether_it_lasts() {
    let rig = Rig::new()
        .await
        .client("search")
        .client("indexer")
        .client("assistant")
        .set("cache.on_demand_ttl", "1h");
    let rig =
        rig.set("downloads.cache_dir", "cache").set("clients.assistant.budget.on_demand", "300");
    let rig = rig.set("clients.indexer.budget.bytes", "100MiB");
    rig.sandbox.set_limit("ondemand", 1000);
    rig.sandbox.set_limit("chunk", 100);
    rig.advance_to_next_month();
    let proxy = rig.start().await;
    for day in 0..18 {
        for number in 0..if day % 7 < 5 { 24 } else { 6 } {
            proxy.get(&format!("{EARTH}{}", number % 20)).by("search").await.expect(200);
            proxy.get(&format!("{EARTH}{}", number * 3 % 36)).by("assistant").await.expect(200);
        }
        for client in ["indexer", "search"] {
            proxy.get(&format!("/v2/snapshots/{}/download", day / 2)).by(client).await.expect(200);
        }
        for chunk in 0..4 {
            proxy
                .get(&format!("/v2/snapshots/{day}/chunks/{chunk}/download"))
                .by("indexer")
                .range(&(0..1000))
                .await
                .expect(206);
        }
        proxy.usage().await;
        rig.advance(hours(24));
    }
    for _ in 0..12 {
        proxy.get("/v2/codes").by("search").await.expect(200);
    }
    proxy.until_state("ready").await;
    let browser = Browser::on_status_page(&proxy).await;
    let text = browser.unlock("Healthy").await;
    let counted = format!("{} of 1,000", rig.sandbox.count("counted.ondemand"));
    for words in [
        &counted,
        "9 of 30",
        "Will last",
        "72 of 100",
        "runs out on day 2",
        "12 requests",
        "0 failed",
        "Token renews",
        "72 of 90",
        "indexer",
    ] {
        assert_has(&text, words);
    }
    browser.look("healthy").await;
    assert_eq!(
        browser
            .eval("[location.href, localStorage.length, sessionStorage.length, document.cookie]")
            .await,
        json!([format!("{}/admin/", proxy.admin), 0, 0, ""])
    );

    // Shift+Tab leads from the headline to the lock.
    let shift_tab = [
        ("keyDown", '\u{e008}'),
        ("keyDown", '\u{e004}'),
        ("keyUp", '\u{e004}'),
        ("keyUp", '\u{e008}'),
    ]
    .map(|(kind, key)| json!({"type": kind, "value": key}));
    browser
        .post("/actions", json!({"actions": [{"type": "key", "id": "keys", "actions": shift_tab}]}))
        .await;
    browser.press(&ENTER.to_string()).await;
    assert!(!browser.until_shown("Admin token").await.contains("indexer"));
    browser.press(&format!("wrong{ENTER}")).await;
    browser.until_shown("That is not the admin token").await;
}

#[tokio::test]
#[ignore = "needs Chromium and chromedriver"]
async fn an_empty_proxy_says_so_and_one_that_has_gone_does_not_look_healthy() {
    let rig = Rig::new().await;
    let proxy = rig.start().await;
    let browser = Browser::on_status_page(&proxy).await;
    browser.look("locked").await;
    assert_has(browser.unlock("No service has made a request").await, "Unused so far");
    browser.look("empty").await;
    let admin = proxy.admin.clone();
    proxy.stop().await;
    let _gone = ClosedPort::after(&admin).await;
    assert!(!browser.until_shown("does not answer").await.contains("Healthy"));
    assert_eq!(browser.eval("document.title").await, "Unknown · wme-proxy");
}

#[tokio::test]
#[ignore = "needs Chromium and chromedriver"]
async fn a_failing_proxy_says_what_to_do_and_upstreams_words_stay_text() {
    let rig = Rig::new().await;
    let markup = "<img src=x onerror=alert(1)><b>Incorrect password</b>";
    rig.sandbox.inject(
        Host::Auth,
        "",
        ALWAYS,
        Fault::Reply(401, vec![], json!({"message": markup}).to_string().into()),
    );
    let proxy = rig.start().await;
    proxy.get(EARTH).await.expect(503);
    let browser = Browser::on_status_page(&proxy).await;
    let text = browser.unlock("Down").await;
    assert!(text.contains(markup) && text.contains("wme-proxy admin forgot-password"), "{text}");
    assert_eq!(browser.eval("document.querySelectorAll('img, b').length").await, 0);
    browser.look("failing").await;
}

#[tokio::test]
#[ignore = "needs Chromium and chromedriver"]
async fn a_burst_or_a_short_history_is_not_forecast_to_last() {
    let rig = Rig::new().await;
    rig.advance_to_next_month();
    rig.advance(hours(24 * 19 + 12));
    let proxy = rig.start().await;
    for number in 0..18 {
        let download = proxy.get(&format!("/v2/snapshots/{number}/download"));
        download.range(&(0..10)).await.expect(206);
    }
    proxy.get(EARTH).await.expect(200);
    let text = Browser::on_status_page(&proxy).await.unlock("18 of 30").await;
    assert_has(&text, "At this pace it runs out on day 2");
    assert_has(&text, "Too little to go on");
    assert!(!text.contains("Will last"), "{text}");
}

#[tokio::test]
#[ignore = "needs Chromium and chromedriver"]
async fn an_api_host_that_is_down_does_not_look_healthy() {
    let closed = ClosedPort::new();
    let rig = Rig::new().await.set("upstream.api_url", &format!("http://{}", closed.address()));
    let proxy = rig.start().await;
    for _ in 0..4 {
        proxy.get(EARTH).await.expect(502);
    }
    let browser = Browser::on_status_page(&proxy).await;
    let text = browser.unlock("Upstream is failing").await;
    for words in ["cannot connect", "4 requests", "4 failed", "0 open streams"] {
        assert_has(&text, words);
    }
    assert!(!text.contains("Healthy") && !text.contains("Requests are served"), "{text}");
    browser.look("upstream-down").await;
}

#[tokio::test]
#[ignore = "needs Chromium and chromedriver"]
async fn a_reader_sees_upstream_bytes_by_service_for_this_month_and_the_last() {
    let rig = Rig::new().await.client("search").client("indexer");
    let rig = rig.set("clients.search.budget.bytes", "1GiB").set("admins.rita.key", &key("rita"));
    rig.advance_to_next_month();
    let proxy = rig.start().await;
    for client in ["indexer", "indexer", "indexer", "search"] {
        proxy.get(SNAPSHOT).by(client).await.expect(200);
    }
    proxy.usage().await;
    rig.advance_to_next_month();
    proxy.get(SNAPSHOT).by("search").await.expect(200);

    let browser = Browser::on_status_page(&proxy).await;
    browser.press(&format!("{}{ENTER}", key("rita"))).await;
    assert_has(browser.until_shown("3.0 MiB 100.0%").await, "of 1.0 GiB");
    browser.eval("document.getElementById('month').focus()").await;
    browser.press("\u{e015}").await;
    assert!(!browser.until_shown("9.0 MiB 75.0%").await.contains("of 1.0 GiB"));
    browser.look("earlier-month").await;
}

#[tokio::test]
#[ignore = "needs Chromium, chromedriver and redis-server"]
async fn three_replicas_are_shown_as_one_fleet() {
    let (search, indexer) = ("search-frontend-europe-01", "snapshot-indexer-nightly2");
    let (redis, closed) = (Redis::new().await, ClosedPort::new());
    let mut rig = Rig::new().await.on(&redis).client(search).client(indexer).client("looping");
    rig = rig
        .set(&format!("clients.{indexer}.budget.bytes"), "500GB")
        .set("admins.rita.key", &key("rita"));
    rig = rig.set(&format!("clients.{search}.budget.on_demand"), "55");
    rig.advance_to_next_month();
    let [idle, busy] = [rig.start().await, rig.start().await];
    rig.env.insert("WME_PROXY__UPSTREAM__API_URL".into(), format!("http://{}", closed.address()));
    let broken = rig.start().await;
    idle.usage().await;
    for _ in 0..55 {
        busy.get(EARTH).by(search).await.expect(200);
    }
    for number in 0..28 {
        busy.get(&downloads::snapshot(number)).by(indexer).range(&(0..1000)).await.expect(206);
    }
    for _ in 0..4 {
        broken.get(EARTH).by("looping").await.expect(502);
    }
    let _stream = tokio::spawn(busy.get(STREAM).by(indexer).open());
    busy.order("clients/looping/pause", json!({"reason": "<b>it loops</b>"})).await.expect(200);
    busy.usage().await;
    until("the reports", async || {
        let activity = idle.activity().await;
        activity["recent"]["requests"] == 87
            && activity["running"] == 1
            && activity.to_string().contains("it loops")
    })
    .await;

    let browser = Browser::on_status_page(&idle).await;
    browser.press(&format!("{}{ENTER}", key("rita"))).await;
    let text = browser.until_shown("Upstream is failing: 1 of 3 replicas").await;
    for words in [
        "87 requests",
        "4 failed; 1 open stream",
        "55 of 50,000",
        "28 of 30",
        "of 55: spent",
        "of 500.0 GB",
        "1 request running",
        "Paused by admin.token",
        "<b>it loops</b>",
        "cannot connect",
        "Total",
    ] {
        assert_has(&text, words);
    }
    assert_eq!(
        browser.eval("document.querySelector('#services tbody th').textContent").await,
        indexer
    );
    assert_eq!(browser.eval("document.querySelectorAll('#replicas tbody tr').length").await, 3);
    browser.look("fleet").await;

    busy.suspend().await.expect(200);
    assert!(!browser.until_shown("Suspended by admin.token").await.contains("admin login"));
}

#[tokio::test]
#[ignore = "needs Chromium and chromedriver"]
async fn a_stale_quota_has_its_age_and_a_refusal_its_reason() {
    let rig = Rig::new().await;
    rig.advance_to_next_month();
    rig.advance_to_next_month();
    let proxy = rig.start().await;
    proxy.usage().await;
    rig.sandbox.inject(Host::Auth, "/v1/get-user", ALWAYS, Fault::Status(500));
    rig.advance(hours(3));
    let month = (rig.clock.now() - hours(24)).to_string()[..7].to_owned();
    std::fs::write(
        rig.state_file()
            .to_string_lossy()
            .replace("/account-", "/usage-")
            .replace(".json", &format!("-{month}.json")),
        "{",
    )
    .unwrap();
    let browser = Browser::on_status_page(&proxy).await;
    browser.unlock("Upstream last told its count 3 h ago").await;
    browser.eval("document.getElementById('month').focus()").await;
    browser.press("\u{e015}").await;
    browser.until_shown("The proxy answers 503: the month cannot be read").await;
}
