//! The name under which a lookup's reply is cached.

use std::fmt;

use http::header::{ACCEPT, CONTENT_TYPE, ORIGIN};

use crate::base::sha256;
use crate::net::UpstreamRequest;
use crate::wme::lookup::{accepts_the_default, plain_path, plain_query};

/// The hash of the plainest request that gets the same reply, or else of the request as it is spelled.
///
/// Its layout is a stored format. Earlier releases hash every request as it is spelled, so a key that both
/// use means the same to both.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Key([u8; 32]);

impl Key {
    pub fn of(request: &UpstreamRequest) -> Self {
        let UpstreamRequest { method, target, headers, body } = request;
        let plain = plain_query(request);
        let (method, query, content_type, body) = match plain.as_deref() {
            Some(query) => ("GET", Some(query).filter(|it| !it.is_empty()), None, &[][..]),
            None => (method.as_str(), target.query(), Some(CONTENT_TYPE), &body[..]),
        };
        let accept = Some(ACCEPT).filter(|_| !accepts_the_default(headers));
        // The layout's second line is for `Accept-Encoding`. It stays empty, as an entry knows its own coding.
        let header_names = [accept, None, content_type, Some(ORIGIN)];

        // No part before the body can hold a line break.
        let mut text = Vec::with_capacity(256);
        let path = plain_path(target.path());
        for part in [method, " ", &path, query.map_or("", |_| "?"), query.unwrap_or_default()] {
            text.extend_from_slice(part.as_bytes());
        }
        for name in header_names {
            text.push(b'\n');
            for value in name.iter().flat_map(|name| headers.get_all(name)) {
                text.extend_from_slice(value.as_bytes());
                text.push(b'\r');
            }
        }
        text.extend_from_slice(b"\n\0");
        text.extend_from_slice(body);
        Self(sha256(&text))
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}
