//! Where a server is.

use std::fmt;
use std::net::IpAddr;

use http::Uri;
use http::uri::Authority;

/// A scheme, host and port.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Origin {
    pub https: bool,
    pub authority: Authority,
}

impl Default for Origin {
    fn default() -> Self {
        Self { https: false, authority: Authority::from_static("localhost") }
    }
}

impl Origin {
    /// `None` unless the URL is http or https, with a valid port and no credentials.
    pub fn of(uri: &Uri) -> Option<Self> {
        let https = match uri.scheme_str()? {
            "https" => true,
            "http" => false,
            _ => return None,
        };
        let authority = uri.authority()?.clone();
        let plain = authority.port_u16().is_some() || authority.as_str() == authority.host();
        let named = !authority.host().is_empty() && !authority.as_str().contains('@');
        (plain && named).then_some(Self { https, authority })
    }

    /// Reads a URL that a person wrote. SDKs' base URLs end in `/v1` or `/v2`, so those paths pass.
    pub fn parse(text: &str) -> Result<Self, &'static str> {
        let expected = "must be a URL like https://host or http://host:port, with no path, query or credentials";
        let uri: Uri = text.to_lowercase().parse().map_err(|_| expected)?;
        let bare =
            matches!(uri.path().trim_end_matches('/'), "" | "/v1" | "/v2") && uri.query().is_none();
        Self::of(&uri).filter(|_| bare).ok_or(expected)
    }

    /// The name, or the address without brackets.
    pub fn host(&self) -> &str {
        self.authority.host().trim_matches(['[', ']'])
    }

    /// With the port, even if it is the scheme's usual one.
    pub fn host_and_port(&self) -> String {
        format!("{}:{}", self.authority.host(), self.port())
    }

    pub fn is_loopback(&self) -> bool {
        let address = self.host().parse::<IpAddr>();
        address.is_ok_and(|address| address.to_canonical().is_loopback())
            || self.host().eq_ignore_ascii_case("localhost")
    }

    pub fn port(&self) -> u16 {
        self.authority.port_u16().unwrap_or(if self.https { 443 } else { 80 })
    }
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://{}", if self.https { "https" } else { "http" }, self.authority)
    }
}
