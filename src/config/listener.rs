//! Where one of the two ports listens, and with which certificate.

use std::net::SocketAddr;
use std::sync::Arc;

use rustls::pki_types::PrivateKeyDer;
use rustls::pki_types::pem::PemObject;
use rustls::sign::CertifiedKey;

use super::Error;
use super::section::section;
use super::settings::Settings;
use super::values::{Address, Chain, FileText};

section! {
    pub struct Tls {
        cert_file: Chain => reloads,
        key_file: FileText => reloads,
    }
}

pub struct Listener {
    pub address: SocketAddr,
    pub identity: Option<Arc<CertifiedKey>>,
}

impl Default for Listener {
    fn default() -> Self {
        Self { address: Address::default().0, identity: None }
    }
}

impl Listener {
    pub(super) fn new(
        section: &str,
        Address(address): Address,
        tls: &Tls,
        settings: &Settings,
    ) -> Result<Self, Error> {
        let (cert_file, key_file) =
            (format!("{section}.tls.cert_file"), format!("{section}.tls.key_file"));
        let chain = tls.cert_file.0.clone();
        let pem = match &tls.key_file.0 {
            None if chain.is_empty() => return Ok(Self { address, identity: None }),
            Some(pem) if !chain.is_empty() => pem,
            _ => {
                return Err(Error(format!(
                    "TLS needs both {cert_file} and {key_file}; set the missing one"
                )));
            }
        };
        let key = PrivateKeyDer::from_pem_slice(pem.as_bytes())
            .map_err(|_| settings.error(&key_file, "must name an unencrypted PEM private key"))?;
        let identity =
            CertifiedKey::from_der(chain, key, &rustls::crypto::aws_lc_rs::default_provider())
                .map_err(|cause| {
                    settings.error(&key_file, format!("must be the key of {cert_file} ({cause})"))
                })?;
        Ok(Self { address, identity: Some(Arc::new(identity)) })
    }

    pub fn is_on_loopback(&self) -> bool {
        self.address.ip().to_canonical().is_loopback()
    }
}
