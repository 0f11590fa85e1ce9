//! OpenTelemetry traces of requests. When they are off, each use is one test of an `Option`.

mod collector;
mod export;
mod losses;
mod settings;
mod span;

use std::io;
use std::sync::Arc;

pub use collector::Collector;
pub use export::Export;
use http::HeaderMap;
use opentelemetry::propagation::{Extractor, TextMapPropagator};
use opentelemetry::trace::{SpanKind, TracerProvider};
use opentelemetry::{Context, KeyValue};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::propagation::TraceContextPropagator;
use opentelemetry_sdk::resource::TelemetryResourceDetector;
use opentelemetry_sdk::trace::{Sampler, SdkTracer, SdkTracerProvider};
use settings::Sampling;
pub use settings::Traces;
pub use span::{Span, Trace};

use super::Metrics;
use crate::net::Egress;

const NAME: &str = env!("CARGO_PKG_NAME");
/// What the standard asks a program to pass on. It keeps a queued span small.
const MAX_HEADER: usize = 512;

/// Begins the spans of requests. The default begins none.
#[derive(Clone, Default)]
pub struct Tracer {
    sdk: Option<Arc<SdkTracer>>,
    propagates: bool,
}

struct Headers<'a>(&'a HeaderMap);

impl Tracer {
    pub fn start(
        settings: Option<&Traces>,
        egress: &Egress,
        metrics: Arc<Metrics>,
    ) -> io::Result<(Self, Export)> {
        let Some(settings) = settings else { return Ok(Default::default()) };
        let resource = resource(settings);
        let collector = Collector::new(settings, egress)?;
        let (queue, export) = export::start(settings, collector, &resource, metrics);
        let provider = SdkTracerProvider::builder()
            .with_sampler(sampler(settings.sampling))
            .with_resource(resource)
            .with_span_processor(queue)
            .build();
        let sdk = Some(Arc::new(provider.tracer(NAME)));
        Ok((Self { sdk, propagates: settings.propagates }, export))
    }

    /// A request's span, which continues the caller's `traceparent` if that is valid.
    pub fn request(&self, headers: &HeaderMap) -> Span {
        let Some(tracer) = &self.sdk else { return Span::default() };
        let mut caller = Context::new();
        if self.propagates {
            caller = TraceContextPropagator::new().extract_with_context(&caller, &Headers(headers));
        }
        Span::begin(tracer, "request", SpanKind::Server, &caller)
    }
}

fn sampler(sampling: Sampling) -> Sampler {
    let own = Sampler::TraceIdRatioBased(sampling.ratio);
    if sampling.follows_parent { Sampler::ParentBased(Box::new(own)) } else { own }
}

fn resource(settings: &Traces) -> Resource {
    let configured =
        settings.resource.iter().cloned().map(|(key, value)| KeyValue::new(key, value));
    Resource::builder_empty()
        .with_service_name(NAME)
        .with_attribute(KeyValue::new("service.version", env!("CARGO_PKG_VERSION")))
        .with_detector(Box::new(TelemetryResourceDetector))
        .with_attributes(configured)
        .build()
}

impl Extractor for Headers<'_> {
    fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).filter(|value| value.len() <= MAX_HEADER)?.to_str().ok()
    }

    fn keys(&self) -> Vec<&str> {
        self.0.keys().map(|name| name.as_str()).collect()
    }
}
