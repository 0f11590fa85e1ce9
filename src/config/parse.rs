//! Turns text into values. An error says what is expected and never repeats the text, in case a
//! secret was pasted into the wrong setting.

use std::net::SocketAddr;
use std::time::Duration;

use tracing_subscriber::filter::{LevelFilter, Targets};

pub type Parsed<T> = Result<T, &'static str>;

pub fn address(text: &str) -> Parsed<SocketAddr> {
    let text = match text.split_once(':') {
        Some(("localhost", port)) => format!("127.0.0.1:{port}"),
        Some(("", port)) => format!("0.0.0.0:{port}"),
        None => format!("127.0.0.1:{text}"),
        Some(_) => text.to_owned(),
    };
    text.parse().map_err(
        |_| "must be an IP address and port, like 127.0.0.1:8080, 0.0.0.0:8080 or [::]:8080",
    )
}

/// Names go into logs, metric labels and stored counters as they are.
pub fn section_name(name: &str) -> Parsed<String> {
    let plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
    let valid = plain && (1..=64).contains(&name.len()) && name != "anonymous" && name != "-";
    valid
        .then(|| name.to_owned())
        .ok_or("a name is 1 to 64 letters, digits, - or _, and not `anonymous`")
}

/// A list like `["a", "b"]`, or else one item, which may have commas in it.
pub fn one_or_many(text: &str) -> Parsed<Vec<String>> {
    if !text.starts_with('[') {
        return Ok(vec![text.to_owned()]);
    }
    serde_json::from_str(text).map_err(|_| r#"must be one value, or a list like ["a", "b"]"#)
}

pub fn flag(text: &str) -> Parsed<bool> {
    match text.to_lowercase().as_str() {
        "true" | "yes" | "on" | "1" => Ok(true),
        "false" | "no" | "off" | "0" => Ok(false),
        _ => Err("must be true or false"),
    }
}

/// A bare number means seconds.
pub fn duration(text: &str) -> Parsed<Duration> {
    // Lower case also keeps `5M` from meaning five months.
    let text = text.to_lowercase();
    let span = match text.parse::<f64>() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
        Err(_) => humantime::parse_duration(&text).ok(),
    };
    span.filter(|span| span.as_secs() <= 366 * 86_400)
        .ok_or("must be a duration of at most a year, like 90s, 5 min or 1h")
}

pub fn timeout(text: &str) -> Parsed<Duration> {
    Some(duration(text)?).filter(|span| !span.is_zero()).ok_or("must be longer than zero, like 60s")
}

pub fn size(text: &str) -> Parsed<u64> {
    let size = text.parse::<bytesize::ByteSize>().ok().map(|size| size.as_u64());
    size.filter(|bytes| *bytes < 1 << 60).ok_or("must be a size like 512KiB, 256MB or 1 GiB")
}

pub fn count(text: &str) -> Parsed<u64> {
    let count = text.replace('_', "").parse::<u32>();
    count.map(u64::from).map_err(|_| "must be a whole number like 50000, without commas")
}

/// Requests a second.
pub fn rate(text: &str) -> Parsed<f64> {
    let rate = text.trim_end_matches("/s").trim().parse().ok();
    rate.filter(|rate| (0.001..=1e6).contains(rate))
        .ok_or("must be requests a second from 0.001 to 1000000, like 10 or 0.5; leave it out for no limit")
}

pub fn log_filter(text: &str) -> Parsed<Targets> {
    let expected =
        "must be error, warn, info, debug, trace or off, or a filter like wme_proxy::token=debug";
    let text = text.to_lowercase().replace("warning", "warn");
    let targets: Targets = text.parse().map_err(|_| expected)?;
    if targets.default_level().is_some() {
        Ok(targets)
    } else if text.contains('=') || text.starts_with("wme_proxy") {
        Ok(targets.with_default(LevelFilter::INFO))
    } else {
        Err(expected)
    }
}
