//! A network between the proxy and a server, which can lose packets.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex};

use socket2::{SockFilter, SockRef, Socket};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;

/// Relays connections to a server.
pub struct Link {
    pub address: SocketAddr,
    listener: Socket,
    accepted: Arc<Mutex<Vec<Socket>>>,
    _relay: JoinSet<()>,
}

impl Link {
    pub async fn to(url: &str) -> Self {
        Self::at("127.0.0.1:0", url).await
    }

    pub async fn at(address: &str, url: &str) -> Self {
        let listener = TcpListener::bind(address).await.unwrap();
        let address = listener.local_addr().unwrap();
        let handle = SockRef::from(&listener).try_clone().unwrap();
        let target = url.split_once("://").unwrap().1.to_owned();
        let accepted = Arc::<Mutex<Vec<Socket>>>::default();
        let sockets = accepted.clone();
        let mut relay = JoinSet::new();
        relay.spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((mut near, _)) = listener.accept().await {
                sockets.lock().unwrap().push(SockRef::from(&near).try_clone().unwrap());
                let mut far = TcpStream::connect(&target).await.unwrap();
                connections.spawn(async move {
                    let _ = tokio::io::copy_bidirectional(&mut near, &mut far).await;
                });
            }
        });
        Self { address, listener: handle, accepted, _relay: relay }
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    pub fn connections(&self) -> usize {
        self.accepted.lock().unwrap().len()
    }

    /// Lets no new connection through, as a server does that is too busy to accept one.
    pub fn stop_accepting(&self) {
        deafen(&self.listener);
    }

    /// Drops the packets of the connections so far, as a NAT does that has forgotten them.
    pub fn forget(&self) {
        self.accepted.lock().unwrap().iter().for_each(deafen);
    }
}

/// Makes the kernel drop every packet for this socket, without an acknowledgement or a reset.
pub fn deafen(socket: &impl std::os::fd::AsFd) {
    const RETURN: u16 = 6;
    SockRef::from(socket).attach_filter(&[SockFilter::new(RETURN, 0, 0, 0)]).unwrap();
}
