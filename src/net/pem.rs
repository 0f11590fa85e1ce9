//! Certificates from PEM text. An error continues a sentence about the setting that names the file.

use rustls::RootCertStore;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;

pub type Certificates = Vec<CertificateDer<'static>>;

pub fn chain(text: &str) -> Result<Certificates, &'static str> {
    let chain = CertificateDer::pem_slice_iter(text.as_bytes()).collect::<Result<Vec<_>, _>>();
    chain.ok().filter(|chain| !chain.is_empty()).ok_or("must name a file of PEM certificates")
}

/// Certificates to trust. TLS would pass over a damaged one without a word.
pub fn authorities(text: &str) -> Result<Certificates, &'static str> {
    let roots = chain(text)?;
    let (_, damaged) = RootCertStore::empty().add_parsable_certificates(roots.iter().cloned());
    if damaged > 0 {
        return Err("holds a damaged certificate; export it again as PEM");
    }
    Ok(roots)
}
