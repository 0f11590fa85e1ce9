//! What a request path means to the upstream.

use std::borrow::Cow;

use percent_encoding::percent_decode_str;

use super::{Api, Quota};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Class {
    pub api: Api,
    pub kind: Kind,
    /// What a GET or POST of this path counts against.
    pub quota: Option<Quota>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Lookup,
    Download,
    Stream,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BadPath {
    OutsideV2,
    DotSegment,
    /// A server on the way might tidy the path into another API's.
    Ambiguous,
}

/// Classifies by the decoded path, as the upstream routes by it.
pub fn classify(raw: &str) -> Result<Class, BadPath> {
    let path: Cow<[u8]> =
        if raw.contains('%') { percent_decode_str(raw).into() } else { raw.as_bytes().into() };
    // Some servers take a backslash for a slash.
    let mut segments = path.split(|byte| matches!(byte, b'/' | b'\\'));
    if path.contains(&b'.') && segments.any(|segment| matches!(segment, b"." | b"..")) {
        return Err(BadPath::DotSegment);
    }
    let rest = path.strip_prefix(b"/v2/").ok_or(BadPath::OutsideV2)?;
    let class = |api, kind, quota| Ok(Class { api, kind, quota });
    let on_demand = class(Api::OnDemand, Kind::Lookup, Some(Quota::OnDemand));
    let download = rest.ends_with(b"/download");
    let file = if download { Kind::Download } else { Kind::Lookup };
    match first_segment(rest)? {
        (b"articles" | b"wikidata", None) => class(Api::Realtime, Kind::Stream, None),
        (b"articles" | b"structured-contents", Some(_)) => on_demand,
        (b"wikidata", Some(rest)) => match first_segment(rest)?.0 {
            b"items" | b"properties" | b"labels" => on_demand,
            _ => class(Api::Other, Kind::Lookup, None),
        },
        (b"codes" | b"languages" | b"projects" | b"namespaces", _) => {
            class(Api::Metadata, Kind::Lookup, None)
        }
        (b"snapshots", _) => {
            let chunk = rest.rsplit(|byte| *byte == b'/').nth(2) == Some(b"chunks");
            class(
                Api::Snapshots,
                file,
                download.then_some(if chunk { Quota::Chunks } else { Quota::Snapshots }),
            )
        }
        (b"batches", _) => class(Api::Batches, file, None),
        (b"files", _) => class(Api::Other, file, None),
        _ => class(Api::Other, Kind::Lookup, None),
    }
}

/// The two decoded paths of a chunk's download, given either: by its identifier, and by its number.
pub fn chunk_paths(path: &str) -> Option<[String; 2]> {
    let (snapshot_path, chunk) = path.strip_suffix("/download")?.rsplit_once("/chunks/")?;
    let snapshot = snapshot_path.strip_prefix("/v2/snapshots/")?.rsplit('/').next()?;
    let prefix = format!("{snapshot}_chunk_");
    let number = chunk.strip_prefix(&prefix).unwrap_or(chunk);
    let path = |prefix| format!("{snapshot_path}/chunks/{prefix}{number}/download");
    number.parse::<u32>().is_ok().then(|| [path(prefix.as_str()), path("")])
}

/// A segment that picks the API must be a plain word. `//snapshots`, `Snapshots` and `snapshots;x`
/// would otherwise pass as `other`.
fn first_segment(path: &[u8]) -> Result<(&[u8], Option<&[u8]>), BadPath> {
    let mut parts = path.splitn(2, |byte| *byte == b'/');
    let word = parts.next().unwrap_or_default();
    let plain =
        word.iter().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-' | b'_' | b'.'));
    if !plain || word.is_empty() || word.ends_with(b".") {
        return Err(BadPath::Ambiguous);
    }
    Ok((word, parts.next()))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn real_paths_get_their_class() {
        use {Api::*, Kind::*};
        for (path, api, kind, quota) in [
            ("/v2/articles", Realtime, Stream, None),
            ("/v2/wikidata", Realtime, Stream, None),
            ("/v2/articles/Help/download", OnDemand, Lookup, Some(Quota::OnDemand)),
            ("/v2/articles//dev/null", OnDemand, Lookup, Some(Quota::OnDemand)),
            ("/v2/articles/...And_Justice_for_All", OnDemand, Lookup, Some(Quota::OnDemand)),
            ("/v2/wikidata/items/Q2", OnDemand, Lookup, Some(Quota::OnDemand)),
            ("/v2/projects/enwiki", Metadata, Lookup, None),
            ("/v2/snapshots/x/chunks", Snapshots, Lookup, None),
            ("/v2/snapshots/x/download", Snapshots, Download, Some(Quota::Snapshots)),
            (
                "/v2/snapshots/wikidata/x/chunks/3/download",
                Snapshots,
                Download,
                Some(Quota::Chunks),
            ),
            ("/v2/batches/2026-01-01/00/x/download", Batches, Download, None),
            ("/v2/files/a.png/download", Other, Download, None),
            ("/v2/new/download", Other, Lookup, None),
        ] {
            assert_eq!(classify(path), Ok(Class { api, kind, quota }), "{path}");
        }
    }

    #[test]
    fn paths_that_could_mean_two_things_are_refused() {
        for path in [
            "/v2//snapshots",
            "/v2/Snapshots",
            "/v2/snapshots;a/x",
            "/v2/%2573napshots",
            "/v2/wikidata//items/Q2",
        ] {
            assert_eq!(classify(path), Err(BadPath::Ambiguous), "{path}");
        }
        for path in [
            "/v2/articles/..",
            "/v2/articles/%2e%2E/x",
            "/v2/codes/.%2fx",
            "/v2/articles/a%5c..%5cb",
        ] {
            assert_eq!(classify(path), Err(BadPath::DotSegment), "{path}");
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn percent_encoding_never_changes_the_class(
            path in "/v2/(articles|snapshots|wikidata|files|x)(/(items|chunks|download|\\.\\.|a|)){0,4}",
            encode in any::<u64>(),
        ) {
            let spelled: String = path.bytes().enumerate().map(|(at, byte)| match encode >> (at % 64) & 1 {
                1 => format!("%{byte:02x}"),
                _ => char::from(byte).to_string(),
            }).collect();
            prop_assert_eq!(classify(&spelled), classify(&path));
        }
    }
}
