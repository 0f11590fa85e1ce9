//! A certificate authority and one certificate for this machine.

use std::sync::Arc;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::server::danger::ClientCertVerifier;

#[derive(Clone)]
pub struct Pki {
    pub ca: String,
    pub cert: String,
    pub key: String,
}

impl Pki {
    pub fn new() -> Self {
        Self::with(|_| {})
    }

    /// With a certificate that `change` has had its way with.
    pub fn with(change: impl FnOnce(&mut CertificateParams)) -> Self {
        Self::issue("test authority", change)
    }

    /// With an authority of this name.
    pub fn named(authority: &str) -> Self {
        Self::issue(authority, |_| {})
    }

    /// What `openssl req -x509` makes: one certificate that is marked as an authority.
    pub fn own_authority() -> Self {
        let key = KeyPair::generate().unwrap();
        let mut params = this_machine();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        let cert = params.self_signed(&key).unwrap().pem();
        Self { ca: cert.clone(), cert, key: key.serialize_pem() }
    }

    fn issue(authority: &str, change: impl FnOnce(&mut CertificateParams)) -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(DnType::CommonName, authority);
        let ca = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
        let key = KeyPair::generate().unwrap();
        let mut params = this_machine();
        change(&mut params);
        let cert = params.signed_by(&key, &ca).unwrap();
        Self { ca: ca.pem(), cert: cert.pem(), key: key.serialize_pem() }
    }

    pub fn server(&self) -> Arc<rustls::ServerConfig> {
        self.server_with(WebPkiClientVerifier::no_client_auth())
    }

    pub fn server_for_known_clients(&self) -> Arc<rustls::ServerConfig> {
        let provider = default_provider().into();
        let verifier = WebPkiClientVerifier::builder_with_provider(self.roots().into(), provider);
        self.server_with(verifier.build().unwrap())
    }

    fn server_with(&self, clients: Arc<dyn ClientCertVerifier>) -> Arc<rustls::ServerConfig> {
        let chain = vec![CertificateDer::from_pem_slice(self.cert.as_bytes()).unwrap()];
        let key = PrivateKeyDer::from_pem_slice(self.key.as_bytes()).unwrap();
        Arc::new(
            rustls::ServerConfig::builder_with_provider(default_provider().into())
                .with_safe_default_protocol_versions()
                .unwrap()
                .with_client_cert_verifier(clients)
                .with_single_cert(chain, key)
                .unwrap(),
        )
    }

    fn roots(&self) -> rustls::RootCertStore {
        let mut roots = rustls::RootCertStore::empty();
        roots.add(CertificateDer::from_pem_slice(self.ca.as_bytes()).unwrap()).unwrap();
        roots
    }

    pub fn client(&self, protocol: &[u8]) -> tokio_rustls::TlsConnector {
        let mut config = rustls::ClientConfig::builder_with_provider(default_provider().into())
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_root_certificates(self.roots())
            .with_no_client_auth();
        config.alpn_protocols = vec![protocol.to_vec()];
        Arc::new(config).into()
    }
}

fn this_machine() -> CertificateParams {
    CertificateParams::new(["localhost".to_owned(), "127.0.0.1".to_owned()]).unwrap()
}
