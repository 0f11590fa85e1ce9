//! A plain HTTP client: one connection for each request, and the target exactly as given.

use base64::prelude::*;
use bytes::Bytes;
use http::{HeaderMap, HeaderName, Method, Request};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::*;

const HANG: Duration = Duration::from_secs(60);

#[derive(Clone)]
pub struct Endpoint {
    pub service: String,
    pub admin: String,
}

/// A way to the sandbox that passes the proxy by.
pub struct Direct {
    pub token: String,
    pub urls: [String; 3],
}

pub struct Call {
    address: String,
    request: Request<Full<Bytes>>,
}

/// A reply whose body is still to be read. Dropping it hangs up.
pub struct Open {
    pub status: u16,
    pub headers: HeaderMap,
    /// What has been read.
    pub bytes: Vec<u8>,
    body: Incoming,
    _connection: JoinSet<()>,
}

pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub bytes: Vec<u8>,
    pub complete: bool,
}

pub fn request(method: &str, base: &str, target: &str) -> Call {
    let address = base.trim_start_matches("http://").to_owned();
    let request = Request::builder()
        .method(Method::from_bytes(method.as_bytes()).unwrap())
        .uri(target)
        .header("host", &address);
    Call { request: request.body(Full::default()).unwrap(), address }
}

/// Sends exactly these bytes, and returns all that comes back.
pub async fn raw(base: &str, bytes: impl AsRef<[u8]>) -> std::io::Result<String> {
    let mut socket = TcpStream::connect(base.trim_start_matches("http://")).await?;
    socket.write_all(bytes.as_ref()).await?;
    let mut reply = Vec::new();
    timeout(HANG, socket.read_to_end(&mut reply)).await.expect("the connection stayed open")?;
    Ok(String::from_utf8_lossy(&reply).into_owned())
}

impl Endpoint {
    pub fn call(&self, method: &str, target: &str) -> Call {
        request(method, &self.service, target)
    }

    pub fn get(&self, target: &str) -> Call {
        self.call("GET", target)
    }

    /// A reader that stops at the reply's first byte, on a link that buffers next to nothing.
    pub async fn stalled(&self, target: &str) -> TcpStream {
        self.stalled_by("nobody", target).await
    }

    pub async fn stalled_by(&self, client: &str, target: &str) -> TcpStream {
        let socket = tokio::net::TcpSocket::new_v4().unwrap();
        socket.set_recv_buffer_size(4096).unwrap();
        socket2::SockRef::from(&socket).set_tcp_mss(536).unwrap();
        let address = self.service.trim_start_matches("http://").parse().unwrap();
        let mut stream = socket.connect(address).await.unwrap();
        let key = key(client);
        let request =
            format!("GET {target} HTTP/1.1\r\nhost: proxy\r\nauthorization: Bearer {key}\r\n\r\n");
        stream.write_all(request.as_bytes()).await.unwrap();
        timeout(HANG, stream.read_u8()).await.unwrap().unwrap();
        stream
    }

    pub fn admin(&self, method: &str, route: &str) -> Call {
        request(method, &self.admin, &format!("/admin/{route}")).bearer(ADMIN_TOKEN)
    }

    pub async fn order(&self, route: &str, body: Value) -> Reply {
        self.admin("POST", route).body(body.to_string()).await
    }

    pub async fn suspend(&self) -> Reply {
        self.order("token-revoke", json!({"suspend": true})).await
    }

    /// From the sandbox's first password to [`NEW_PASSWORD`].
    pub async fn change_password(&self) -> Reply {
        let body =
            json!({"previous_password": Sandbox::PASSWORD, "proposed_password": NEW_PASSWORD});
        self.order("change-password", body).await
    }

    pub async fn status(&self) -> Value {
        self.admin("GET", "status").await.expect(200).json()
    }

    pub async fn usage(&self) -> Value {
        self.admin("GET", "usage").await.expect(200).json()
    }

    pub async fn activity(&self) -> Value {
        self.admin("GET", "activity").await.expect(200).json()
    }

    pub async fn set_client(&self, name: &str, settings: Value) -> Reply {
        self.admin("PUT", &format!("clients/{name}")).json(&settings).await
    }

    /// Stores a client, and returns its new key.
    pub async fn hand_out(&self, name: &str, settings: Value) -> String {
        self.set_client(name, settings).await.expect(200);
        let reply = self.order(&format!("clients/{name}/keys"), json!({})).await.expect(200);
        reply.json()["key"].as_str().unwrap().to_owned()
    }

    pub async fn until_state(&self, state: &str) {
        until(state, async || self.status().await["state"] == state).await;
    }

    /// Waits until a lookup with this key or token gets this status.
    pub async fn until_answer(&self, credential: &str, status: u16) {
        let answer = async || self.get("/v2/codes").bearer(credential).await.status;
        until(&format!("the answer {status}"), async || answer().await == status).await;
    }

    pub async fn metrics(&self) -> String {
        request("GET", &self.admin, "/metrics").await.expect(200).text()
    }

    pub async fn metric(&self, series: &str) -> f64 {
        let text = self.metrics().await;
        let value = text.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' '));
        value.unwrap_or_else(|| panic!("no {series} in {text}")).parse().unwrap()
    }

    /// What this replica knows of a client's use of its on-demand budget, without asking the store.
    pub async fn budget_used(&self, client: &str) -> f64 {
        self.metric(&format!("wme_proxy_budget_used{{client=\"{client}\",quota=\"on_demand\"}}"))
            .await
    }

    pub async fn started(&self) {
        until("the first attempt", async || {
            self.metric("wme_proxy_state{state=\"starting\"}").await == 0.0
        })
        .await;
    }
}

impl Direct {
    pub fn call(&self, host: Host, method: &str, target: &str) -> Call {
        request(method, &self.urls[host as usize], target).bearer(&self.token)
    }
}

impl Call {
    pub fn header(mut self, name: &str, value: &str) -> Self {
        let name: HeaderName = name.parse().unwrap();
        self.request.headers_mut().insert(name, value.parse().unwrap());
        self
    }

    pub fn bearer(self, token: &str) -> Self {
        self.header("authorization", &format!("Bearer {token}"))
    }

    pub fn basic(self, user: &str, password: &str) -> Self {
        let pair = BASE64_STANDARD.encode(format!("{user}:{password}"));
        self.header("authorization", &format!("Basic {pair}"))
    }

    /// As the client of this name.
    pub fn by(self, client: &str) -> Self {
        self.bearer(&key(client))
    }

    pub fn range(self, range: &Range<u64>) -> Self {
        self.header("range", &format!("bytes={}-{}", range.start, range.end - 1))
    }

    pub fn body(mut self, body: impl Into<Bytes>) -> Self {
        let body = body.into();
        let length = body.len().to_string();
        *self.request.body_mut() = Full::new(body);
        self.header("content-length", &length)
    }

    pub fn json(self, body: &Value) -> Self {
        self.header("content-type", "application/json").body(body.to_string())
    }

    pub async fn try_open(self) -> Result<Open, Box<dyn std::error::Error + Send + Sync>> {
        let socket = TcpStream::connect(&self.address).await?;
        let (mut sender, driver) =
            hyper::client::conn::http1::handshake(TokioIo::new(socket)).await?;
        let mut connection = JoinSet::new();
        connection.spawn(async { drop(driver.await) });
        let (head, body) = timeout(HANG, sender.send_request(self.request)).await??.into_parts();
        Ok(Open {
            status: head.status.as_u16(),
            headers: head.headers,
            bytes: Vec::new(),
            body,
            _connection: connection,
        })
    }

    pub async fn open(self) -> Open {
        self.try_open().await.unwrap()
    }
}

impl IntoFuture for Call {
    type Output = Reply;
    type IntoFuture = futures_util::future::BoxFuture<'static, Reply>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async { self.open().await.finish().await })
    }
}

impl Open {
    /// The proxy's warning about a stream.
    pub fn warning(&self) -> Option<&str> {
        self.headers.get("x-proxy-warning").map(|said| said.to_str().unwrap())
    }

    /// The next chunk, which is not added to `bytes`.
    pub async fn chunk(&mut self) -> Option<hyper::Result<Bytes>> {
        let frame = timeout(HANG, self.body.frame()).await.expect("the body hung")?;
        Some(frame.map(|frame| frame.into_data().unwrap_or_default()))
    }

    pub async fn read_at_least(&mut self, length: usize) {
        while self.bytes.len() < length {
            let chunk = self.chunk().await.expect("the body ended").expect("the body was cut");
            self.bytes.extend_from_slice(&chunk);
        }
    }

    pub async fn finish(mut self) -> Reply {
        let read = async {
            loop {
                match self.chunk().await {
                    Some(Ok(chunk)) => self.bytes.extend_from_slice(&chunk),
                    end => break end.is_none(),
                }
            }
        };
        let complete = timeout(HANG * 2, read).await.expect("the body never ended");
        Reply { status: self.status, headers: self.headers, bytes: self.bytes, complete }
    }
}

impl Reply {
    #[track_caller]
    pub fn expect(self, status: u16) -> Self {
        let start = String::from_utf8_lossy(&self.bytes[..self.bytes.len().min(400)]);
        assert_eq!((self.status, self.complete), (status, true), "{start}");
        self
    }

    /// Expects one of the proxy's own errors.
    #[track_caller]
    pub fn refused(self, status: u16, words: &str) -> Self {
        let this = self.expect(status);
        assert_eq!(this.json()["status"], status);
        assert_has(this.json()["message"].as_str().unwrap(), words);
        assert_has(this.header("proxy-status"), "wme-proxy; error=");
        assert_eq!(this.headers.contains_key("retry-after"), matches!(status, 429 | 503));
        this
    }

    #[track_caller]
    pub fn holds(self, bytes: &[u8]) -> Self {
        assert_eq!(
            (self.bytes.len(), self.complete),
            (bytes.len(), true),
            "status {}",
            self.status
        );
        assert!(self.bytes == bytes, "the bytes differ");
        self
    }

    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", |value| value.to_str().unwrap())
    }

    pub fn text(&self) -> String {
        String::from_utf8(self.bytes.clone()).unwrap()
    }

    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.bytes).unwrap()
    }
}
