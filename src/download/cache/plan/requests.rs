//! What follows from the recent requests for a file: who will ask for more, and who pays.

use std::ops::Range;

use super::report::Request;
use crate::download::cache::spans::{Spans, length};

/// The SDKs' ranges, of up to 25 MiB, are shorter than this.
const SHORT: u64 = 32 << 20;

/// Whether a range is worth several connections.
pub fn is_long(range: &Range<u64>, size: u64) -> bool {
    length(range) > SHORT || *range == (0..size)
}

/// Whether another range may follow this one.
pub fn is_a_part(range: &Range<u64>, size: u64) -> bool {
    !is_long(range, size) || range.end < size
}

/// The bytes that callers have lately gone through range by range, as the SDKs do. Such a scan has not
/// asked for the rest of the file yet, but will, and by then the link may have expired.
pub fn scans<'a>(requests: impl Iterator<Item = &'a Request>, size: u64) -> Spans {
    let parts = Vec::from_iter(
        requests.map(|request| request.range.clone()).filter(|range| is_a_part(range, size)),
    );
    let runs = Spans::from_iter(parts.iter().cloned());
    runs.ranges().iter().filter(|run| !parts.contains(run)).cloned().collect()
}

/// The client that pays for a byte: the first that has asked for it and is still there. If none is, the
/// byte is fetched ahead of the nearest request.
pub fn payer<'a>(requests: impl Iterator<Item = &'a Request>, at: u64) -> Option<&'a str> {
    let distance = |request: &&Request| {
        let Request { range, is_running, .. } = request;
        (range.start > at, !is_running, (at + 1).saturating_sub(range.end))
    };
    requests.min_by_key(distance).map(|request| request.client.as_str())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn request(client: &str, range: Range<u64>, is_running: bool) -> Request {
        Request { range, client: client.to_owned(), is_running }
    }

    #[test]
    fn the_first_that_waits_pays_and_then_the_nearest_that_is_there() {
        let requests = [
            request("first", 10..20, true),
            request("second", 5..30, true),
            request("gone", 0..35, false),
            request("later", 50..60, true),
        ];
        let payers = [2, 7, 15, 20, 32, 70].map(|at| payer(requests.iter(), at).unwrap());
        assert_eq!(payers, ["gone", "second", "first", "second", "second", "later"]);
    }

    #[test]
    fn a_scan_takes_two_ranges_that_meet() {
        let ranges = [0..100, 0..10, 0..10, 2..5, 20..30, 30..40, 50..61, 60..70];
        let requests = ranges.map(|range| request("a", range, false));
        assert_eq!(scans(requests.iter(), 100).ranges(), [20..40, 50..70]);
    }
}
