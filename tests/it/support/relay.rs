//! A way to a server that is far off.

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use super::*;

/// A URL by which each of the server's answers comes this much later.
pub async fn delaying(url: &str, delay: Duration) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let own = format!("http://{}", listener.local_addr().unwrap());
    let server = url.replace("http://", "");
    tokio::spawn(async move {
        while let Ok((near, _)) = listener.accept().await {
            tokio::spawn(relay(near, TcpStream::connect(&server).await.unwrap(), delay));
        }
    });
    own
}

async fn relay(near: TcpStream, far: TcpStream, delay: Duration) -> std::io::Result<()> {
    let (mut requests, mut to_client) = near.into_split();
    let (mut answers, mut to_server) = far.into_split();
    tokio::spawn(async move { tokio::io::copy(&mut requests, &mut to_server).await });
    let mut buffer = vec![0; 65536];
    while answers.readable().await.is_ok() {
        tokio::time::sleep(delay).await;
        let length @ 1.. = answers.read(&mut buffer).await? else { break };
        to_client.write_all(&buffer[..length]).await?;
    }
    Ok(())
}
