//! The types that a setting can have, and how each is parsed from text.
//!
//! An error says what is expected and never repeats the text, in case a secret was pasted into the wrong
//! setting.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use tracing_subscriber::filter::{LevelFilter, Targets};

use crate::base::{Origin, Secret};
use crate::net::pem::{self, Certificates};

/// A value, or the rule that its text breaks, such as "must be true or false".
pub type Parsed<T> = Result<T, String>;

pub trait Value: Sized {
    const KIND: Kind = Kind::Plain;

    fn parse(text: &str) -> Parsed<Self>;
}

/// Which text [`Value::parse`] gets. Except for a plain value, an empty setting counts as unset.
#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    /// The setting, trimmed.
    Plain,
    /// The setting without a line end, or the text of the file that its `…_file` twin names. It is never shown.
    Secret,
    /// The setting as a path. A relative one in the settings file starts from that file's folder.
    Path,
    /// The text of the file at that path. The file is watched for changes.
    File,
}

impl<T: Value> Value for Option<T> {
    const KIND: Kind = T::KIND;

    fn parse(text: &str) -> Parsed<Self> {
        T::parse(text).map(Some)
    }
}

impl Value for String {
    fn parse(text: &str) -> Parsed<Self> {
        Ok(text.to_owned())
    }
}

impl Value for Secret {
    const KIND: Kind = Kind::Secret;

    fn parse(text: &str) -> Parsed<Self> {
        Ok(text.into())
    }
}

impl Value for PathBuf {
    const KIND: Kind = Kind::Path;

    fn parse(text: &str) -> Parsed<Self> {
        Ok(text.into())
    }
}

impl Value for Origin {
    fn parse(text: &str) -> Parsed<Self> {
        Ok(Self::parse(text)?)
    }
}

impl Value for bool {
    fn parse(text: &str) -> Parsed<Self> {
        match text.to_lowercase().as_str() {
            "true" | "yes" | "on" | "1" => Ok(true),
            "false" | "no" | "off" | "0" => Ok(false),
            _ => Err("must be true or false".into()),
        }
    }
}

impl Value for Duration {
    /// A bare number means seconds.
    fn parse(text: &str) -> Parsed<Self> {
        // Lower case also keeps `5M` from meaning five months.
        let text = text.to_lowercase();
        let span = match text.parse::<f64>() {
            Ok(seconds) => Self::try_from_secs_f64(seconds).ok(),
            Err(_) => humantime::parse_duration(&text).ok(),
        };
        span.filter(|span| *span <= Self::from_secs(366 * 86_400))
            .ok_or("must be a duration of at most a year, like 90s, 5 min or 1h".into())
    }
}

/// A duration that is not zero.
#[derive(Clone, Copy, Default)]
pub struct Timeout(pub Duration);

impl Value for Timeout {
    fn parse(text: &str) -> Parsed<Self> {
        let span = Some(Duration::parse(text)?).filter(|span| !span.is_zero());
        span.map(Self).ok_or("must be longer than zero, like 60s".into())
    }
}

/// Bytes. A number of anything else is a [`Count`].
pub type Size = u64;

impl Value for Size {
    fn parse(text: &str) -> Parsed<Self> {
        let size = text.parse::<bytesize::ByteSize>().ok().map(|size| size.as_u64());
        size.filter(|bytes| *bytes < 1 << 60)
            .ok_or("must be a size like 512KiB, 256MB or 1 GiB".into())
    }
}

#[derive(Clone, Copy, Default)]
pub struct Count<const MIN: u32 = 0, const MAX: u32 = { u32::MAX }>(pub u32);

impl<const MIN: u32, const MAX: u32> Value for Count<MIN, MAX> {
    fn parse(text: &str) -> Parsed<Self> {
        let count = text.replace('_', "").parse().ok().filter(|count| (MIN..=MAX).contains(count));
        count
            .map(Self)
            .ok_or_else(|| format!("must be a whole number from {MIN} to {MAX}, without commas"))
    }
}

/// Requests a second.
pub type Rate = f64;

impl Value for Rate {
    fn parse(text: &str) -> Parsed<Self> {
        let rate = text.trim_end_matches("/s").trim().parse().ok();
        let rule = "must be requests a second from 0.001 to 1000000, like 10 or 0.5; \
            leave it out for no limit";
        rate.filter(|rate| (0.001..=1e6).contains(rate)).ok_or(rule.into())
    }
}

/// Where a port listens.
#[derive(Clone, Copy)]
pub struct Address(pub SocketAddr);

impl Default for Address {
    fn default() -> Self {
        Self(([127, 0, 0, 1], 0).into())
    }
}

impl Value for Address {
    fn parse(text: &str) -> Parsed<Self> {
        let text = match text.split_once(':') {
            Some(("localhost", port)) => format!("127.0.0.1:{port}"),
            Some(("", port)) => format!("0.0.0.0:{port}"),
            None => format!("127.0.0.1:{text}"),
            Some(_) => text.to_owned(),
        };
        let rule = "must be an IP address and port, like 127.0.0.1:8080, 0.0.0.0:8080 or [::]:8080";
        text.parse().map(Self).map_err(|_| rule.into())
    }
}

/// A list like `["a", "b"]`, or else one item, which may have commas in it.
impl Value for Vec<String> {
    fn parse(text: &str) -> Parsed<Self> {
        if !text.starts_with('[') {
            return Ok(vec![text.to_owned()]);
        }
        serde_json::from_str(text)
            .map_err(|_| r#"must be one value, or a list like ["a", "b"]"#.into())
    }
}

impl Value for Targets {
    fn parse(text: &str) -> Parsed<Self> {
        let expected = "must be error, warn, info, debug, trace or off, or a filter like wme_proxy::token=debug";
        let text = text.to_lowercase().replace("warning", "warn");
        let targets: Self = text.parse().map_err(|_| expected)?;
        if targets.default_level().is_some() {
            Ok(targets)
        } else if text.contains('=') || text.starts_with("wme_proxy") {
            Ok(targets.with_default(LevelFilter::INFO))
        } else {
            Err(expected.into())
        }
    }
}

/// The text of a file, if one is named.
#[derive(Clone, Default)]
pub struct FileText(pub Option<String>);

impl Value for FileText {
    const KIND: Kind = Kind::File;

    fn parse(text: &str) -> Parsed<Self> {
        Ok(Self(Some(text.to_owned())))
    }
}

/// A server's own certificate, and then those that signed it.
#[derive(Default)]
pub struct Chain(pub Certificates);

impl Value for Chain {
    const KIND: Kind = Kind::File;

    fn parse(text: &str) -> Parsed<Self> {
        Ok(Self(pem::chain(text)?))
    }
}

/// Certificates to trust.
#[derive(Default)]
pub struct Authorities(pub Certificates);

impl Value for Authorities {
    const KIND: Kind = Kind::File;

    fn parse(text: &str) -> Parsed<Self> {
        Ok(Self(pem::authorities(text)?))
    }
}
