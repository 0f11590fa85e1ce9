//! Lets a long body's bytes gather in the kernel before they are read.
//!
//! A proxy that keeps up with its upstream wakes, reads and writes once for every TLS record, and
//! those system calls are most of its cost. While a body of known length has much to come, its
//! socket is told to wake us only for many records at once. Other sockets are not held up.

use std::time::Duration;

use super::socket::Socket;

/// If the mark is not reached in this time, what has arrived is read all the same.
pub const MAX_HOLD: Duration = Duration::from_millis(20);
const MAX_MARK: u64 = 256 << 10;
/// Less than a TLS record comes in one piece anyway.
const MIN_MARK: u64 = 16 << 10;

/// A socket's receive low-water mark.
pub struct LowWater {
    socket: Socket,
    /// What the socket had given when the request was sent.
    read_before: u64,
    mark: u32,
}

impl LowWater {
    pub fn new(socket: Socket) -> Self {
        Self { socket, read_before: 0, mark: 1 }
    }

    pub fn begin_request(&mut self) {
        self.read_before = self.socket.bytes_read();
    }

    /// Before a wait for more of a body of this length.
    ///
    /// The head and TLS only add to what the socket owes. So the mark is never more than is still to
    /// come, whatever TLS holds of a record, and the end of a body is not delayed.
    pub fn raise(&mut self, length: u64) {
        let read = self.socket.bytes_read() - self.read_before;
        match length.saturating_sub(read) {
            ..=MIN_MARK => self.lower(),
            owed => self.set(owed.min(MAX_MARK) as u32),
        }
    }

    /// Makes any byte wake the reader again.
    pub fn lower(&mut self) {
        self.set(1);
    }

    pub fn is_raised(&self) -> bool {
        self.mark > 1
    }

    fn set(&mut self, mark: u32) {
        if std::mem::replace(&mut self.mark, mark) != mark {
            self.socket.set_low_water(mark);
        }
    }
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use futures_util::FutureExt;
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    use tokio::net::{TcpListener, TcpStream};
    use tokio::time::{sleep, timeout};

    use super::*;

    #[tokio::test]
    async fn the_reader_sleeps_until_the_rest_is_there_and_no_longer() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let stream = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        let mut socket = Socket::new(stream);
        let (mut server, _) = listener.accept().await.unwrap();
        let mut low_water = LowWater::new(socket.clone());
        let mut buffer = vec![0; 100_000];
        for _ in 0..2 {
            low_water.begin_request();
            server.write_all(&[0; 1000]).await.unwrap();
            assert_eq!(socket.read(&mut buffer).await.unwrap(), 1000);

            low_water.raise(21_000);
            server.write_all(&[0; 19_999]).await.unwrap();
            sleep(MAX_HOLD).await;
            assert!(socket.read(&mut buffer).now_or_never().is_none());
            server.write_all(&[0]).await.unwrap();
            let rest = timeout(Duration::from_secs(10), socket.read(&mut buffer)).await;
            assert_eq!(rest.unwrap().unwrap(), 20_000);
            low_water.lower();
        }
    }
}
