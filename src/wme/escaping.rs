//! What Go can decode of a path or a form. Our decoders would let more pass.

use percent_encoding::percent_decode;

pub fn is_well_escaped(text: &[u8]) -> bool {
    let is_escape = |rest: &[u8]| rest.len() >= 2 && rest[..2].iter().all(u8::is_ascii_hexdigit);
    text.split(|byte| *byte == b'%').skip(1).all(is_escape)
}

/// Go refuses semicolons and broken escapes in a form.
pub fn is_well_formed(form: &[u8]) -> bool {
    !form.contains(&b';') && is_well_escaped(form) && percent_decode(form).decode_utf8().is_ok()
}
