//! The two listening sockets, which may outlive the process.

use std::io;
use std::net::{SocketAddr, TcpListener};

use socket2::{Domain, Socket, Type};

use super::Error;
use crate::config::{self, Config};

pub struct Sockets {
    pub service: TcpListener,
    pub admin: TcpListener,
}

impl Sockets {
    /// Binds each address of the settings, unless one of the `passed` sockets has it already.
    pub fn open(config: &Config, mut passed: Vec<TcpListener>) -> Result<Self, Error> {
        // Such a socket might be open to a network, while the settings let anyone on loopback in.
        if let Some(stray) = passed.iter().find(|socket| !Self::is_wanted(socket, config)) {
            let address = stray.local_addr()?;
            return Err(config::Error(format!(
                "systemd passed a socket on {address}, which no setting has; \
                 set server.listen or admin.listen to \"{address}\", or change the socket unit"
            ))
            .into());
        }
        let mut open = |key, address| {
            let found = passed.extract_if(.., |socket| is_on(socket, address)).next();
            found.map_or_else(|| bind(address), Ok).map_err(|error| explain(key, address, &error))
        };
        Ok(Self {
            service: open("server.listen", config.server.listener.address)?,
            admin: open("admin.listen", config.admin.listener.address)?,
        })
    }

    pub fn is_wanted(socket: &TcpListener, config: &Config) -> bool {
        is_on(socket, config.server.listener.address)
            || is_on(socket, config.admin.listener.address)
    }
}

fn is_on(socket: &TcpListener, address: SocketAddr) -> bool {
    socket.local_addr().is_ok_and(|own| own == address)
}

fn bind(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    socket.bind(&address.into())?;
    socket.listen(4096)?;
    Ok(socket.into())
}

fn explain(key: &str, address: SocketAddr, error: &io::Error) -> Error {
    let is_taken = error.kind() == io::ErrorKind::AddrInUse;
    let cure = if is_taken { "stop what is using it, or " } else { "" };
    let variable = config::variable_for(key);
    Error::Other(format!(
        "cannot listen on {address}: {error}; {cure}set {key} ({variable}) to another address"
    ))
}
