//! The benchmark's floor: it copies bytes between a caller and a TLS origin, and parses nothing.
//!
//! Usage: `relay PORT ORIGIN_PORT CERTIFICATE`, all on loopback.

use std::error::Error;
use std::net::Ipv4Addr;
use std::sync::Arc;

use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use tokio::io::BufReader;
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::TlsConnector;

/// As in the proxy and its peers.
const BUFFER: usize = 256 << 10;

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<String> = std::env::args().collect();
    let [_, port, origin, certificate] = &arguments[..] else {
        return Err("usage: relay PORT ORIGIN_PORT CERTIFICATE".into());
    };
    let mut roots = rustls::RootCertStore::empty();
    roots.add(CertificateDer::from_pem_file(certificate)?)?;
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let config = rustls::ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()?
        .with_root_certificates(roots)
        .with_no_client_auth();
    let tls = TlsConnector::from(Arc::new(config));
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port.parse()?)).await?;
    loop {
        let (caller, _) = listener.accept().await?;
        tokio::spawn(relay(caller, origin.parse()?, tls.clone()));
    }
}

async fn relay(mut caller: TcpStream, port: u16, tls: TlsConnector) -> std::io::Result<()> {
    let origin = TcpStream::connect((Ipv4Addr::LOCALHOST, port)).await?;
    caller.set_nodelay(true)?;
    origin.set_nodelay(true)?;
    let origin = BufReader::with_capacity(BUFFER, origin);
    let mut origin = tls.connect(Ipv4Addr::LOCALHOST.into(), origin).await?;
    tokio::io::copy_bidirectional_with_sizes(&mut caller, &mut origin, 8 << 10, BUFFER).await?;
    Ok(())
}
