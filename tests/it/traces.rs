//! OpenTelemetry traces: what the spans say, and what a failing collector does.

use std::process::Command;

use opentelemetry_proto::tonic::collector::trace::v1::{
    ExportTracePartialSuccess, ExportTraceServiceRequest, ExportTraceServiceResponse,
};
use opentelemetry_proto::tonic::common::v1::KeyValue;
use opentelemetry_proto::tonic::common::v1::any_value::Value as Any;
use opentelemetry_proto::tonic::trace::v1::Span;
use prost::Message;
use tokio::io::AsyncWriteExt;

use crate::support::*;

const TRACE: &str = "4bf92f3577b34da6a3ce929d0e0e4736";
const CALLER: &str = "00f067aa0ba902b7";
const ENDPOINT: &str = "OTEL_EXPORTER_OTLP_ENDPOINT";

/// A sandbox's host stands in for a collector, since it keeps what it is sent.
struct Collector(Sandbox);

impl Collector {
    async fn after(faults: &[(u32, Fault)]) -> Self {
        let sandbox = Sandbox::start(Options::default()).await.unwrap();
        for (times, fault) in faults.iter().chain([&(ALWAYS, accepting(0))]) {
            sandbox.inject(Host::Api, "", *times, fault.clone());
        }
        Self(sandbox)
    }

    fn url(&self) -> String {
        self.0.url(Host::Api)
    }

    fn messages(&self) -> Vec<ExportTraceServiceRequest> {
        let decode = |body| ExportTraceServiceRequest::decode(body).unwrap();
        self.0.seen(Host::Api, "").into_iter().map(|seen| decode(seen.body)).collect()
    }

    fn spans(&self) -> Vec<Span> {
        let resources = self.messages().into_iter().flat_map(|message| message.resource_spans);
        resources.flat_map(|resource| resource.scope_spans).flat_map(|scope| scope.spans).collect()
    }
}

/// A collector's answer that it has taken all but so many spans.
fn accepting(rejected_spans: i64) -> Fault {
    let partial = ExportTracePartialSuccess { rejected_spans, ..Default::default() };
    let body = ExportTraceServiceResponse { partial_success: Some(partial) }.encode_to_vec();
    Fault::Reply(200, vec![("content-type", "application/x-protobuf".into())], body)
}

async fn with_variables(variables: &[(&str, &str)]) -> Rig {
    let mut rig = Rig::new().await;
    rig.env.extend(variables.iter().map(|(name, value)| (name.to_string(), value.to_string())));
    rig
}

fn parent(flags: &str) -> String {
    format!("00-{TRACE}-{CALLER}-{flags}")
}

fn attribute(attributes: &[KeyValue], key: &str) -> Value {
    let found = attributes.iter().find(|attribute| attribute.key == key);
    match found.and_then(|attribute| attribute.value.clone()?.value) {
        Some(Any::StringValue(text)) => text.into(),
        Some(Any::IntValue(number)) => number.into(),
        _ => Value::Null,
    }
}

/// The names under a span, like `cache(queue upstream)`, in the order in which they began.
fn tree(spans: &[Span], parent: &[u8]) -> String {
    let mut children: Vec<_> = spans.iter().filter(|span| span.parent_span_id == parent).collect();
    children.sort_by_key(|span| span.start_time_unix_nano);
    let show = |span: &&Span| match tree(spans, &span.span_id) {
        below if below.is_empty() => span.name.clone(),
        below => format!("{}({below})", span.name),
    };
    children.iter().map(show).collect::<Vec<_>>().join(", ")
}

#[tokio::test]
async fn a_request_continues_its_callers_trace_through_the_queue_the_cache_and_upstream() {
    let collector = Collector::after(&[]).await;
    let rig = with_variables(&[
        (ENDPOINT, &format!("{}/otlp/", collector.url())),
        ("OTEL_EXPORTER_OTLP_HEADERS", "authorization=Bearer%20collector-key, x-team=data"),
        ("OTEL_RESOURCE_ATTRIBUTES", "deployment.environment.name=a%20test"),
    ])
    .await;
    let rig = rig.client("a").set("clients.a.rate", "100").set("downloads.cache_dir", "cache");
    let mut proxy = rig.spawn().await;
    let get = async |path: &str| proxy.get(path).by("a").header("traceparent", &parent("01")).await;
    get("/v2/codes?token=private").await.expect(200);
    get("/v2/codes?token=private").await.expect(200);
    rig.sandbox.invalidate_access_tokens();
    get(EARTH).await.expect(200);
    get(SNAPSHOT).await.expect(200);
    // Nothing is due for 5 s, so these come with the shutdown.
    proxy.terminate().await;

    let spans = collector.spans();
    let shown = tree(&spans, &hex::decode(CALLER).unwrap());
    let (lookups, download) = shown.split_once(", GET snapshots").unwrap();
    assert_eq!(
        lookups,
        "GET metadata(client queue, cache(queue, upstream)), GET metadata(client queue, cache), \
         GET on_demand(client queue, queue, upstream, token renewal, upstream)"
    );
    assert_has(download, "(client queue, cache(queue, upstream, queue, upstream, storage");
    assert!(spans.iter().all(|span| hex::encode(&span.trace_id) == TRACE));
    let said = |name: &str, key| {
        let named = spans.iter().filter(|span| span.name == name);
        json!(named.map(|span| attribute(&span.attributes, key)).collect::<Vec<_>>())
    };
    assert_eq!(said("cache", "wme_proxy.cache")[1], "hit");
    assert_eq!(said("upstream", "http.response.status_code"), json!([200, 401, 200, 200, 307]));
    assert_eq!(said("GET metadata", "url.path"), json!(["/v2/codes", "/v2/codes"]));
    assert_eq!(said("GET on_demand", "url.scheme"), json!(["http"]));
    assert_eq!(said("GET on_demand", "wme_proxy.client"), json!(["a"]));
    assert!(proxy.lines("request").iter().all(|line| line["trace_id"] == TRACE));

    let resource = collector.messages().remove(0).resource_spans.remove(0).resource.unwrap();
    assert_eq!(attribute(&resource.attributes, "service.name"), "wme-proxy");
    assert_eq!(attribute(&resource.attributes, "deployment.environment.name"), "a test");
    let seen = collector.0.seen(Host::Api, "").remove(0);
    assert_eq!(seen.target, "/otlp/v1/traces");
    assert_eq!(seen.header("authorization"), Some("Bearer collector-key"));
    let everything = format!("{:?}{}", collector.messages(), proxy.log());
    for secret in ["private", "sandbox-", "X-Amz", "/bucket", "key-of-the", "collector-key"] {
        assert!(!everything.contains(secret), "{secret}");
    }
}

#[tokio::test]
async fn failures_mark_their_spans_and_a_callers_text_names_none() {
    let collector = Collector::after(&[]).await;
    let rig = with_variables(&[(ENDPOINT, &collector.url())]).await;
    let mut proxy = rig.spawn().await;
    rig.sandbox.inject(Host::Api, "", 1, Fault::CutAfter(5));
    assert!(!proxy.get(EARTH).await.complete);
    rig.sandbox.inject(Host::Api, "", 1, Fault::Status(500));
    proxy.get(EARTH).await.expect(500);
    let state = format!("a={}", "b".repeat(5000));
    for header in ["00-0-0-01", "nonsense", "----", &parent("zz"), &parent("01-more")] {
        let call = proxy.call("INVENTED", "/v2/codes").header("traceparent", header);
        call.header("tracestate", &state).await.expect(405);
    }
    proxy.terminate().await;
    let roots = collector.spans().into_iter().filter(|span| span.parent_span_id.is_empty());
    let summary = |span: Span| json!([span.name, attribute(&span.attributes, "error.type")]);
    let mut expected = vec![json!(["GET on_demand", "aborted"]), json!(["GET on_demand", "500"])];
    expected.extend(vec![json!(["HTTP metadata", null]); 5]);
    let mut found: Vec<_> = roots.map(summary).collect();
    found.sort_by_key(Value::to_string);
    expected.sort_by_key(Value::to_string);
    assert_eq!(found, expected);
}

#[tokio::test]
async fn the_sampler_and_the_caller_decide_what_is_recorded() {
    for (sampler, ratio, expected) in [
        ("", "", ["/v2/articles/none", "/v2/articles/yes"].as_slice()),
        ("parentbased_traceidratio", "0", &["/v2/articles/yes"]),
        ("ALWAYS_ON", "", &["/v2/articles/no", "/v2/articles/none", "/v2/articles/yes"]),
        ("always_off", "", &[]),
    ] {
        let collector = Collector::after(&[]).await;
        let rig = with_variables(&[
            ("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT", &collector.url()),
            ("OTEL_TRACES_SAMPLER", sampler),
            ("OTEL_TRACES_SAMPLER_ARG", ratio),
        ])
        .await;
        let mut proxy = rig.spawn().await;
        proxy.get("/v2/articles/no").header("traceparent", &parent("00")).await.expect(200);
        proxy.get("/v2/articles/none").await.expect(200);
        proxy.get("/v2/articles/yes").header("traceparent", &parent("01")).await.expect(200);
        proxy.terminate().await;
        let spans = collector.spans();
        let paths = spans.iter().map(|span| attribute(&span.attributes, "url.path"));
        let mut paths: Vec<_> = paths.filter(Value::is_string).collect();
        paths.sort_by_key(Value::to_string);
        assert_eq!(paths, expected, "{sampler}");
        assert_eq!(spans.len(), 3 * expected.len());
        assert!(proxy.lines("request").iter().all(|line| line["trace_id"].is_string()));
        assert!(collector.0.seen(Host::Api, "").iter().all(|seen| seen.target == "/"));
    }
}

#[tokio::test]
async fn without_usable_variables_nothing_is_traced_and_the_proxy_still_serves() {
    let collector = Collector::after(&[]).await;
    let url = collector.url();
    for (variable, value, warning) in [
        (ENDPOINT, "", None),
        ("OTEL_SDK_DISABLED", "TRUE", None),
        ("OTEL_TRACES_EXPORTER", "none", None),
        ("OTEL_TRACES_EXPORTER", "zipkin", Some("must be otlp or none")),
        (ENDPOINT, "http://me:private@collector", Some("must be a URL")),
        (ENDPOINT, "collector:4318", Some("must be a URL")),
        ("OTEL_EXPORTER_OTLP_PROTOCOL", "http/json", Some("must be http/protobuf or grpc")),
        ("OTEL_EXPORTER_OTLP_HEADERS", "private", Some("must be up to 64 pairs")),
        ("OTEL_EXPORTER_OTLP_TRACES_TIMEOUT", "10s", Some("must be a whole number")),
        ("OTEL_EXPORTER_OTLP_CERTIFICATE", "absent.pem", Some("must name a readable file")),
        ("OTEL_EXPORTER_OTLP_CERTIFICATE", "damaged.pem", Some("holds a damaged certificate")),
        ("OTEL_TRACES_SAMPLER", "xray", Some("must be always_on")),
    ] {
        let rig = with_variables(&[(ENDPOINT, &url), (variable, value)]).await;
        rig.write("damaged.pem", "-----BEGIN CERTIFICATE-----\nAAAA\n-----END CERTIFICATE-----\n");
        let mut proxy = rig.spawn().await;
        proxy.get(EARTH).header("traceparent", &parent("01")).await.expect(200);
        let warnings = proxy.status().await["warnings"].clone();
        match warning {
            Some(rule) => assert_has(warnings.to_string(), &format!("because {variable} {rule}")),
            None => assert_eq!(warnings, json!([])),
        }
        proxy.terminate().await;
        assert!(!proxy.log().contains("trace_id") && !proxy.log().contains("private"));
    }
    assert_eq!(collector.0.count("connections.api"), 0);
}

#[tokio::test]
async fn a_batch_is_sent_again_only_if_that_can_help() {
    let collector = Collector::after(&[(1, Fault::Status(401)), (1, Fault::Status(503))]).await;
    let one_batch_a_request = ("OTEL_BSP_MAX_EXPORT_BATCH_SIZE", "3");
    let rig = with_variables(&[(ENDPOINT, &collector.url()), one_batch_a_request]).await;
    let proxy = rig.spawn().await;
    proxy.get(EARTH).await.expect(200);
    proxy.until_logged("401 Unauthorized; check the endpoint and OTEL_EXPORTER_OTLP_HEADERS").await;
    proxy.get(EARTH).await.expect(200);
    proxy.until_logged("the trace collector works again").await;
    until("the count", async || proxy.metric("wme_proxy_spans_exported_total").await == 3.0).await;
    assert_eq!(proxy.metric("wme_proxy_spans_dropped_total").await, 3.0);
    assert_eq!(collector.messages().len(), 3);
}

#[tokio::test]
async fn a_collector_that_asks_for_a_pause_gets_it_until_the_shutdown() {
    let busy = Fault::Reply(429, vec![("retry-after", "60".into())], Vec::new());
    let collector = Collector::after(&[(1, busy)]).await;
    let one_batch = ("OTEL_BSP_MAX_EXPORT_BATCH_SIZE", "3");
    let rig = with_variables(&[(ENDPOINT, &collector.url()), one_batch]).await;
    let mut proxy = rig.spawn().await;
    proxy.get(EARTH).await.expect(200);
    until("the batch", async || collector.messages().len() == 1).await;
    // Twice the pause that it would make unasked.
    pause(2000).await;
    assert_eq!(collector.messages().len(), 1);
    proxy.terminate().await;
    assert_eq!(collector.messages().len(), 2);
}

#[tokio::test]
async fn a_traceparent_is_read_only_if_the_propagators_include_it() {
    for (propagators, is_read) in [("baggage, TraceContext", true), ("b3", false), ("none", false)]
    {
        let collector = Collector::after(&[]).await;
        let variables = [(ENDPOINT, &*collector.url()), ("OTEL_PROPAGATORS", propagators)];
        let rig = with_variables(&variables).await;
        let mut proxy = rig.spawn().await;
        proxy.get(EARTH).header("traceparent", &parent("01")).await.expect(200);
        proxy.terminate().await;
        let continues = |span: &Span| hex::encode(&span.trace_id) == TRACE;
        assert_eq!(Vec::from_iter(collector.spans().iter().map(continues)), [is_read; 3]);
    }
}

/// The variables may be set for every program on a machine, and the proxy serves without a collector.
#[tokio::test]
async fn a_failing_collector_is_only_a_warning_of_the_online_check() {
    let collector = Collector::after(&[(ALWAYS, Fault::Status(401))]).await;
    let rig = with_variables(&[(ENDPOINT, &collector.url())]).await;
    rig.sandbox.set_plan(Plan::Free);
    let output = rig.run(&["check", "--online"], "").await;
    output.says("# warning traces: ").says("401 Unauthorized; check the endpoint");
}

#[tokio::test]
async fn a_collector_that_hangs_costs_spans_and_no_request_or_shutdown() {
    let collector = Collector::after(&[(ALWAYS, Fault::Hang)]).await;
    let rig = with_variables(&[
        (ENDPOINT, &collector.url()),
        ("OTEL_EXPORTER_OTLP_TIMEOUT", "600000"),
        ("OTEL_BSP_MAX_QUEUE_SIZE", "10"),
        ("OTEL_BSP_MAX_EXPORT_BATCH_SIZE", "5"),
    ])
    .await;
    let mut proxy = rig.spawn().await;
    for _ in 0..20 {
        proxy.get(EARTH).await.expect(200);
    }
    let dropped = async || proxy.metric("wme_proxy_spans_dropped_total").await;
    until("all but a batch and a queue", async || dropped().await == 45.0).await;
    proxy.terminate().await;
}

#[tokio::test]
async fn spans_that_are_rejected_or_meet_a_web_page_count_as_lost() {
    let page = Fault::Reply(200, vec![], b"<p>Sign in".to_vec());
    for (fault, lost, words) in [(accepting(2), 2.0, "rejected them"), (page, 3.0, "a web page")] {
        let collector = Collector::after(&[(1, fault)]).await;
        let one_batch = ("OTEL_BSP_MAX_EXPORT_BATCH_SIZE", "3");
        let rig = with_variables(&[(ENDPOINT, &collector.url()), one_batch]).await;
        let proxy = rig.spawn().await;
        proxy.get(EARTH).await.expect(200);
        proxy.until_logged(words).await;
        assert_eq!(proxy.metric("wme_proxy_spans_dropped_total").await, lost);
        assert_eq!(proxy.metric("wme_proxy_spans_exported_total").await, 3.0 - lost);
    }
}

#[tokio::test]
async fn every_lost_span_is_logged_with_its_own_cause_by_the_shutdown() {
    let collector = Collector::after(&[(2, accepting(1)), (2, Fault::Status(500))]).await;
    let one_batch = ("OTEL_BSP_MAX_EXPORT_BATCH_SIZE", "3");
    let rig = with_variables(&[(ENDPOINT, &collector.url()), one_batch]).await;
    let mut proxy = rig.spawn().await;
    for _ in 0..5 {
        proxy.get(EARTH).await.expect(200);
    }
    proxy.until_logged("the trace collector works again").await;
    proxy.terminate().await;
    let lost_because = |words| -> u64 {
        let lines = proxy.lines("spans were dropped").into_iter();
        let lines = lines.filter(|line| line["cause"].as_str().unwrap().contains(words));
        lines.map(|line| line["spans"].as_u64().unwrap()).sum()
    };
    assert_eq!(["rejected", "could not be sent", "queue was full"].map(lost_because), [2, 6, 0]);
}

#[tokio::test]
async fn a_batch_that_is_accepted_late_is_not_sent_again_though_the_reply_stalls() {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let rig = with_variables(&[
        (ENDPOINT, &format!("http://{}", listener.local_addr().unwrap())),
        ("OTEL_EXPORTER_OTLP_TIMEOUT", "12000"),
        ("OTEL_BSP_MAX_EXPORT_BATCH_SIZE", "3"),
    ])
    .await;
    let proxy = rig.spawn().await;
    proxy.get(EARTH).await.expect(200);
    let (mut connection, _) = listener.accept().await.unwrap();
    // In the last quarter of the timeout.
    pause(9200).await;
    connection.write_all(b"HTTP/1.1 200 OK\r\ncontent-length: 9\r\n\r\n").await.unwrap();
    until("the count", async || proxy.metric("wme_proxy_spans_exported_total").await == 3.0).await;
}

#[tokio::test]
async fn a_fetch_from_storage_is_in_the_trace_of_the_reader_that_needs_it() {
    let collector = Collector::after(&[]).await;
    let mut rig = downloads::caching(600 * MIB).await.set("server.drain", "100ms");
    rig.env.insert(ENDPOINT.into(), collector.url());
    let mut proxy = rig.spawn().await;
    proxy.get(SNAPSHOT).range(&(0..10)).await.expect(206);
    let later = proxy.get(SNAPSHOT).header("traceparent", &parent("01"));
    let mut unread = later.range(&(400 * MIB..600 * MIB)).open().await;
    unread.read_at_least(1).await;
    proxy.terminate().await;
    let spans = collector.spans();
    assert_has(tree(&spans, &hex::decode(CALLER).unwrap()), "storage");
    let cut = spans.iter().find(|span| hex::encode(&span.parent_span_id) == CALLER).unwrap();
    assert_eq!(attribute(&cut.attributes, "error.type"), "shutdown");
}

#[tokio::test]
async fn a_reload_does_not_change_what_the_status_says_of_tracing() {
    let certificate = ("OTEL_EXPORTER_OTLP_CERTIFICATE", "later.pem");
    let mut rig = with_variables(&[(ENDPOINT, "https://127.0.0.1:1"), certificate]).await;
    let proxy = rig.spawn().await;
    rig.write("later.pem", Pki::new().cert);
    rig.change("log.access", Some("false"));
    proxy.until_logged("reloaded the settings").await;
    assert_has(proxy.status().await["warnings"].to_string(), "Tracing is off");
}

#[tokio::test]
#[ignore = "needs the collector rotel-agent"]
async fn a_real_collector_takes_the_spans_over_http_and_grpc() {
    let [http, grpc] = [free_port(), free_port()].map(|port| format!("127.0.0.1:{port}"));
    let rig = Rig::new().await;
    let mut command = Command::new("rotel-agent");
    command.args(["start", "--otlp-http-endpoint", &http, "--otlp-grpc-endpoint", &grpc]);
    command
        .args("--exporter blackhole --debug-log traces --debug-log-verbosity detailed".split(' '));
    let rotel = rig.background(command);
    for address in [&http, &grpc] {
        until("rotel", async || tokio::net::TcpStream::connect(address).await.is_ok()).await;
    }
    let settings = async |protocol, address| {
        let rig = with_variables(&[
            (ENDPOINT, &format!("http://{address}")),
            ("OTEL_EXPORTER_OTLP_PROTOCOL", protocol),
            ("OTEL_SERVICE_NAME", &format!("proxy over {protocol}")),
            ("OTEL_BSP_SCHEDULE_DELAY", "10"),
        ])
        .await;
        rig.sandbox.set_plan(Plan::Free);
        rig
    };
    for (protocol, address) in [("http/protobuf", &http), ("grpc", &grpc)] {
        let traced = settings(protocol, address).await;
        traced.run(&["check", "--online"], "").await.says("traces: the collector answers");
        let proxy = traced.spawn().await;
        for count in [3.0, 6.0] {
            proxy.get(EARTH).await.expect(200);
            let exported = async || proxy.metric("wme_proxy_spans_exported_total").await;
            until("the export", async || exported().await == count).await;
        }
        let trace_id = proxy.lines("request")[0]["trace_id"].as_str().unwrap().to_owned();
        let expected = [&trace_id, "GET on_demand", &format!("proxy over {protocol}")];
        until("rotel's log", async || expected.iter().all(|text| rotel.log().contains(text))).await;
    }
    let mixed_up = settings("http/protobuf", &grpc).await.run(&["check", "--online"], "").await;
    mixed_up.says("# warning traces: ").says("4317 for grpc");
}
