//! A simulation of Wikimedia Enterprise, traps included, with invented content.
//!
//! The sandbox uses no other module of this crate, so that it cannot share their mistakes.

mod api;
mod auth;
mod catalog;
mod content;
#[cfg(feature = "internals")]
mod controls;
mod deviation;
mod export;
mod faults;
mod files;
mod listener;
mod lookup;
mod params;
mod realtime;
mod reply;
mod storage;
mod story;
mod world;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::TcpListener;
use tokio::task::JoinSet;
use world::World;
#[cfg(feature = "internals")]
pub use {
    auth::Plan,
    deviation::Deviation,
    faults::Fault,
    files::file_bytes,
    realtime::{Feed, Interruption, Message},
    world::Seen,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Host {
    Auth,
    Api,
    Realtime,
    Storage,
}

pub struct Options {
    /// The auth host's address. The others take the next ports, or any free ones if it is port 0.
    pub listen: SocketAddr,
    pub tls: Option<Arc<rustls::ServerConfig>>,
    /// In seconds.
    pub token_life: u32,
    /// With it, every download is noise of this length, in place of an archive.
    pub file_size: Option<u64>,
    /// Whether the wikis change by themselves.
    pub live: bool,
    /// Whether the wikis begin with two days of changes.
    pub history: bool,
    /// Whether streams are held to upstream's rate of events.
    pub throttled: bool,
}

/// The simulated hosts, which serve until this is dropped.
pub struct Sandbox {
    world: Arc<World>,
    _tasks: JoinSet<()>,
}

impl Sandbox {
    pub const USERNAME: &str = "sandbox";
    pub const PASSWORD: &str = "sandbox-password";
    /// What the e-mail of a password reset would say.
    pub const CODE: &str = "123456";

    pub async fn start(options: Options) -> io::Result<Self> {
        let (mut listeners, mut urls) = (Vec::new(), <[String; 4]>::default());
        for host in [Host::Auth, Host::Api, Host::Realtime, Host::Storage] {
            let port = options.listen.port();
            let listener = TcpListener::bind((
                options.listen.ip(),
                if port == 0 { 0 } else { port.saturating_add(host as u16) },
            ))
            .await?;
            urls[host as usize] = format!(
                "{}://{}",
                if options.tls.is_some() { "https" } else { "http" },
                listener.local_addr()?
            );
            listeners.push((host, listener));
        }
        let (world, mut tasks) = (Arc::new(World::new(urls, &options)), JoinSet::new());
        for (host, listener) in listeners {
            tasks.spawn(listener::run(
                world.clone(),
                host,
                listener,
                options.tls.clone().map(Into::into),
            ));
        }
        if options.history {
            realtime::invent_history(&world);
        }
        if options.live {
            let world = world.clone();
            tasks.spawn(async move {
                loop {
                    realtime::change(&world);
                    tokio::time::sleep(Duration::from_millis(300)).await;
                }
            });
        }
        Ok(Self { world, _tasks: tasks })
    }

    pub fn url(&self, host: Host) -> String {
        self.world.urls[host as usize].clone()
    }

    /// Makes logins answer with a challenge until it is met.
    pub fn require_new_password(&self) {
        self.world.state().account.challenge = true;
    }
}

impl Default for Options {
    fn default() -> Self {
        Self {
            listen: ([127, 0, 0, 1], 0).into(),
            tls: None,
            token_life: 86_400,
            file_size: None,
            live: false,
            history: false,
            throttled: false,
        }
    }
}
