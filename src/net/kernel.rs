//! The socket options that only Linux has in a form that we can rely on.

use tokio::net::TcpStream;

/// How what was written to a connection is getting on.
#[derive(Clone, Copy, Debug, Default)]
pub struct Delivery {
    /// How much of it has yet to be acknowledged, at most.
    pub pending_bytes: u64,
    /// Retransmissions or probes in a row that the peer has not answered.
    pub unanswered: u8,
    pub bytes_acknowledged: u64,
    pub packets_received: u32,
}

#[cfg(target_os = "linux")]
pub fn delivery(stream: &TcpStream) -> Option<Delivery> {
    use std::os::fd::AsRawFd;

    use uapi::c::{IPPROTO_TCP, TCP_INFO};

    // Offsets in `struct tcp_info`, which only ever grows at its end.
    const RETRANSMITS: usize = 2;
    const PROBES: usize = 3;
    const SND_MSS: usize = 16;
    const UNACKED: usize = 24;
    const BYTES_ACKED: usize = 120;
    const SEGS_IN: usize = 140;
    const NOTSENT_BYTES: usize = 144;

    let mut info = [0_u8; NOTSENT_BYTES + 4];
    let length = uapi::getsockopt(stream.as_raw_fd(), IPPROTO_TCP, TCP_INFO, &mut info[..]).ok()?;
    let info = info.get(..length)?;
    let word = |at: usize| Some(u32::from_ne_bytes(*info.get(at..)?.first_chunk()?));
    Some(Delivery {
        pending_bytes: u64::from(word(NOTSENT_BYTES)?)
            + u64::from(word(UNACKED)?) * u64::from(word(SND_MSS)?),
        unanswered: *info.get(RETRANSMITS)?.max(info.get(PROBES)?),
        bytes_acknowledged: u64::from_ne_bytes(*info.get(BYTES_ACKED..)?.first_chunk()?),
        packets_received: word(SEGS_IN)?,
    })
}

#[cfg(target_os = "linux")]
pub fn set_low_water(stream: &TcpStream, bytes: u32) {
    use std::os::fd::AsRawFd;

    use uapi::c::{SO_RCVLOWAT, SOL_SOCKET};

    // Without a mark, the reader only wakes more often.
    let _ = uapi::setsockopt(stream.as_raw_fd(), SOL_SOCKET, SO_RCVLOWAT, &bytes);
}

#[cfg(target_os = "linux")]
pub fn limit_unsent(stream: &TcpStream, bytes: u32) {
    let _ = socket2::SockRef::from(stream).set_tcp_notsent_lowat(bytes);
}

#[cfg(not(target_os = "linux"))]
pub fn limit_unsent(_: &TcpStream, _: u32) {}

#[cfg(not(target_os = "linux"))]
pub fn delivery(_: &TcpStream) -> Option<Delivery> {
    None
}

#[cfg(not(target_os = "linux"))]
pub fn set_low_water(_: &TcpStream, _: u32) {}
