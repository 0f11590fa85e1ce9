//! Small parts that every other module may use.

mod backoff;
pub mod clock;
pub mod health;
mod origin;
pub mod outage;
mod secret;
mod signing_keys;
mod single_flight;
mod sync;
mod throttle;
mod vital;

pub use backoff::{Backoff, jittered};
pub use origin::Origin;
pub use secret::{ADMIN_KEY_PREFIX, CLIENT_KEY_PREFIX, Secret, random, sha256};
pub use signing_keys::{SigningKeys, Unusable as UnusableKeys};
pub use single_flight::SingleFlight;
pub use sync::{BLOCKING_THREADS, ThreadShare, blocking, lock};
pub use throttle::Throttle;
pub use vital::{first_to_end, vital};

/// Text that is safe on a terminal.
pub fn printable(text: &str) -> String {
    text.replace(char::is_control, " ")
}

/// `bytes` in the units that `limit` was written in: 500 GB is not shown as 465.7 GiB.
pub fn size_like(bytes: u64, limit: u64) -> String {
    let size = bytesize::ByteSize(bytes).display();
    let is_decimal = limit.is_multiple_of(1_000_000) || !limit.is_multiple_of(1024);
    if is_decimal { size.si() } else { size.iec() }.to_string()
}
