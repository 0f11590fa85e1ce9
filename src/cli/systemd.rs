//! Takes the listening sockets from systemd, and tells it how the proxy stands.

use std::convert::Infallible;
use std::env;
use std::io::{self, IoSlice};
use std::mem::MaybeUninit;
use std::net::TcpListener;
use std::os::fd::AsFd;
use std::os::unix::net::UnixDatagram;
use std::time::Duration;

use listenfd::ListenFd;
use rustix::net::{self, SendAncillaryBuffer, SendAncillaryMessage, SendFlags, SocketAddrUnix};
use tokio::time::{Instant, sleep};
use tracing::warn;

use crate::admin::Status;
use crate::app::{App, Error, Sockets};
use crate::base::blocking;
use crate::base::clock::secs;
use crate::config::Config;
use crate::token::State;

/// How long units that come after this one wait for the first login.
const FIRST_LOGIN: Duration = secs(10);
const POLL: Duration = Duration::from_millis(250);
/// The name under which systemd keeps the sockets that the proxy has bound.
const KEPT: &str = "kept";

/// The sockets that systemd passes, from a socket unit or from the previous process, or else new ones.
///
/// Where the unit has a file descriptor store, which `FDSTORE` tells, systemd is given them to keep. Callers then
/// wait in their queues during a restart, and no unit has to repeat the addresses.
pub async fn sockets(config: &Config) -> Result<Sockets, Error> {
    let names = env::var("LISTEN_FDNAMES").unwrap_or_default();
    let (mut fds, mut passed) = (ListenFd::from_env(), Vec::new());
    for index in 0..fds.len() {
        let socket = fds.take_tcp_listener(index).ok().flatten().ok_or_else(|| {
            Error::Other(
                "systemd passed a socket that is not TCP; use ListenStream=ADDRESS:PORT".into(),
            )
        })?;
        if names.split(':').nth(index) == Some(KEPT) && !Sockets::is_wanted(&socket, config) {
            // The settings have changed. This frees the old port, and makes systemd drop its copy.
            let _ = net::shutdown(&socket, net::Shutdown::Both);
        } else {
            passed.push(socket);
        }
    }
    let known = Vec::from_iter(passed.iter().flat_map(TcpListener::local_addr));
    let sockets = Sockets::open(config, passed)?;
    for socket in [&sockets.service, &sockets.admin] {
        if env::var_os("FDSTORE").is_some() && !known.contains(&socket.local_addr()?) {
            send(format!("FDSTORE=1\nFDNAME={KEPT}\n"), Some(socket.try_clone()?)).await;
        }
    }
    Ok(sockets)
}

/// Reports readiness, and then each change of state.
///
/// A proxy whose login failed is reported ready too. Otherwise systemd would kill it before an admin
/// could answer a challenge, and each restart would try the password again.
pub async fn report(app: &App) -> Infallible {
    if env::var_os("NOTIFY_SOCKET").is_none() {
        return std::future::pending().await;
    }
    let deadline = Instant::now() + FIRST_LOGIN;
    while app.status().state == State::Starting && Instant::now() < deadline {
        sleep(POLL).await;
    }
    let mut reported = summary(&app.status());
    send(format!("READY=1\nSTATUS={reported}\n"), None).await;
    loop {
        sleep(POLL).await;
        let current = summary(&app.status());
        if current != reported {
            send(format!("STATUS={current}\n"), None).await;
            reported = current;
        }
    }
}

pub async fn report_stopping() {
    send("STOPPING=1\nSTATUS=draining\n".to_owned(), None).await;
}

/// Only the proxy's own words, so that upstream's text cannot add a line to the message.
fn summary(status: &Status) -> String {
    let state = status.state.name();
    match &status.advice {
        Some(advice) => format!("{state}: {advice}"),
        None if status.warnings.is_empty() => state.to_owned(),
        None => format!("{state}, with warnings; see `wme-proxy admin status`"),
    }
}

async fn send(message: String, socket: Option<TcpListener>) {
    let Ok(name) = env::var("NOTIFY_SOCKET") else { return };
    if let Err(error) = blocking(move || notify(&name, &message, socket)).await {
        warn!(%error, "cannot tell systemd how the proxy stands; check NOTIFY_SOCKET");
    }
}

fn notify(name: &str, message: &str, socket: Option<TcpListener>) -> io::Result<()> {
    let address = match name.strip_prefix('@') {
        #[cfg(target_os = "linux")]
        Some(name) => SocketAddrUnix::new_abstract_name(name.as_bytes()),
        _ => SocketAddrUnix::new(name),
    }?;
    let fds = Vec::from_iter(socket.iter().map(AsFd::as_fd));
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut control = SendAncillaryBuffer::new(&mut space);
    if !fds.is_empty() {
        control.push(SendAncillaryMessage::ScmRights(&fds));
    }
    let text = [IoSlice::new(message.as_bytes())];
    net::sendmsg_addr(UnixDatagram::unbound()?, &address, &text, &mut control, SendFlags::empty())?;
    Ok(())
}
