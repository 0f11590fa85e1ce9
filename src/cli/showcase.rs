//! The demo's made-up services, and the requests that give its status page something to show.

use std::error::Error;

use http::{HeaderValue, Method, header};
use http_body_util::BodyExt;

use crate::base::clock::secs;
use crate::base::{Origin, sha256};
use crate::config::{Client, Credential};
use crate::net::{self, Connector, UpstreamRequest, tls};
use crate::wme::Api;

const SNAPSHOT: &str = "snapshots/enwiki_namespace_0/download";
const CHUNK: &str = "snapshots/enwiki_namespace_0/chunks/0/download";
/// A pattern for `strftime`.
const BATCH: &str = "batches/%F/%H/enwiki_namespace_0/download";
const STREAM: &str = "articles";

/// A service, the path under `/v2/` that it asks for, and the range.
const TRAFFIC: [(&str, &str, Option<&str>); 14] = [
    ("search", "projects", None),
    ("search", "projects", None),
    ("search", "articles/Moon", None),
    ("search", "articles/AC/DC", None),
    ("search", "structured-contents/Mars", None),
    ("analytics", "projects", None),
    ("analytics", SNAPSHOT, None),
    ("analytics", CHUNK, Some("bytes=0-49999")),
    ("analytics", CHUNK, Some("bytes=50000-")),
    ("analytics", BATCH, None),
    // The download cache answers these.
    ("training", SNAPSHOT, None),
    ("training", CHUNK, None),
    ("alerts", "projects", None),
    ("alerts", STREAM, None),
];

pub fn clients() -> Vec<Client> {
    let client = |name: &str, apis: &[Api]| Client {
        name: name.to_owned(),
        credentials: vec![Credential::Key(sha256(key_of(name).as_bytes()))],
        apis: [&[Api::Metadata], apis].concat(),
        ..Client::anonymous()
    };
    vec![
        Client { budget: [Some(100), None, None], ..client("search", &[Api::OnDemand]) },
        Client {
            budget: [None, Some(10), Some(100)],
            ..client("analytics", &[Api::Snapshots, Api::Batches])
        },
        Client { byte_budget: Some(100_000_000), ..client("training", &[Api::Snapshots]) },
        client("alerts", &[Api::Realtime]),
    ]
}

pub fn introduction() -> String {
    let names: Vec<_> = clients().into_iter().map(|client| client.name).collect();
    format!(
        "The made-up services {} have their own permissions and budgets.\n\
         To act as one, add -H 'Authorization: Bearer {}'.",
        names.join(", "),
        key_of("search")
    )
}

pub async fn make_traffic(url: &str) -> Result<(), Box<dyn Error>> {
    let client = net::Client::new(&Connector::direct(tls::client(&[])?, secs(3)))?;
    let proxy = Origin::parse(url)?;
    let last_batch = (jiff::Timestamp::now() - secs(3600)).strftime(BATCH).to_string();
    for (service, path, range) in TRAFFIC {
        let target = format!("/v2/{}", if path == BATCH { &last_batch } else { path });
        let mut request = UpstreamRequest::new(Method::GET, target.parse()?);
        request.headers.extend(range.map(|range| (header::RANGE, HeaderValue::from_static(range))));
        let mut body = client.send(&proxy, &request, Some(&key_of(service))).await?.into_body();
        // A stream has no end, so its first event will do.
        while body.frame().await.transpose()?.is_some() && path != STREAM {}
    }
    Ok(())
}

fn key_of(service: &str) -> String {
    format!("demo-key-{service}")
}
