//! A Redis server of the test's own, with a password, on a free port. `WME_PROXY_REDIS_SERVER`
//! names another program, such as Valkey's.

use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use rustix::process::{Pid, Signal, kill_process};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::*;

pub(super) const PASSWORD: &str = "redis-password";
pub(super) const STATE_KEY: &str = "a-state-key-for-the-tests";

/// Killed when dropped.
pub struct Redis {
    pub port: u16,
    child: Option<Child>,
    dir: TempDir,
    tls: Option<Pki>,
    /// Lines for its configuration file.
    settings: String,
}

impl Redis {
    pub async fn new() -> Self {
        Self::with(None).await
    }

    pub async fn with(tls: Option<Pki>) -> Self {
        Self::configured(tls, &format!("requirepass {PASSWORD}")).await
    }

    /// One address for all slots, which refuses a command on keys of several.
    pub async fn cluster_of_one() -> Self {
        let settings = format!("requirepass {PASSWORD}\ncluster-enabled yes");
        let redis = Self::configured(None, &settings).await;
        redis.take_slots(0..16384);
        until("the slots", async || redis.run::<String>(&["CLUSTER", "INFO"]).contains("state:ok"))
            .await;
        redis
    }

    pub(super) async fn configured(tls: Option<Pki>, settings: &str) -> Self {
        // A Cluster's nodes talk to each other 10,000 above their ports.
        let below = if settings.contains("cluster-enabled") { 10_000 } else { 0 };
        let mut redis = Self {
            port: free_port() - below,
            child: None,
            dir: TempDir::new().unwrap(),
            tls,
            settings: settings.to_owned(),
        };
        redis.start().await;
        redis
    }

    /// It comes back empty unless `SAVE` was called.
    pub async fn start(&mut self) {
        let port = self.port;
        let mut lines = vec!["bind 127.0.0.1".to_owned(), self.settings.clone()];
        if let Some(pki) = &self.tls {
            let files = [("both.pem", pki.cert.clone() + &pki.key), ("ca.pem", pki.ca.clone())];
            for (name, pem) in files {
                std::fs::write(self.dir.path().join(name), pem).unwrap();
            }
            lines.push(format!("port 0\ntls-port {port}\ntls-auth-clients no"));
            lines.push("tls-cert-file both.pem\ntls-key-file both.pem".to_owned());
            lines.push("tls-ca-cert-file ca.pem\ntls-replication yes\ntls-cluster yes".to_owned());
        } else {
            lines.push(format!("port {port}"));
        }
        std::fs::write(self.dir.path().join("redis.conf"), lines.join("\n")).unwrap();

        let program = std::env::var("WME_PROXY_REDIS_SERVER").unwrap_or("redis-server".to_owned());
        let mut command = Command::new(program);
        command.arg("redis.conf").current_dir(self.dir.path()).stdout(Stdio::null());
        if self.settings.contains("sentinel monitor") {
            command.arg("--sentinel");
        } else {
            command.args(["--save", ""]);
        }
        self.child = Some(command.spawn().expect("redis-server must be installed"));
        until("Redis", async || {
            tokio::net::TcpStream::connect(("127.0.0.1", self.port)).await.is_ok()
        })
        .await;
    }

    pub(super) fn take_slots(&self, slots: Range<u16>) {
        let slots = Vec::from_iter(slots.map(|slot| slot.to_string()));
        let words = ["CLUSTER", "ADDSLOTS"].into_iter().chain(slots.iter().map(String::as_str));
        self.run::<()>(&Vec::from_iter(words));
    }

    pub fn stop(&mut self) {
        if let Some(mut child) = self.child.take() {
            child.kill().unwrap();
            child.wait().unwrap();
        }
    }

    /// It accepts connections and answers nothing.
    pub fn freeze(&self) {
        kill_process(Pid::from_child(self.child.as_ref().unwrap()), Signal::STOP).unwrap();
    }

    pub fn thaw(&self) {
        kill_process(Pid::from_child(self.child.as_ref().unwrap()), Signal::CONT).unwrap();
    }

    pub fn url(&self) -> String {
        format!(
            "redis{}://:{PASSWORD}@127.0.0.1:{}",
            if self.tls.is_some() { "s" } else { "" },
            self.port
        )
    }

    pub fn run<T: ::redis::FromRedisValue>(&self, words: &[&str]) -> T {
        self.try_run(words).unwrap()
    }

    pub fn try_run<T: ::redis::FromRedisValue>(&self, words: &[&str]) -> ::redis::RedisResult<T> {
        let mut url = self.url();
        if !self.settings.contains("requirepass") {
            url = url.replace(&format!(":{PASSWORD}@"), "");
        }
        let client = match &self.tls {
            None => ::redis::Client::open(url)?,
            Some(pki) => {
                let root_cert = Some(pki.ca.clone().into());
                let certificates = ::redis::TlsCertificates { client_tls: None, root_cert };
                ::redis::Client::build_with_tls(
                    url.replace("127.0.0.1", "localhost"),
                    certificates,
                )?
            }
        };
        ::redis::cmd(words[0]).arg(&words[1..]).query(&mut client.get_connection()?)
    }

    /// A URL by which every connection takes `delay` to begin, as it does with slow DNS.
    pub async fn slow_url(&self, delay: Duration) -> String {
        let port = self.port;
        relay_url(move |mut proxy| async move {
            tokio::time::sleep(delay).await;
            let mut redis = TcpStream::connect(("127.0.0.1", port)).await?;
            tokio::io::copy_bidirectional(&mut proxy, &mut redis).await
        })
        .await
    }

    /// A URL by which the first answer that begins with `start` is lost, with its connection.
    pub async fn lossy_url(&self, start: &'static str) -> String {
        let port = self.port;
        let is_lost = Arc::new(AtomicBool::new(false));
        relay_url(move |proxy| lose_one_answer(proxy, port, start, is_lost.clone())).await
    }
}

/// The URL of a port at which `relay` serves each connection.
async fn relay_url<F>(relay: impl Fn(TcpStream) -> F + Send + 'static) -> String
where
    F: Future<Output: Send> + Send + 'static,
{
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("redis://:{PASSWORD}@{}", listener.local_addr().unwrap());
    tokio::spawn(async move {
        while let Ok((proxy, _)) = listener.accept().await {
            tokio::spawn(relay(proxy));
        }
    });
    url
}

async fn lose_one_answer(proxy: TcpStream, port: u16, start: &str, is_lost: Arc<AtomicBool>) {
    let redis = TcpStream::connect(("127.0.0.1", port)).await.unwrap();
    let (mut commands, mut to_proxy) = proxy.into_split();
    let (mut answers, mut to_redis) = redis.into_split();
    tokio::spawn(async move { tokio::io::copy(&mut commands, &mut to_redis).await });
    let mut buffer = vec![0; 65536];
    while let Ok(length @ 1..) = answers.read(&mut buffer).await {
        let answer = &buffer[..length];
        let loses = answer.starts_with(start.as_bytes()) && !is_lost.swap(true, Relaxed);
        if loses || to_proxy.write_all(answer).await.is_err() {
            break;
        }
    }
}

impl Rig {
    pub fn on(self, redis: &Redis) -> Self {
        let rig = self.set("state.redis_url", &redis.url()).set("state.key", STATE_KEY);
        // Says that there are no stored clients, which spares an open proxy its first wait for them.
        let account = format!("{}\n{}", Sandbox::USERNAME, rig.sandbox.url(Host::Auth));
        let id = hex::encode(&digest(&SHA256, account.as_bytes()).as_ref()[..6]);
        let _ = redis.try_run::<()>(&["SET", &format!("wme-proxy:{{{id}}}:clients"), "", "NX"]);
        let Some(pki) = &redis.tls else { return rig };
        rig.write("redis-ca.pem", &pki.ca);
        rig.set("state.redis_ca_file", "redis-ca.pem")
    }
}

impl Drop for Redis {
    fn drop(&mut self) {
        self.stop();
    }
}
