//! What replicas tell each other about one version of a file, by way of its board in Redis. It is
//! stored as postcard, so any change but an addition at the end needs a new version in the board's name.

use std::collections::BTreeMap;
use std::ops::Range;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::super::archive::name::CopyName;
use super::super::spans::Spans;
use crate::upstream::failure::Relayed;

/// Names a reader, a piece of damage or a handover in the whole fleet.
pub type Tag = u64;

/// What one replica's readers want.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Report {
    pub readers: Vec<Position>,
    pub damage: Vec<Damage>,
    pub handover: Option<Handover>,
}

/// Where a reader stands.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Position {
    pub tag: Tag,
    pub range: Range<u64>,
    pub at: u64,
    /// Whether it takes the bytes as fast as they reach the bucket.
    pub keeps_up: bool,
    pub is_answered: bool,
    /// It is reported for a while longer, as even a short visit may be part of a scan.
    pub has_left: bool,
    /// How often it has asked for a link, and why the last time brought none, if so.
    pub purchases: u32,
    pub refusal: Option<Refusal>,
    /// Its client, unless that may have nothing fetched. The names follow the report, and may be absent.
    #[serde(skip)]
    pub payer: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Refusal {
    pub failure: Relayed,
    pub is_passing: bool,
}

/// A block that is missing, or fails its checksum.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Damage {
    pub tag: Tag,
    pub copy: CopyName,
    pub block: u64,
}

/// What a replica had stored when it found that another has the lease.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Handover {
    pub tag: Tag,
    pub copy: CopyName,
    pub held: Spans,
}

/// How the filling stands.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Bulletin {
    pub stock: Option<Stock>,
    /// The bytes that were held before, or that some reader has asked for.
    pub asked: Spans,
    pub verdicts: BTreeMap<Tag, Verdict>,
    /// The damage and the handovers that `stock` allows for.
    pub noted: Vec<Tag>,
}

/// What can be read from the bucket.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Stock {
    pub copy: CopyName,
    pub held: Spans,
    /// The headers that storage described the content with.
    pub headers: Vec<(String, String)>,
}

/// What one reader is to do.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Verdict {
    /// Whether its headers may go out.
    pub may_answer: bool,
    /// It is to get a link, if it has asked for one just this often.
    pub buy: Option<u32>,
    /// It reads no further for now, or it would overtake the fill that it needs, and starve.
    pub limit: Option<u64>,
    /// It holds from the first byte that the bucket lacks.
    pub end: Option<End>,
    /// The bytes that are fetched for it. The others it saves.
    pub first: Spans,
}

/// Why the cache does not go on with a reader.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum End {
    Bypass,
    /// The same, as the files being read take up the bucket.
    NoRoom,
    Replaced,
    /// It cannot do without the link that it was refused.
    Refused,
    LinksFail(Option<u16>),
    Fail(Relayed),
}

impl Report {
    pub fn encode(&self) -> Vec<u8> {
        let payers: Vec<_> = self.readers.iter().map(|reader| &reader.payer).collect();
        encode(&(self, payers))
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let (mut report, rest) = postcard::take_from_bytes::<Self>(bytes).ok()?;
        let mut payers = decode::<Vec<Option<String>>>(rest).unwrap_or_default().into_iter();
        for reader in &mut report.readers {
            reader.payer = payers.next().unwrap_or(Some(String::new()));
        }
        Some(report)
    }
}

impl Bulletin {
    /// Has all these readers fetch for themselves.
    pub fn turning_away(reports: &[Report]) -> Self {
        let readers = reports.iter().flat_map(|report| &report.readers);
        let verdicts = readers.map(|reader| (reader.tag, Verdict::bypass())).collect();
        Self { verdicts, ..Self::default() }
    }
}

impl Verdict {
    pub fn bypass() -> Self {
        Self { end: Some(End::Bypass), ..Self::default() }
    }
}

pub fn encode(message: &impl Serialize) -> Vec<u8> {
    postcard::to_allocvec(message).unwrap_or_default()
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    postcard::from_bytes(bytes).ok()
}

#[cfg(test)]
mod tests {
    use http::StatusCode;

    use super::*;
    use crate::base::clock::Time;
    use crate::download::cache::archive::name::VersionId;
    use crate::download::range::Version;
    use crate::shared::Stamp;
    use crate::upstream::Failure;

    fn copy() -> CopyName {
        let version = VersionId::of(&Version { etag: "v".to_owned(), size: 1 << 40 });
        let stamp = Stamp { made_at: Time(2000), purged_at: Time(1000) };
        CopyName { file: [7; 32], stamp, version, random: 9 }
    }

    fn failure() -> Relayed {
        Failure::upstream(StatusCode::BAD_GATEWAY, "it failed").relayed()
    }

    fn fixture(hex: &str) -> Vec<u8> {
        hex::decode(hex.trim()).unwrap()
    }

    #[test]
    fn a_report_of_format_1_is_read_and_written() {
        let position = Position {
            tag: 1,
            range: 10..1 << 40,
            at: 20,
            keeps_up: true,
            is_answered: false,
            has_left: true,
            purchases: 3,
            refusal: Some(Refusal { failure: failure(), is_passing: true }),
            payer: Some(String::new()),
        };
        let damage = Damage { tag: 2, copy: copy(), block: 5 };
        let handover =
            Handover { tag: 4, copy: copy(), held: [0..10, 20..30].into_iter().collect() };
        let mut report =
            Report { readers: vec![position], damage: vec![damage], handover: Some(handover) };
        let stored = fixture(include_str!("../../../../tests/fixtures/report-1.hex"));
        assert_eq!(Report::decode(&stored).as_ref(), Some(&report));

        report.readers[0].payer = Some("search".to_owned());
        let with_names = [&stored[..], b"\x01\x01\x06search"].concat();
        assert_eq!(hex::encode(report.encode()), hex::encode(&with_names));
        assert_eq!(Report::decode(&with_names), Some(report));
    }

    #[test]
    fn a_bulletin_of_format_1_is_read_and_written() {
        let held: Spans = [0..10, 20..1 << 40].into_iter().collect();
        let headers = vec![("content-type".to_owned(), "application/gzip".to_owned())];
        let ends = [
            End::Bypass,
            End::NoRoom,
            End::Replaced,
            End::Refused,
            End::LinksFail(Some(403)),
            End::Fail(failure()),
        ];
        let verdict = |end| Verdict {
            may_answer: true,
            buy: Some(3),
            limit: Some(30),
            end: Some(end),
            first: held.clone(),
        };
        let bulletin = Bulletin {
            stock: Some(Stock { copy: copy(), held: held.clone(), headers }),
            asked: held.clone(),
            verdicts: (0..).zip(ends.map(verdict)).collect(),
            noted: vec![2],
        };
        let stored = fixture(include_str!("../../../../tests/fixtures/bulletin-1.hex"));
        assert_eq!(hex::encode(encode(&bulletin)), hex::encode(&stored));
        assert_eq!(decode(&stored), Some(bulletin));
    }
}
