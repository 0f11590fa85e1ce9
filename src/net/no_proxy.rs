//! `NO_PROXY`: the hosts that are reached directly.

use std::net::IpAddr;

use ipnet::IpNet;

use crate::base::Origin;

/// A list of exemptions from the forward proxy.
#[derive(Clone, Default)]
pub struct NoProxy {
    rules: Vec<Rule>,
    /// The entries that mean nothing.
    pub ignored: Vec<String>,
}

#[derive(Clone)]
struct Rule {
    hosts: Hosts,
    port: Option<u16>,
}

#[derive(Clone)]
enum Hosts {
    All,
    Network(IpNet),
    /// The name itself and those under it.
    Domain(String),
    Subdomains(String),
}

impl NoProxy {
    pub fn parse(list: &str) -> Self {
        let mut parsed = Self::default();
        let is_separator = |c: char| c == ',' || c == ';' || c.is_whitespace();
        for entry in list.split(is_separator).filter(|entry| !entry.is_empty()) {
            match Rule::parse(&entry.to_lowercase()) {
                Some(rule) => parsed.rules.push(rule),
                // The entry may be a proxy's URL in the wrong variable.
                None if entry.contains('@') => parsed.ignored.push("(hidden)".to_owned()),
                None => parsed.ignored.push(entry.to_owned()),
            }
        }
        parsed
    }

    /// Names are not resolved, so an address matches only a URL that has one.
    pub fn covers(&self, origin: &Origin) -> bool {
        let host = origin.host().trim_end_matches('.').to_lowercase();
        let has_port = |rule: &&Rule| rule.port.is_none_or(|port| port == origin.port());
        self.rules.iter().filter(has_port).any(|rule| rule.hosts.include(&host))
    }
}

impl Rule {
    fn parse(entry: &str) -> Option<Self> {
        // First, as an IPv6 address can end like a port.
        if let Some(hosts) = Hosts::parse(entry) {
            return Some(Self { hosts, port: None });
        }
        let (hosts, port) = entry.rsplit_once(':')?;
        Some(Self { hosts: Hosts::parse(hosts)?, port: Some(port.parse().ok()?) })
    }
}

impl Hosts {
    fn parse(text: &str) -> Option<Self> {
        let bare = text.strip_prefix('[').and_then(|text| text.strip_suffix(']')).unwrap_or(text);
        if let Ok(network) = bare.parse::<IpAddr>().map(IpNet::from).or_else(|_| bare.parse()) {
            return Some(Self::Network(network));
        }
        match text.strip_prefix("*.") {
            _ if text == "*" => Some(Self::All),
            Some(parent) => name(parent).map(Self::Subdomains),
            None => name(text).map(Self::Domain),
        }
    }

    fn include(&self, host: &str) -> bool {
        let is_under =
            |domain: &str| host.strip_suffix(domain).is_some_and(|start| start.ends_with('.'));
        match (self, host.parse::<IpAddr>()) {
            (Self::All, _) => true,
            (Self::Network(network), Ok(address)) => network.contains(&address),
            (Self::Domain(domain), Err(_)) => host == domain || is_under(domain),
            (Self::Subdomains(domain), Err(_)) => is_under(domain),
            _ => false,
        }
    }
}

fn name(text: &str) -> Option<String> {
    let name = text.trim_matches('.');
    let is_plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
    (is_plain && !name.is_empty()).then(|| name.to_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_form_covers_its_hosts_and_no_others() {
        for (list, covered, other) in [
            ("*.wikimedia.com", "api.enterprise.wikimedia.com", "wikimedia.com"),
            ("*.wikimedia.com:443", "a.wikimedia.com.", "a.wikimedia.com:8443"),
            (".Wikimedia.com", "wikimedia.com", "notwikimedia.com"),
            ("x, wikimedia.com.", "api.wikimedia.com", "wikimedia.com.example"),
            ("x;a:8443 b", "a:8443", "a"),
            ("10.0.0.0/8", "10.1.2.3", "11.1.2.3"),
            ("10.0.0.1:443,0.2", "10.0.0.1", "10.0.0.2"),
            ("::1", "[::1]:8443", "[::2]"),
            ("[::1]:443", "[::1]", "[::1]:8443"),
            ("fd00::/8", "[fd12::1]", "[fe80::1]"),
            ("*:443", "10.0.0.1", "a:1"),
        ] {
            let rules = NoProxy::parse(list);
            let covers = |host| rules.covers(&Origin::parse(&format!("https://{host}")).unwrap());
            assert!(covers(covered) && !covers(other), "{list}");
            assert!(rules.ignored.is_empty(), "{list}");
        }
    }

    #[test]
    fn what_means_nothing_is_reported() {
        let rules = NoProxy::parse("10.*,,a:port,.,http://me:word@a");
        assert_eq!(rules.ignored, ["10.*", "a:port", ".", "(hidden)"]);
        assert!(rules.rules.is_empty());
    }
}
