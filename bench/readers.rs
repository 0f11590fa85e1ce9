//! Both ends of a shared stream: upstream's realtime host, and many readers. It prints JSON.
//!
//! Usage: `readers PROXY_PORT UPSTREAM_PORT READERS SECONDS ACCEPT SIZE...`, all on loopback. Events have
//! these sizes in turn. A delay runs from when an event is due until its last byte is read.

use std::error::Error;
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::OnceCell;
use tokio::time::{Instant, sleep, sleep_until, timeout};

type Result<T> = std::result::Result<T, Box<dyn Error + Send + Sync>>;

const EVENTS_A_SECOND: u32 = 50;
/// As in an article's HTML.
const FILLING: &str =
    r#"\u003ca href=\"./Earth\" title=\"Earth\"\u003ethe third planet\u003c/a\u003e "#;

/// What both ends know.
struct Plan {
    events: u32,
    accept: String,
    sizes: Vec<usize>,
    began: OnceCell<Instant>,
    connections: AtomicUsize,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let arguments: Vec<String> = std::env::args().collect();
    let [_, proxy, upstream, readers, seconds, accept, sizes @ ..] = &arguments[..] else {
        return Err("usage: readers PROXY_PORT UPSTREAM_PORT READERS SECONDS ACCEPT SIZE...".into());
    };
    let seconds: u32 = seconds.parse()?;
    let plan = Arc::new(Plan {
        events: seconds * EVENTS_A_SECOND,
        accept: accept.clone(),
        sizes: sizes.iter().map(|size| size.parse()).collect::<std::result::Result<_, _>>()?,
        began: OnceCell::new(),
        connections: AtomicUsize::new(0),
    });
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, upstream.parse()?)).await?;
    let mut reading = Vec::new();
    for _ in 0..readers.parse()? {
        let mut reader = TcpStream::connect((Ipv4Addr::LOCALHOST, proxy.parse()?)).await?;
        let request =
            format!("GET /v2/articles HTTP/1.1\r\nHost: proxy\r\nAccept: {accept}\r\n\r\n");
        reader.write_all(request.as_bytes()).await?;
        reading.push(tokio::spawn(read(reader, plan.clone())));
    }
    // Time for the proxy to seat them all.
    sleep(Duration::from_secs(2)).await;
    plan.began.set(Instant::now())?;
    tokio::spawn(accept_all(listener, plan.clone()));

    let mut delays = Vec::new();
    for reader in reading {
        delays.extend(timeout(Duration::from_secs(2 * u64::from(seconds) + 30), reader).await???);
    }
    delays.sort_unstable();
    let at = |share: f64| delays[((delays.len() - 1) as f64 * share) as usize].as_secs_f64() * 1e3;
    let connections = plan.connections.load(Relaxed);
    println!(
        "{}",
        serde_json::json!({"connections": connections, "p50": at(0.5), "p99": at(0.99), "max": at(1.0)})
    );
    Ok(())
}

async fn accept_all(listener: TcpListener, plan: Arc<Plan>) -> Result<()> {
    loop {
        let (connection, _) = listener.accept().await?;
        plan.connections.fetch_add(1, Relaxed);
        tokio::spawn(send(connection, plan.clone()));
    }
}

async fn send(mut connection: TcpStream, plan: Arc<Plan>) -> Result<()> {
    connection.set_nodelay(true)?;
    let _request = connection.read(&mut [0; 8192]).await?;
    let head = format!("HTTP/1.1 200 OK\r\nContent-Type: {}\r\n\r\n", plan.accept);
    connection.write_all(head.as_bytes()).await?;
    let (start, end) = if plan.accept == "text/event-stream" {
        ("event: message\ndata: ", "\n")
    } else {
        ("", "")
    };
    let bodies: Vec<_> =
        plan.sizes.iter().map(|size| FILLING.repeat(size / FILLING.len())).collect();
    for (number, html) in (0..plan.events).zip(bodies.iter().cycle()) {
        sleep_until(plan.due(number)?).await;
        let event = serde_json::json!({
            "date_published": jiff::Timestamp::now().to_string(),
            "partition": number % 50,
            "offset": number / 50,
        });
        let text = format!("{start}{{\"html\":\"{html}\",\"event\":{event}}}\n{end}");
        connection.write_all(text.as_bytes()).await?;
    }
    // Until the proxy closes it.
    let _nothing = connection.read(&mut [0; 8192]).await?;
    Ok(())
}

/// Each event's delay. An event, and nothing else, ends with a brace and a line feed.
async fn read(mut reader: TcpStream, plan: Arc<Plan>) -> Result<Vec<Duration>> {
    let mut buffer = vec![0; plan.sizes.iter().max().map_or(0, |size| (size * 2).min(256 << 10))];
    let mut delays = Vec::new();
    let mut last = 0;
    while delays.len() < plan.events as usize {
        let length = reader.read(&mut buffer).await?;
        let bytes = &buffer[..length];
        for at in memchr::memchr_iter(b'\n', bytes) {
            if at.checked_sub(1).map_or(last, |before| bytes[before]) == b'}' {
                delays.push(plan.due(delays.len() as u32)?.elapsed());
            }
        }
        last = *bytes.last().ok_or("the proxy closed a stream")?;
    }
    Ok(delays)
}

impl Plan {
    fn due(&self, number: u32) -> Result<Instant> {
        let began = self.began.get().ok_or("a reply came before any event")?;
        Ok(*began + Duration::from_secs(1) * number / EVENTS_A_SECOND)
    }
}
