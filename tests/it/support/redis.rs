//! A Redis server of the test's own, with a password, on a free port.

use std::process::{Child, Command, Stdio};

use super::*;

const PASSWORD: &str = "redis-password";
const STATE_KEY: &str = "a-state-key-for-the-tests";

/// Killed when dropped.
pub struct Redis {
    pub port: u16,
    child: Option<Child>,
    dir: TempDir,
    tls: Option<Pki>,
}

impl Redis {
    pub async fn new() -> Self {
        Self::with(None).await
    }

    pub async fn with(tls: Option<Pki>) -> Self {
        let mut redis = Self { port: free_port(), child: None, dir: TempDir::new().unwrap(), tls };
        redis.start().await;
        redis
    }

    /// It comes back empty unless `SAVE` was called.
    pub async fn start(&mut self) {
        let (mut command, port) = (Command::new("redis-server"), self.port.to_string());
        command
            .args(["--bind", "127.0.0.1", "--save", "", "--requirepass", PASSWORD])
            .current_dir(self.dir.path());
        if let Some(pki) = &self.tls {
            std::fs::write(self.dir.path().join("both.pem"), format!("{}{}", pki.cert, pki.key))
                .unwrap();
            command.args(["--port", "0", "--tls-port", &port, "--tls-auth-clients", "no"]);
            command.args(["--tls-cert-file", "both.pem", "--tls-key-file", "both.pem"]);
        } else {
            command.args(["--port", &port]);
        }
        self.child =
            Some(command.stdout(Stdio::null()).spawn().expect("redis-server must be installed"));
        until("Redis", async || {
            tokio::net::TcpStream::connect(("127.0.0.1", self.port)).await.is_ok()
        })
        .await;
    }

    pub fn stop(&mut self) {
        if let Some(mut child) = self.child.take() {
            child.kill().unwrap();
            child.wait().unwrap();
        }
    }

    pub fn url(&self) -> String {
        format!(
            "redis{}://:{PASSWORD}@127.0.0.1:{}",
            if self.tls.is_some() { "s" } else { "" },
            self.port
        )
    }

    pub fn run<T: ::redis::FromRedisValue>(&self, words: &[&str]) -> T {
        let mut connection = ::redis::Client::open(self.url()).unwrap().get_connection().unwrap();
        ::redis::cmd(words[0]).arg(&words[1..]).query(&mut connection).unwrap()
    }
}

impl Rig {
    pub fn on(self, redis: &Redis) -> Self {
        let rig = self.set("state.redis_url", &redis.url()).set("state.key", STATE_KEY);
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
