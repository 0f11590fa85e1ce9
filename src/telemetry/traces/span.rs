//! A span, and the handle by which a request's parts begin theirs.

use std::sync::Arc;
use std::time::{Duration, Instant};

use opentelemetry::trace::{Span as _, SpanKind, Status, TraceContextExt, TraceId, Tracer};
use opentelemetry::{Context, KeyValue, Value};
use opentelemetry_sdk::trace::SdkTracer;

/// A stream may reconnect for weeks, and its trace must not grow with that.
const MAX_AGE: Duration = Duration::from_hours(1);

/// A span ends when it is dropped. The default records nothing.
#[derive(Default)]
pub struct Span(Option<Box<Open>>);

struct Open {
    span: opentelemetry_sdk::trace::Span,
    tracer: Arc<SdkTracer>,
}

/// A place in a trace, under which spans can begin. It may outlive its own span.
#[derive(Clone, Default)]
pub struct Trace(Option<Arc<Parent>>);

struct Parent {
    since: Instant,
    context: Context,
    tracer: Arc<SdkTracer>,
}

impl Span {
    pub(super) fn begin(
        tracer: &Arc<SdkTracer>,
        name: &'static str,
        kind: SpanKind,
        parent: &Context,
    ) -> Self {
        let span = tracer.span_builder(name).with_kind(kind).start_with_context(&**tracer, parent);
        Self(Some(Box::new(Open { span, tracer: tracer.clone() })))
    }

    /// False also for a request that is not sampled.
    pub fn is_recording(&self) -> bool {
        self.0.as_ref().is_some_and(|open| open.span.is_recording())
    }

    /// A request that is not sampled has one too, so that logs can still be joined.
    pub fn trace_id(&self) -> Option<TraceId> {
        self.0.as_ref().map(|open| open.span.span_context().trace_id())
    }

    /// The place under this span.
    pub fn trace(&self) -> Trace {
        let parent = |open: &Open| {
            let context = Context::new().with_remote_span_context(open.span.span_context().clone());
            Arc::new(Parent { since: Instant::now(), context, tracer: open.tracer.clone() })
        };
        Trace(self.0.as_deref().filter(|open| open.span.is_recording()).map(parent))
    }

    pub fn rename(&mut self, name: String) {
        if let Some(open) = &mut self.0 {
            open.span.update_name(name);
        }
    }

    pub fn set(&mut self, key: &'static str, value: impl Into<Value>) {
        if let Some(open) = &mut self.0 {
            open.span.set_attribute(KeyValue::new(key, value));
        }
    }

    /// `kind` is a status code or a word of ours. An error's message is left to the log.
    pub fn fail(&mut self, kind: impl Into<Value>) {
        self.set("error.type", kind);
        if let Some(open) = &mut self.0 {
            open.span.set_status(Status::error(""));
        }
    }
}

impl Trace {
    pub fn is_recording(&self) -> bool {
        self.0.is_some()
    }

    /// A span for work within the proxy.
    pub fn step(&self, name: &'static str) -> Span {
        self.begin(name, SpanKind::Internal)
    }

    /// Begins a step, under which this trace's later spans then lie.
    pub fn descend(&mut self, name: &'static str) -> Span {
        let span = self.step(name);
        *self = span.trace();
        span
    }

    /// A span for a request to another host.
    pub fn call(&self, name: &'static str) -> Span {
        self.begin(name, SpanKind::Client)
    }

    fn begin(&self, name: &'static str, kind: SpanKind) -> Span {
        let begin = |parent: &Parent| Span::begin(&parent.tracer, name, kind, &parent.context);
        self.0
            .as_deref()
            .filter(|parent| parent.since.elapsed() < MAX_AGE)
            .map(begin)
            .unwrap_or_default()
    }
}
