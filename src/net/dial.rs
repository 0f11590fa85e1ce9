//! Tries a host's addresses side by side, each a little after the last (RFC 8305).

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::net::TcpStream;
use tokio::time::{Instant, sleep_until, timeout_at};

use super::SendError;
use super::socket::Socket;
use crate::base::Origin;

/// An address has this long to accept a connection before the next is tried as well.
const TO_ACCEPT: Duration = Duration::from_millis(250);
/// And then this long for the handshake.
const TO_SHAKE_HANDS: Duration = Duration::from_secs(2);

/// The first connection to `origin` on which `handshake` succeeds.
pub async fn dial<T, F>(
    origin: &Origin,
    timeout: Duration,
    handshake: impl Fn(Socket) -> F,
) -> Result<T, SendError>
where
    F: Future<Output = Result<T, SendError>>,
{
    let deadline = Instant::now() + timeout;
    let host = origin.host();
    let addresses = timeout_at(deadline, tokio::net::lookup_host((host, origin.port())))
        .await
        .map_err(|_| SendError::ConnectTimeout)?
        .map_err(|error| SendError::Connect(format!("{host}: {error}")))?;
    race(alternate_families(addresses.collect()), deadline, handshake).await
}

async fn race<T, F>(
    mut untried: VecDeque<SocketAddr>,
    deadline: Instant,
    handshake: impl Fn(Socket) -> F,
) -> Result<T, SendError>
where
    F: Future<Output = Result<T, SendError>>,
{
    let mut connecting = FuturesUnordered::new();
    let mut handshakes = FuturesUnordered::new();
    let mut next_at = Instant::now();
    // However short the timeout, every address gets its turn.
    let share = deadline.saturating_duration_since(next_at) / (untried.len() as u32 + 1);
    let mut failure = SendError::Connect("the host has no address".to_owned());
    connecting.extend(untried.pop_front().map(TcpStream::connect));
    next_at += TO_ACCEPT.min(share);
    while !(untried.is_empty() && connecting.is_empty() && handshakes.is_empty()) {
        let error = tokio::select! {
            biased;
            Some(finished) = handshakes.next() => match finished {
                Ok(connection) => return Ok(connection),
                Err(error) => error,
            },
            Some(connected) = connecting.next() => match connected {
                Ok(stream) => {
                    handshakes.push(handshake(Socket::new(stream)));
                    next_at = Instant::now() + TO_SHAKE_HANDS.min(share);
                    continue;
                }
                Err(error) => SendError::Connect(error.to_string()),
            },
            () = sleep_until(deadline) => return Err(more_telling(failure, SendError::ConnectTimeout)),
            () = sleep_until(next_at), if !untried.is_empty() => {
                connecting.extend(untried.pop_front().map(TcpStream::connect));
                next_at = Instant::now() + TO_ACCEPT.min(share);
                continue;
            }
        };
        failure = more_telling(failure, error);
        next_at = Instant::now();
    }
    Err(failure)
}

/// An address that said what is wrong tells more than one that could not be reached.
fn more_telling(earlier: SendError, later: SendError) -> SendError {
    if matches!(earlier, SendError::Misconfigured(_)) { earlier } else { later }
}

/// Alternates IPv4 and IPv6, so that a network where one is broken costs a single delay.
fn alternate_families(addresses: Vec<SocketAddr>) -> VecDeque<SocketAddr> {
    let starts_with_v4 = addresses.first().is_some_and(SocketAddr::is_ipv4);
    let (preferred, others): (Vec<_>, Vec<_>) =
        addresses.into_iter().partition(|address| address.is_ipv4() == starts_with_v4);
    let mut others = others.into_iter();
    let mut ordered = VecDeque::new();
    for address in preferred {
        ordered.push_back(address);
        ordered.extend(others.next());
    }
    ordered.extend(others);
    ordered
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    use tokio::net::{TcpListener, TcpSocket};

    use super::*;

    async fn first_byte(addresses: &[SocketAddr]) -> Result<u8, SendError> {
        let handshake = async |mut socket: Socket| match socket.read_u8().await.unwrap() {
            0 => Err(SendError::Misconfigured("zero".to_owned())),
            byte => Ok(byte),
        };
        let deadline = Instant::now() + Duration::from_secs(3);
        race(addresses.iter().copied().collect(), deadline, handshake).await
    }

    async fn saying(byte: u8) -> SocketAddr {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        tokio::spawn(async move {
            loop {
                listener.accept().await.unwrap().0.write_u8(byte).await.unwrap();
            }
        });
        address
    }

    #[tokio::test]
    async fn an_address_that_refuses_fails_or_says_nothing_is_passed_over() {
        let refusing = TcpSocket::new_v4().unwrap();
        refusing.bind(([127, 0, 0, 1], 0).into()).unwrap();
        let refusing = refusing.local_addr().unwrap();
        let mute = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let mute = mute.local_addr().unwrap();
        let failing = saying(0).await;
        let working = saying(7).await;

        assert_eq!(first_byte(&[refusing, mute, failing, working]).await.unwrap(), 7);
        let explained = first_byte(&[failing, refusing]).await;
        assert!(matches!(explained, Err(SendError::Misconfigured(_))));
        assert!(matches!(first_byte(&[refusing, mute]).await, Err(SendError::ConnectTimeout)));
    }

    #[test]
    fn families_take_turns() {
        let parse = |list: &str| Vec::from_iter(list.split(' ').map(|a| a.parse().unwrap()));
        let ordered = alternate_families(parse("[::1]:1 [::2]:1 [::3]:1 1.0.0.1:1"));
        assert_eq!(ordered, parse("[::1]:1 1.0.0.1:1 [::2]:1 [::3]:1"));
    }
}
