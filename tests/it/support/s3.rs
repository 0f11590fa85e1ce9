//! An S3 in memory, with the bad habits of real ones. It checks no signature.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Instant;

use axum::body::Bytes;
use axum::extract::DefaultBodyLimit;
use axum::http::{Method, StatusCode, Uri};
use axum::response::{IntoResponse, Response};
use tower::ServiceExt;

use super::*;

pub struct S3 {
    pub url: String,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
pub struct State {
    /// Answers 503 to everything, or only to writes.
    pub is_down: bool,
    pub refuses_writes: bool,
    pub latency: Duration,
    /// For all requests together.
    pub bytes_a_second: Option<u64>,
    pub largest_body: Option<usize>,
    /// As R2 and GCS: one write a second to a name, and no bulk delete.
    pub is_basic: bool,
    /// Each request's method, and its object or the prefix that it lists.
    pub requests: Vec<(Method, String)>,
    /// How many names all listings had.
    pub listed: usize,
    pub objects: BTreeMap<String, (Bytes, jiff::Timestamp)>,
    busy_until: Option<Instant>,
}

impl S3 {
    pub async fn new() -> Self {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let state = Arc::new(Mutex::<State>::default());
        let shared = state.clone();
        let handler = async move |method, uri, body| {
            let (response, done_at) = shared.lock().unwrap().answer(method, uri, body);
            tokio::time::sleep_until(done_at.into()).await;
            response
        };
        let router = axum::Router::new().fallback(handler).layer(DefaultBodyLimit::disable());
        let service = hyper::service::service_fn(move |request| router.clone().oneshot(request));
        tokio::spawn(async move {
            while let Ok((socket, _)) = listener.accept().await {
                socket.set_nodelay(true).unwrap();
                let socket = hyper_util::rt::TokioIo::new(socket);
                tokio::spawn(
                    hyper::server::conn::http1::Builder::new()
                        .serve_connection(socket, service.clone()),
                );
            }
        });
        Self { url, state }
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    /// How many requests had this method, and a name that contains `part`.
    pub fn count(&self, method: &str, part: &str) -> usize {
        self.state()
            .requests
            .iter()
            .filter(|(it, name)| it == method && name.contains(part))
            .count()
    }

    /// How many objects have a name that contains `part`.
    pub fn objects(&self, part: &str) -> usize {
        self.state().objects.keys().filter(|name| name.contains(part)).count()
    }

    pub async fn until_all_is_closed(&self) {
        until("all is closed", async || self.objects(".open-") == 0).await;
    }
}

impl State {
    fn answer(&mut self, method: Method, uri: Uri, body: Bytes) -> (Response, Instant) {
        let query =
            BTreeMap::from_iter(form_urlencoded::parse(uri.query().unwrap_or("").as_bytes()));
        let name = uri.path().trim_start_matches("/cache").trim_start_matches('/');
        let name = query.get("prefix").map_or(name, |prefix| prefix).to_owned();
        self.requests.push((method.clone(), name.clone()));
        let now = jiff::Timestamp::now();
        let stored = self.objects.get(&name).cloned();
        let moved =
            if method == "GET" { stored.as_ref().map_or(0, |it| it.0.len()) } else { body.len() };
        let refuse =
            |status, code| (status, format!("<Error><Code>{code}</Code></Error>")).into_response();
        let is_too_soon =
            stored.as_ref().is_some_and(|(_, at)| now.duration_since(*at).as_secs() < 1);
        let response = match method.as_str() {
            _ if self.is_down || (self.refuses_writes && method != "GET") => {
                refuse(StatusCode::SERVICE_UNAVAILABLE, "SlowDown")
            }
            _ if self.largest_body.is_some_and(|most| body.len() > most) => {
                StatusCode::PAYLOAD_TOO_LARGE.into_response()
            }
            "GET" if query.contains_key("prefix") => {
                self.list(&name, query.contains_key("delimiter")).into_response()
            }
            "GET" => match stored {
                Some((bytes, _)) => ([("etag", "e")], bytes).into_response(),
                None => refuse(StatusCode::NOT_FOUND, "NoSuchKey"),
            },
            "PUT" if self.is_basic && is_too_soon => {
                refuse(StatusCode::TOO_MANY_REQUESTS, "SlowDown")
            }
            "PUT" => {
                self.objects.insert(name, (body, now));
                [("etag", "e")].into_response()
            }
            "POST" if self.is_basic => refuse(StatusCode::NOT_IMPLEMENTED, "NotImplemented"),
            "POST" => {
                for rest in str::from_utf8(&body).unwrap().split("<Key>").skip(1) {
                    self.objects.remove(rest.split('<').next().unwrap());
                }
                "<DeleteResult><Deleted><Key>all</Key></Deleted></DeleteResult>".into_response()
            }
            _ => {
                self.objects.remove(&name);
                StatusCode::NO_CONTENT.into_response()
            }
        };
        let time = self.bytes_a_second.map_or(0.0, |speed| moved as f64 / speed as f64);
        let done_at = Instant::now().max(self.busy_until.unwrap_or_else(Instant::now))
            + Duration::from_secs_f64(time);
        self.busy_until = Some(done_at);
        (response, done_at + self.latency)
    }

    fn list(&mut self, prefix: &str, by_folder: bool) -> String {
        let objects = self.objects.iter().filter(|(name, _)| name.starts_with(prefix));
        let item = |(name, (bytes, at)): (&String, &(Bytes, jiff::Timestamp))| match name
            [prefix.len()..]
            .split_once('/')
        {
            Some((folder, _)) if by_folder => {
                format!("<CommonPrefixes><Prefix>{prefix}{folder}/</Prefix></CommonPrefixes>")
            }
            _ => format!(
                "<Contents><Key>{name}</Key><Size>{}</Size><LastModified>{at}</LastModified></Contents>",
                bytes.len()
            ),
        };
        let items = BTreeSet::from_iter(objects.map(item));
        self.listed += items.len();
        format!("<ListBucketResult>{}</ListBucketResult>", String::from_iter(items))
    }
}
