//! Writes each event as one line of JSON or text.
//!
//! Only this crate's events are written, at any level: libraries log URLs and headers.

use std::cell::RefCell;
use std::fmt::{self, Write as _};
use std::io::Write as _;
use std::sync::LazyLock;
use std::time::SystemTime;

use arc_swap::ArcSwap;
use serde::Serialize;
use tracing::field::{Field, Visit};
use tracing::{Event, Metadata, Subscriber};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

use super::sink;
pub use super::sink::flush;
use crate::base::clock::Time;
use crate::base::printable;
use crate::config;

static FILTER: LazyLock<ArcSwap<Targets>> = LazyLock::new(ArcSwap::default);

thread_local! {
    static LINE: RefCell<Line> = RefCell::default();
}

pub fn init(settings: &config::Log) -> std::io::Result<()> {
    sink::start()?;
    set_filter(&settings.level);
    let subscriber = tracing_subscriber::registry()
        .with(Lines { json: settings.format == config::LogFormat::Json });
    tracing::subscriber::set_global_default(subscriber).map_err(std::io::Error::other)
}

pub fn set_filter(filter: &Targets) {
    FILTER.store(filter.clone().into());
    tracing::callsite::rebuild_interest_cache();
}

struct Lines {
    json: bool,
}

impl<S: Subscriber> Layer<S> for Lines {
    fn register_callsite(&self, meta: &'static Metadata<'static>) -> tracing::subscriber::Interest {
        if wanted(meta) {
            tracing::subscriber::Interest::always()
        } else {
            tracing::subscriber::Interest::never()
        }
    }

    fn enabled(&self, meta: &Metadata<'_>, _: Context<'_, S>) -> bool {
        wanted(meta)
    }

    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        LINE.with_borrow_mut(|line| {
            line.json = self.json;
            line.bytes.clear();
            let time = Time::from(SystemTime::now()).timestamp();
            let level = event.metadata().level().as_str();
            let _ = match self.json {
                true => write!(line.bytes, r#"{{"time":"{time:.3}","level":"{level}""#),
                false => write!(line.bytes, "{time:.3} {level:<5}"),
            };
            event.record(line);
            line.bytes.extend_from_slice(if self.json { b"}\n" } else { b"\n" });
            sink::push(&line.bytes);
        });
    }
}

fn wanted(meta: &Metadata<'_>) -> bool {
    meta.target().starts_with("wme_proxy")
        && FILTER.load().would_enable(meta.target(), meta.level())
}

#[derive(Default)]
struct Line {
    json: bool,
    bytes: Vec<u8>,
    scratch: String,
}

impl Line {
    fn field(&mut self, field: &Field, value: impl Serialize) {
        let (before, after): (&[u8], &[u8]) =
            if self.json { (b",\"", b"\":") } else { (b" ", b"=") };
        self.bytes.extend_from_slice(before);
        self.bytes.extend_from_slice(field.name().as_bytes());
        self.bytes.extend_from_slice(after);
        let _ = serde_json::to_writer(&mut self.bytes, &value);
    }
}

impl Visit for Line {
    fn record_str(&mut self, field: &Field, value: &str) {
        if self.json {
            return self.field(field, value);
        }
        // Both forms escape control characters, so no text can forge a line or drive a terminal.
        let _ = match field.name() {
            "message" => write!(self.bytes, " {}", printable(value)),
            name => write!(self.bytes, " {name}={value:?}"),
        };
    }

    fn record_u64(&mut self, field: &Field, value: u64) {
        self.field(field, value);
    }

    fn record_f64(&mut self, field: &Field, value: f64) {
        self.field(field, value);
    }

    fn record_bool(&mut self, field: &Field, value: bool) {
        self.field(field, value);
    }

    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        let mut text = std::mem::take(&mut self.scratch);
        text.clear();
        let _ = write!(text, "{value:?}");
        self.record_str(field, &text);
        self.scratch = text;
    }
}

/// The start of a path, as much as a log line takes.
pub fn loggable(path: &str) -> &str {
    &path[..path.floor_char_boundary(1024)]
}
