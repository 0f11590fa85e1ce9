//! Finds the key or token in a request.

use std::borrow::Cow;

use base64::alphabet::STANDARD;
use base64::engine::{DecodePaddingMode, Engine, GeneralPurpose, GeneralPurposeConfig};
use http::{HeaderMap, header};

const BASE64: GeneralPurpose = GeneralPurpose::new(
    &STANDARD,
    GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent),
);

/// The bearer token, or the password of HTTP Basic whatever the user's name. It is empty if there is none.
pub fn credential(headers: &HeaderMap) -> Cow<'_, [u8]> {
    let value = headers.get(header::AUTHORIZATION).map(|value| value.as_bytes());
    match value.and_then(|value| split(value, b' ')) {
        Some((scheme, token)) if scheme.eq_ignore_ascii_case(b"bearer") => {
            token.trim_ascii().into()
        }
        Some((scheme, pair)) if scheme.eq_ignore_ascii_case(b"basic") => {
            password(pair.trim_ascii()).unwrap_or_default().into()
        }
        _ => Cow::default(),
    }
}

fn password(encoded: &[u8]) -> Option<Vec<u8>> {
    let pair = BASE64.decode(encoded).ok()?;
    Some(split(&pair, b':')?.1.trim_ascii().to_vec())
}

fn split(bytes: &[u8], separator: u8) -> Option<(&[u8], &[u8])> {
    let (before, rest) = bytes.split_at(bytes.iter().position(|byte| *byte == separator)?);
    Some((before, &rest[1..]))
}
