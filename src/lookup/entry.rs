//! A stored reply.

use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Response, StatusCode, header};

use crate::base::clock::Time;
use crate::net::Body;
use crate::shared::PathId;
use crate::upstream::headers::{CACHE_STATUS, is_compressed};

pub struct Entry {
    pub status: StatusCode,
    pub body: Bytes,
    pub fetched_at: Time,
    pub headers: HeaderMap,
    pub path: PathId,
}

impl Entry {
    pub fn new(
        path: PathId,
        status: StatusCode,
        received: &HeaderMap,
        body: Bytes,
        fetched_at: Time,
    ) -> Self {
        // Received values point into the connection's buffer, and would keep all of it alive.
        let copy = |value: &HeaderValue| HeaderValue::from_bytes(value.as_bytes()).ok();
        let mut headers = HeaderMap::with_capacity(received.len() + 4);
        headers
            .extend(received.iter().filter_map(|(name, value)| Some((name.clone(), copy(value)?))));
        Self { status, body, fetched_at, headers, path }
    }

    /// A plain reply serves every caller, and a compressed one those whose `Accept-Encoding` names its coding.
    pub fn is_readable_by(&self, request: &HeaderMap) -> bool {
        let is_accepted = |coding: &HeaderValue| {
            let lists = request.get_all(header::ACCEPT_ENCODING).into_iter();
            lists.filter_map(|list| list.to_str().ok()).flat_map(|list| list.split(',')).any(|it| {
                let (name, weight) = it.split_once(';').unwrap_or((it, "1"));
                let is_above_zero = weight.contains(|digit| ('1'..='9').contains(&digit));
                is_above_zero && name.trim().as_bytes().eq_ignore_ascii_case(coding.as_bytes())
            })
        };
        !is_compressed(&self.headers)
            || self.headers.get_all(header::CONTENT_ENCODING).iter().all(is_accepted)
    }

    pub fn response(&self, age: Duration, cache_status: &'static str) -> Response<Body> {
        let mut response = Response::new(Body::Full(self.body.clone()));
        *response.status_mut() = self.status;
        *response.headers_mut() = self.headers.clone();
        response.headers_mut().insert(header::AGE, age.as_secs().into());
        response.headers_mut().append(CACHE_STATUS, HeaderValue::from_static(cache_status));
        response
    }

    /// Roughly its bytes of memory, bookkeeping included.
    pub fn weight(&self) -> u32 {
        let headers: usize =
            self.headers.iter().map(|(name, value)| name.as_str().len() + value.len()).sum();
        u32::try_from(self.body.len() + headers + self.headers.capacity() * 112 + 512)
            .unwrap_or(u32::MAX)
    }
}
