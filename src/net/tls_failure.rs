//! Says why TLS failed, and what to do about it.

use std::error::Error as StdError;
use std::io;
use std::sync::Arc;

use rustls::pki_types::UnixTime;
use rustls::{AlertDescription as Alert, CertificateError, Error};

use crate::base::clock::Time;
use crate::base::printable;

const WANTS_CERTIFICATE: &str = "it wants a client certificate, and wme-proxy has none; \
     have it accept connections without one";
const NOTHING_IN_COMMON: &str = "the two sides share no TLS version or cipher; \
     have it offer TLS 1.2 or 1.3 with ECDHE and AES-GCM or ChaCha20";
const MAX_NAMES: usize = 3;

/// Why a server was not accepted, if TLS is the cause. `trust_setting` is where authorities are added.
pub fn of_server(error: &(dyn StdError + 'static), trust_setting: &str) -> Option<String> {
    Some(match find(error)? {
        Error::InvalidCertificate(fault) => certificate(fault, trust_setting),
        Error::InvalidMessage(_) => {
            "it does not speak TLS on this port; check the URL's scheme and port".to_owned()
        }
        Error::AlertReceived(Alert::CertificateRequired | Alert::BadCertificate) => {
            WANTS_CERTIFICATE.to_owned()
        }
        Error::AlertReceived(Alert::HandshakeFailure) => {
            format!("it wants a client certificate, or {NOTHING_IN_COMMON}, and ask for none")
        }
        Error::AlertReceived(Alert::ProtocolVersion | Alert::InsufficientSecurity)
        | Error::PeerIncompatible(_) => NOTHING_IN_COMMON.to_owned(),
        Error::AlertReceived(Alert::UnrecognisedName) => {
            "it does not serve this host name; check the URL".to_owned()
        }
        Error::AlertReceived(Alert::NoApplicationProtocol) => {
            "it does not offer HTTP/1.1; turn that on there".to_owned()
        }
        Error::General(text) => text.clone(),
        other => format!("{other}; see its log, and any firewall that inspects TLS"),
    })
}

/// In TLS 1.3 a server refuses a client only after the handshake has seemed to succeed.
pub fn late_refusal(error: &(dyn StdError + 'static)) -> Option<String> {
    let is_refusal = matches!(
        find(error)?,
        Error::AlertReceived(
            Alert::CertificateRequired | Alert::BadCertificate | Alert::HandshakeFailure
        )
    );
    is_refusal.then(|| format!("TLS failed: {WANTS_CERTIFICATE}"))
}

/// Why a caller's handshake failed, if it did more than hang up, as health checks do.
pub fn of_caller(error: &io::Error) -> Option<String> {
    Some(match find(error)? {
        Error::InvalidMessage(_) => "it does not speak TLS; have it use https://".to_owned(),
        Error::PeerIncompatible(_) => NOTHING_IN_COMMON.to_owned(),
        Error::NoApplicationProtocol => "it offers neither h2 nor http/1.1; use one".to_owned(),
        // Some clients send their alert unencrypted.
        Error::DecryptError
        | Error::AlertReceived(
            Alert::UnknownCA
            | Alert::BadCertificate
            | Alert::CertificateUnknown
            | Alert::CertificateExpired
            | Alert::UnsupportedCertificate,
        ) => "it does not accept this port's certificate; have it trust the issuer, and check \
             the names, the dates and the chain in tls.cert_file"
            .to_owned(),
        other => format!("{other}; see the caller's log"),
    })
}

fn certificate(fault: &CertificateError, trust_setting: &str) -> String {
    use CertificateError::*;
    let reissue = "have it issued again";
    match fault {
        UnknownIssuer => format!(
            "its certificate's issuer is not trusted here; add that authority's certificate to \
             {trust_setting} (a firewall that inspects TLS has its own), and have the server \
             send any intermediate ones"
        ),
        BadSignature => format!(
            "a signature does not check out: either its certificate's issuer only shares a name with \
             a trusted one, or an RSA key is under 2048 bits; add the real issuer's certificate \
             to {trust_setting}, or {reissue} with a longer key"
        ),
        ExpiredContext { not_after, .. } => format!(
            "its certificate expired at {}; renew it, or check this machine's clock",
            time(*not_after)
        ),
        NotValidYetContext { not_before, .. } => format!(
            "its certificate is not valid before {}; check this machine's clock",
            time(*not_before)
        ),
        NotValidForNameContext { presented, .. } if presented.is_empty() => format!(
            "its certificate names no host, as a common name does not count; {reissue} with a \
             subjectAltName"
        ),
        NotValidForNameContext { expected, presented } => format!(
            "its certificate is for {} and not for {}; use such a name in the URL, or {reissue} \
             with this one in its subjectAltName",
            names(presented),
            expected.to_str()
        ),
        InvalidPurpose | InvalidPurposeContext { .. } => format!(
            "its certificate is not meant for a server; {reissue} with extendedKeyUsage=serverAuth"
        ),
        UnsupportedSignatureAlgorithmContext { .. }
        | UnsupportedSignatureAlgorithmForPublicKeyContext { .. } => format!(
            "its certificate is signed in a way that is not supported; {reissue} with SHA-256, and \
             RSA of 2048 bits or more or ECDSA"
        ),
        Other(other) => match other.0.downcast_ref() {
            Some(webpki::Error::CaUsedAsEndEntity) => format!(
                "its certificate is marked as an authority, as `openssl req -x509` does unasked; \
                 make it again with `-addext basicConstraints=critical,CA:FALSE -addext \
                 subjectAltName=DNS:HOST`, and add it to {trust_setting}"
            ),
            Some(webpki::Error::UnsupportedCertVersion) => format!(
                "its certificate has no extensions (X.509 version 1); {reissue} with a \
                 subjectAltName"
            ),
            Some(webpki::Error::EndEntityUsedAsCa) => format!(
                "its certificate's issuer is not marked as an authority; {reissue} by one that \
                 has basicConstraints=CA:TRUE"
            ),
            _ => format!("its certificate breaks a rule of X.509 ({}); {reissue}", other.0),
        },
        other => format!("its certificate cannot be used ({other}); {reissue}"),
    }
}

/// rustls gives each like `DnsName("a.example")`.
fn names(presented: &[String]) -> String {
    let bare = presented.iter().take(MAX_NAMES).map(|name| {
        let inner = name.split_once('(').map_or(name.as_str(), |(_, inner)| inner);
        printable(inner.trim_matches(['"', ')'])).chars().take(100).collect::<String>()
    });
    let more = if presented.len() > MAX_NAMES { " and others" } else { "" };
    Vec::from_iter(bare).join(", ") + more
}

fn time(time: UnixTime) -> Time {
    Time(time.as_secs().saturating_mul(1000))
}

/// `source` passes over what an `io::Error` or an `Arc` holds, so those are opened.
fn find<'a>(error: &'a (dyn StdError + 'static)) -> Option<&'a Error> {
    if let Some(shared) = error.downcast_ref::<Arc<dyn StdError + Send + Sync>>() {
        return find(&**shared);
    }
    match error.downcast_ref::<io::Error>() {
        Some(error) => find(error.get_ref()?),
        None => error.downcast_ref().or_else(|| find(error.source()?)),
    }
}
