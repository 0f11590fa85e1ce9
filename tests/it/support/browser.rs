//! Headless Chromium, driven through chromedriver.

use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};

use rustix::process::{Pid, Signal, geteuid, kill_process_group};

use super::*;

/// Killed when dropped.
pub struct Browser {
    driver: Child,
    url: String,
    session: String,
}

impl Browser {
    pub async fn open(url: &str) -> Self {
        let port = free_port();
        let mut driver = Command::new("chromedriver");
        let driver =
            driver.arg(format!("--port={port}")).stdout(Stdio::null()).process_group(0).spawn();
        let mut browser = Self {
            driver: driver.expect("chromedriver must be installed"),
            url: format!("http://127.0.0.1:{port}"),
            session: "/session".into(),
        };
        until("chromedriver", async || {
            request("GET", &browser.url, "/status").try_open().await.is_ok()
        })
        .await;
        let mut args = vec![
            "--headless",
            "--disable-gpu",
            "--disable-quic",
            "--no-first-run",
            "--disable-background-networking",
            "--disable-component-update",
            "--disable-sync",
            "--hide-scrollbars",
        ];
        args.push("--host-resolver-rules=MAP * ~NOTFOUND , EXCLUDE 127.0.0.1");
        args.extend(geteuid().is_root().then_some("--no-sandbox"));
        let wishes =
            json!({"goog:chromeOptions": {"args": args}, "goog:loggingPrefs": {"browser": "ALL"}});
        let session = browser.post("", json!({"capabilities": {"alwaysMatch": wishes}})).await;
        browser.session = format!("/session/{}", session["sessionId"].as_str().unwrap());
        browser.post("/url", json!({"url": url})).await;
        browser
    }

    pub async fn post(&self, route: &str, body: Value) -> Value {
        let target = format!("{}{route}", self.session);
        request("POST", &self.url, &target).body(body.to_string()).await.expect(200).json()["value"]
            .take()
    }

    pub async fn eval(&self, expression: &str) -> Value {
        self.post("/execute/sync", json!({"script": format!("return {expression}"), "args": []}))
            .await
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        let _ = kill_process_group(Pid::from_child(&self.driver), Signal::KILL);
        let _ = self.driver.wait();
    }
}
