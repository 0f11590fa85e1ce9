//! OpenTelemetry's standard variables, which turn tracing on.
//!
//! They may be set for every program on a machine, so a mistake in one turns tracing off with a warning
//! instead of stopping the proxy.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use http::uri::PathAndQuery;
use http::{HeaderMap, HeaderName, HeaderValue, Uri};
use percent_encoding::percent_decode_str;

use crate::base::Origin;
use crate::config::read_text;
use crate::net::pem::{self, Certificates};

type Parsed<T> = Result<T, &'static str>;

const GRPC_PATH: &str = "/opentelemetry.proto.collector.trace.v1.TraceService/Export";
const PAIRS: &str = "must be up to 64 pairs like name=value, with commas between them";
const MAX_QUEUE: u64 = 1 << 20;

/// Where spans go, and which. It has no `Debug`, as the headers and the path may hold a key.
#[derive(Clone)]
pub struct Traces {
    pub protocol: Protocol,
    pub origin: Origin,
    pub path: PathAndQuery,
    pub headers: HeaderMap,
    pub roots: Certificates,
    pub timeout: Duration,
    pub sampling: Sampling,
    /// Whether a caller's `traceparent` is read.
    pub propagates: bool,
    /// What the spans say of this process. Later ones win.
    pub resource: Vec<(String, String)>,
    /// The longest that a span waits for others to share its request.
    pub delay: Duration,
    pub queue_size: usize,
    pub batch_size: usize,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Protocol {
    Http,
    Grpc,
}

/// Which requests are traced.
#[derive(Clone, Copy)]
pub struct Sampling {
    /// Whether a caller's `traceparent` decides, if it sends one.
    pub follows_parent: bool,
    pub ratio: f64,
}

/// Names the variable and the cure, and never its value.
#[derive(Clone, Debug, thiserror::Error)]
#[error("Tracing is off, because {variable} {rule}.")]
pub struct Unusable {
    variable: String,
    rule: &'static str,
}

struct Variables<'a>(&'a BTreeMap<String, String>);

impl Traces {
    /// `None` unless an endpoint or the exporter is named.
    pub fn read(env: &BTreeMap<String, String>) -> Result<Option<Self>, Unusable> {
        let variables = Variables(env);
        let is_disabled = variables.get("OTEL_SDK_DISABLED", |text| Ok(is_true(text)))?;
        if is_disabled == Some(true) {
            return Ok(None);
        }
        let is_wanted = variables.get("OTEL_TRACES_EXPORTER", wants_otlp)?;
        if !is_wanted.unwrap_or(variables.otlp_name("ENDPOINT").is_some()) {
            return Ok(None);
        }
        let unsupported =
            |_: &str| Err("is not supported; use a collector that needs no client certificate");
        variables.otlp::<()>("CLIENT_CERTIFICATE", unsupported)?;
        let protocol = variables.otlp("PROTOCOL", protocol)?.unwrap_or(Protocol::Http);
        let (origin, path) = variables.endpoint(protocol)?;
        let millis = |text: &str| number(text).map(Duration::from_millis);
        let size = |text: &str| number(text).map(|size| size.clamp(1, MAX_QUEUE) as usize);
        let timeout = variables.otlp("TIMEOUT", millis)?.filter(|time| !time.is_zero());
        Ok(Some(Self {
            protocol,
            origin,
            path,
            headers: variables.otlp("HEADERS", headers)?.unwrap_or_default(),
            roots: variables.otlp("CERTIFICATE", authorities)?.unwrap_or_default(),
            timeout: timeout.unwrap_or(Duration::from_secs(10)),
            sampling: variables.sampling()?,
            propagates: variables.get("OTEL_PROPAGATORS", has_trace_context)?.unwrap_or(true),
            resource: variables.resource()?,
            delay: variables
                .get("OTEL_BSP_SCHEDULE_DELAY", millis)?
                .unwrap_or(Duration::from_secs(5)),
            queue_size: variables.get("OTEL_BSP_MAX_QUEUE_SIZE", size)?.unwrap_or(2048),
            batch_size: variables.get("OTEL_BSP_MAX_EXPORT_BATCH_SIZE", size)?.unwrap_or(512),
        }))
    }
}

impl Variables<'_> {
    fn text(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(|text| text.trim()).filter(|text| !text.is_empty())
    }

    fn get<T>(&self, name: &str, parse: impl Fn(&str) -> Parsed<T>) -> Result<Option<T>, Unusable> {
        let parsed = self.text(name).map(parse).transpose();
        parsed.map_err(|rule| Unusable { variable: name.to_owned(), rule })
    }

    /// The exporter's variable for traces if that is set, or else the one for all signals.
    fn otlp_name(&self, option: &str) -> Option<String> {
        let names = ["TRACES_", ""].map(|signal| format!("OTEL_EXPORTER_OTLP_{signal}{option}"));
        names.into_iter().find(|name| self.text(name).is_some())
    }

    fn otlp<T>(
        &self,
        option: &str,
        parse: impl Fn(&str) -> Parsed<T>,
    ) -> Result<Option<T>, Unusable> {
        self.otlp_name(option).map_or(Ok(None), |name| self.get(&name, parse))
    }

    fn endpoint(&self, protocol: Protocol) -> Result<(Origin, PathAndQuery), Unusable> {
        let name = self.otlp_name("ENDPOINT");
        let is_insecure = self.otlp("INSECURE", |text| Ok(is_true(text)))? == Some(true);
        let url = match (name.as_ref().and_then(|name| self.text(name)), protocol) {
            (None, Protocol::Http) => "http://localhost:4318".to_owned(),
            (None, Protocol::Grpc) => "http://localhost:4317".to_owned(),
            (Some(text), Protocol::Grpc) if !text.contains("://") => {
                format!("{}://{text}", if is_insecure { "http" } else { "https" })
            }
            (Some(text), _) => text.to_owned(),
        };
        let variable = name.unwrap_or_default();
        let split = || {
            let uri = Uri::try_from(url).ok()?;
            let path = match protocol {
                Protocol::Grpc => PathAndQuery::from_static(GRPC_PATH),
                Protocol::Http if variable.contains("TRACES") => uri.path_and_query()?.clone(),
                Protocol::Http => {
                    let query = uri.query().map(|query| format!("?{query}")).unwrap_or_default();
                    format!("{}/v1/traces{query}", uri.path().trim_end_matches('/')).parse().ok()?
                }
            };
            Some((Origin::of(&uri)?, path))
        };
        let rule = "must be a URL like http://collector:4318, with no credentials";
        split().ok_or(Unusable { variable, rule })
    }

    fn resource(&self) -> Result<Vec<(String, String)>, Unusable> {
        let mut attributes = self.get("OTEL_RESOURCE_ATTRIBUTES", pairs)?.unwrap_or_default();
        let name = self.text("OTEL_SERVICE_NAME");
        attributes.extend(name.map(|name| ("service.name".to_owned(), name.to_owned())));
        Ok(attributes)
    }

    fn sampling(&self) -> Result<Sampling, Unusable> {
        let parse = |text: &str| {
            let text = text.to_lowercase();
            let root = text.strip_prefix("parentbased_");
            match root.unwrap_or(&text) {
                "always_on" => Ok((root.is_some(), Some(1.0))),
                "always_off" => Ok((root.is_some(), Some(0.0))),
                "traceidratio" => Ok((root.is_some(), None)),
                _ => Err(
                    "must be always_on, always_off or traceidratio, or one of those after parentbased_",
                ),
            }
        };
        let (follows_parent, fixed) =
            self.get("OTEL_TRACES_SAMPLER", parse)?.unwrap_or((true, Some(1.0)));
        let ratio = match fixed {
            Some(ratio) => ratio,
            None => self.get("OTEL_TRACES_SAMPLER_ARG", ratio)?.unwrap_or(1.0),
        };
        Ok(Sampling { follows_parent, ratio })
    }
}

fn is_true(text: &str) -> bool {
    text.eq_ignore_ascii_case("true")
}

fn wants_otlp(text: &str) -> Parsed<bool> {
    let text = text.to_lowercase();
    match text.split(',').any(|name| name.trim() == "otlp") {
        false if text != "none" => Err("must be otlp or none"),
        is_named => Ok(is_named),
    }
}

fn protocol(text: &str) -> Parsed<Protocol> {
    match text.to_lowercase().as_str() {
        "http/protobuf" => Ok(Protocol::Http),
        "grpc" => Ok(Protocol::Grpc),
        _ => Err("must be http/protobuf or grpc"),
    }
}

/// The standard has them fit in 32 bits.
fn number(text: &str) -> Parsed<u64> {
    text.parse::<u32>().map(u64::from).or(Err("must be a whole number, with no unit"))
}

fn ratio(text: &str) -> Parsed<f64> {
    let ratio = text.parse().ok().filter(|ratio| (0.0..=1.0).contains(ratio));
    ratio.ok_or("must be a number from 0 to 1")
}

fn has_trace_context(text: &str) -> Parsed<bool> {
    Ok(text.split(',').any(|name| name.trim().eq_ignore_ascii_case("tracecontext")))
}

fn pairs(text: &str) -> Parsed<Vec<(String, String)>> {
    let decode = |text: &str| percent_decode_str(text.trim()).decode_utf8_lossy().into_owned();
    let pair = |text: &str| text.split_once('=').map(|(name, value)| (decode(name), decode(value)));
    let pairs = text.split(',').filter(|text| !text.trim().is_empty()).map(pair);
    pairs.collect::<Option<Vec<_>>>().filter(|pairs| pairs.len() <= 64).ok_or(PAIRS)
}

fn headers(text: &str) -> Parsed<HeaderMap> {
    let header = |(name, value): (String, String)| {
        let mut value = HeaderValue::try_from(value).ok()?;
        value.set_sensitive(true);
        Some((HeaderName::try_from(name).ok()?, value))
    };
    pairs(text)?.into_iter().map(header).collect::<Option<_>>().ok_or(PAIRS)
}

fn authorities(path: &str) -> Parsed<Certificates> {
    let text =
        read_text(Path::new(path)).or(Err("must name a readable file of PEM certificates"))?;
    pem::authorities(&text)
}
