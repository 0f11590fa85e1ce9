//! Ports that tests running side by side do not take from each other.

use std::collections::BTreeSet;
use std::net::{SocketAddr, TcpListener};
use std::sync::Mutex;

use tokio::net::TcpSocket;

use super::until;

/// A port that refuses connections until this is dropped. One that is merely free may be given to
/// another test's server.
pub struct ClosedPort(TcpSocket);

impl ClosedPort {
    pub fn new() -> Self {
        let socket = TcpSocket::new_v4().unwrap();
        socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
        Self(socket)
    }

    /// Takes over the port of a server that is stopping.
    pub async fn after(url: &str) -> Self {
        let address = url.strip_prefix("http://").unwrap().parse().unwrap();
        let socket = TcpSocket::new_v4().unwrap();
        socket.set_reuseaddr(true).unwrap();
        until("the port is released", async || socket.bind(address).is_ok()).await;
        Self(socket)
    }

    pub fn address(&self) -> SocketAddr {
        self.0.local_addr().unwrap()
    }
}

/// For programs that cannot pick their own. It is below the range of outgoing ports and given out
/// once, so that nothing takes it before the program starts or while it restarts.
pub fn free_port() -> u16 {
    static GIVEN: Mutex<BTreeSet<u16>> = Mutex::new(BTreeSet::new());
    let is_new = |port: &u16| GIVEN.lock().unwrap().insert(*port);
    let is_free = |port: &u16| TcpListener::bind(("127.0.0.1", *port)).is_ok();
    (0..100).map(|_| fastrand::u16(20_000..30_000)).filter(is_new).find(is_free).unwrap()
}
