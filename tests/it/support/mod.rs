//! What the tests share: a sandbox with settings that point at it, and ways to run a proxy on them.

mod browser;
mod client;
pub mod downloads;
pub mod events;
pub mod fleet;
pub mod issuer;
#[cfg(target_os = "linux")]
pub mod link;
pub mod lookups;
mod nginx;
mod pki;
mod ports;
mod process;
pub mod recorded;
mod redis;
mod redis_group;
pub mod s3;
mod seaweed;

use std::collections::BTreeMap;
use std::ops::{Deref, Range};
use std::path::PathBuf;
pub use std::time::Duration;

use aws_lc_rs::digest::{SHA256, digest};
pub use futures_util::future::join_all;
pub use serde_json::{Value, json};
use tempfile::TempDir;
use wme_proxy::internals::{App, Clock, Config, Sockets, Sources, file_bytes};
pub use wme_proxy::internals::{
    Deviation, Fault, Feed, Host, Interruption, Message, Options, Plan, Sandbox,
};

pub use self::browser::Browser;
pub use self::client::{Call, Direct, Endpoint, Open, Reply, raw, request};
pub use self::nginx::Nginx;
pub use self::pki::Pki;
pub use self::ports::{ClosedPort, free_port};
pub use self::process::Process;
pub use self::redis::Redis;
pub use self::redis_group::RedisGroup;
pub use self::seaweed::Seaweed;

pub const ADMIN_TOKEN: &str = "admin-token-of-the-tests";
pub const NDJSON: &str = "application/x-ndjson";
pub const FORM: &str = "application/x-www-form-urlencoded";
pub const STREAM: &str = "/v2/articles";
pub const EARTH: &str = "/v2/articles/Earth";
pub const SNAPSHOT: &str = "/v2/snapshots/enwiki_namespace_0/download";
pub const ALWAYS: u32 = u32::MAX;
pub const NEW_PASSWORD: &str = "a brand new password";
pub const MIB: u64 = 1 << 20;

pub struct Rig {
    pub sandbox: Sandbox,
    pub dir: TempDir,
    pub clock: Clock,
    pub env: BTreeMap<String, String>,
    settings: BTreeMap<String, String>,
}

/// A proxy in the test's own process, on the rig's clock.
pub struct Proxy {
    app: App,
    endpoint: Endpoint,
}

impl Rig {
    pub async fn new() -> Self {
        Self::with(Options { file_size: Some(3 * MIB + 17), ..Options::default() }).await
    }

    pub async fn with(options: Options) -> Self {
        let (sandbox, dir) = (Sandbox::start(options).await.unwrap(), TempDir::new().unwrap());
        let urls = [Host::Auth, Host::Api, Host::Realtime].map(|host| sandbox.url(host));
        Self {
            sandbox,
            dir,
            clock: Clock::default(),
            env: BTreeMap::new(),
            settings: BTreeMap::new(),
        }
        .set("upstream.auth_url", &urls[0])
        .set("upstream.api_url", &urls[1])
        .set("upstream.realtime_url", &urls[2])
        .set("account.username", Sandbox::USERNAME)
        .set("account.password", Sandbox::PASSWORD)
        .set("server.listen", "127.0.0.1:0")
        .set("admin.listen", "127.0.0.1:0")
        .set("admin.token", ADMIN_TOKEN)
        .set("state.dir", "state")
        .set("downloads.min_free", "0")
    }

    pub fn set(mut self, key: &str, value: &str) -> Self {
        self.change(key, Some(value));
        self
    }

    pub fn unset(mut self, key: &str) -> Self {
        self.change(key, None);
        self
    }

    /// Defines a client whose key is [`key`] of its name.
    pub fn client(self, name: &str) -> Self {
        self.set(&format!("clients.{name}.key"), &key(name))
    }

    /// Rewrites the settings file. A value that is a JSON list is written as a list.
    pub fn change(&mut self, key: &str, value: Option<&str>) {
        self.settings.remove(key);
        self.settings.extend(value.map(|value| (key.to_owned(), value.to_owned())));
        let line = |(key, value): (&String, &String)| match serde_json::from_str(value) {
            Ok(Value::Array(_)) => format!("{key} = {value}\n"),
            _ => format!("{key} = {value:?}\n"),
        };
        self.write("proxy.toml", self.settings.iter().map(line).collect::<String>());
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        std::fs::write(self.path("draft"), content).unwrap();
        std::fs::rename(self.path("draft"), self.path(name)).unwrap();
    }

    /// The files in a folder whose names contain `part`.
    pub fn files(&self, folder: &str, part: &str) -> Vec<PathBuf> {
        let items = std::fs::read_dir(self.path(folder)).unwrap().map(Result::unwrap);
        items
            .filter(|item| item.file_name().to_string_lossy().contains(part))
            .map(|item| item.path())
            .collect()
    }

    pub fn state_file(&self) -> PathBuf {
        self.files("state", "account-")
            .into_iter()
            .find(|path| path.extension().unwrap() == "json")
            .unwrap()
    }

    pub fn stored(&self) -> String {
        std::fs::read_to_string(self.state_file()).unwrap()
    }

    /// Makes the next write of a stored file fail, as on a full disk, until the result is removed.
    pub fn obstruct(&self, file: PathBuf) -> PathBuf {
        let draft = file.with_added_extension("tmp");
        // A write in progress holds the name for a moment.
        let made = (0..1000).any(|_| {
            std::thread::sleep(Duration::from_millis(1));
            std::fs::create_dir(&draft).is_ok()
        });
        assert!(made);
        draft
    }

    /// Starts a proxy and waits for its first attempt at a token.
    pub async fn start(&self) -> Proxy {
        self.start_with(self.load()).await
    }

    /// The settings as they are now.
    pub fn load(&self) -> (Sources, Config) {
        let sources = Sources {
            file: Some(self.path("proxy.toml")),
            env: self.env.clone(),
            ..Sources::default()
        };
        let config = Config::load(&sources).unwrap();
        (sources, config)
    }

    pub async fn start_with(&self, (sources, config): (Sources, Config)) -> Proxy {
        let sockets = Sockets::open(&config, Vec::new()).unwrap();
        // Boxed, or a test that starts many would overflow its stack.
        let app = Box::pin(App::start(sources, config, sockets, self.clock.clone())).await.unwrap();
        let endpoint = Endpoint { service: app.service_url(), admin: app.admin_url() };
        endpoint.started().await;
        Proxy { app, endpoint }
    }

    /// Starts several at the same moment.
    pub async fn start_many(&self, count: usize) -> Vec<Proxy> {
        join_all((0..count).map(|_| self.start())).await
    }

    pub async fn restart(&self, proxy: Proxy) -> Proxy {
        proxy.stop().await;
        self.start().await
    }

    /// Logs in without the proxy.
    pub async fn direct(&self) -> Direct {
        let login = json!({"username": Sandbox::USERNAME, "password": Sandbox::PASSWORD});
        let call = request("POST", &self.sandbox.url(Host::Auth), "/v1/login").json(&login);
        Direct {
            token: call.await.json()["access_token"].as_str().unwrap().to_owned(),
            urls: [Host::Auth, Host::Api, Host::Realtime].map(|host| self.sandbox.url(host)),
        }
    }

    /// Moves the proxy's clock and the sandbox's.
    pub fn advance(&self, by: Duration) {
        self.sandbox.advance(by);
        self.clock.advance(by);
    }

    /// Goes to the start of a month, so that no test meets the end of one by chance.
    pub fn advance_to_next_month(&self) {
        let now = self.clock.now();
        self.advance(wme_proxy::internals::next_month(now) - now);
    }

    /// The successful logins and refreshes so far.
    pub fn renewals(&self) -> (u64, u64) {
        (self.sandbox.count("login"), self.sandbox.count("token-refresh"))
    }

    /// The logins that were tried, whatever came of them.
    pub fn login_attempts(&self) -> usize {
        self.sandbox.seen(Host::Auth, "/v1/login").len()
    }

    pub async fn until_count(&self, counter: &str, value: u64) {
        until(&format!("{counter} is {value}"), async || self.sandbox.count(counter) == value)
            .await;
    }

    /// Awaits `work` while the clocks run on by `step` every few milliseconds.
    pub async fn hurrying<T>(&self, step: Duration, work: impl Future<Output = T>) -> T {
        let hurry = async {
            for _ in 0..3000 {
                pause(10).await;
                self.advance(step);
            }
        };
        tokio::select! {
            outcome = work => outcome,
            () = hurry => panic!("it never finished"),
        }
    }
}

impl Proxy {
    pub async fn stop(self) {
        self.app.stop().await;
        // Lets the aborted tasks drop their files and locks.
        pause(20).await;
    }
}

impl Deref for Proxy {
    type Target = Endpoint;
    fn deref(&self) -> &Endpoint {
        &self.endpoint
    }
}

/// How many of 60 simultaneous lookups by `client`, spread over the replicas, succeed.
pub async fn granted(replicas: &[Proxy], client: &str) -> usize {
    let calls =
        replicas.iter().cycle().take(60).map(|replica| replica.get(EARTH).by(client).into_future());
    join_all(calls).await.iter().filter(|reply| reply.status == 200).count()
}

pub async fn all_become(replicas: &[Proxy], state: &str) {
    join_all(replicas.iter().map(|replica| replica.until_state(state))).await;
}

pub fn key(client: &str) -> String {
    format!("key-of-the-client-{client}")
}

/// The value of `key_sha256` for the [`key`]s of these names.
pub fn hashes(names: &[&str]) -> String {
    let hash = |name: &&str| hex::encode(digest(&SHA256, key(name).as_bytes()));
    json!(names.iter().map(hash).collect::<Vec<_>>()).to_string()
}

/// What the sandbox's files hold.
pub fn file(version: u64, range: Range<u64>) -> Vec<u8> {
    file_bytes(version, range).collect::<Vec<_>>().concat()
}

pub fn secs(n: u64) -> Duration {
    Duration::from_secs(n)
}

pub fn hours(n: u64) -> Duration {
    secs(n * 3600)
}

pub async fn pause(millis: u64) {
    tokio::time::sleep(Duration::from_millis(millis)).await;
}

/// Polls until `holds`. The limit only turns a hang into a failure.
pub async fn until(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    for _ in 0..3000 {
        if holds().await {
            return;
        }
        pause(10).await;
    }
    panic!("never happened: {what}");
}

#[track_caller]
pub fn assert_has(text: impl AsRef<str>, part: &str) {
    assert!(text.as_ref().contains(part), "{part:?} is not in {:?}", text.as_ref());
}
