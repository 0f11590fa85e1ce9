//! What is assumed, and what to do if it is wrong. `docs/upstream.md` has each row's source.
//!
//! A wrong untriable row loses no data. It costs a needless or slower login, a refused password, a wrong
//! time for the quota's reset, more counted requests, or an aborted stream. Only `read_only` could do more:
//! a request on a stale connection would act twice.

use serde::Serialize;

/// An assumption's name in the report and the manual.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Name {
    Hosts,
    TokenLife,
    RefreshLife,
    RefreshLimit,
    Lockout,
    Challenge,
    PasswordLength,
    PasswordRefusal,
    Revocation,
    QuotaReport,
    FreePlan,
    QuotaReset,
    FailuresCount,
    OpenPaths,
    ReadOnly,
    LookupVariants,
    Redirect,
    DownloadCounts,
    LinkLife,
    UnreadConnection,
    HeadFindsFiles,
    HeadMatchesStorage,
    Ranges,
    SdkRanges,
    SilentStart,
    StreamFormats,
    SameEvents,
    Backlog,
    StreamEnds,
    DateField,
    SeekByTime,
    Partitions,
    StreamParameters,
    Retention,
    InclusiveOffsets,
    ResumeParameters,
}

/// One assumption.
pub struct Row {
    pub name: Name,
    pub claim: &'static str,
    pub kind: Kind,
}

pub enum Kind {
    /// The assumption cannot be tried harmlessly, for this reason.
    Untriable(&'static str),
    Triable {
        /// What happens if it is wrong.
        harm: &'static str,
        /// What prevents that, as lines of the settings file. Harmless rows need none.
        settings: &'static [&'static str],
    },
}

const NO_RESUME: &[&str] = &["streams.resume = false"];
const NO_SHARING: &[&str] = &["streams.share = false"];
const NO_DOWNLOAD_CACHE: &[&str] = &["downloads.cache_dir unset", "downloads.cache_url unset"];
const CHANGES_THE_PASSWORD: &str = "it would change the password";

pub const ROWS: [Row; 36] = [
    triable(
        Name::Hosts,
        "The realtime host serves the streams, and the API host the rest",
        "Those streams fail.",
        &["upstream.realtime_url = the host that serves the streams"],
    ),
    triable(
        Name::TokenLife,
        "`expires_in` is the access token's life",
        "A token that ends early costs one renewal, and the request is sent again.",
        &[],
    ),
    untriable(Name::RefreshLife, "A refresh token lasts 90 days and 90 uses", "it takes 90 days"),
    untriable(Name::RefreshLimit, "The 91st refresh gets 429", "it would use up a refresh token"),
    untriable(
        Name::Lockout,
        "A 401 from auth may be an outage, and repeated wrong passwords lock the account",
        "it could lock the account",
    ),
    untriable(
        Name::Challenge,
        "A challenge's session is short-lived",
        "only a new account is challenged",
    ),
    untriable(
        Name::PasswordLength,
        "New passwords have 6 to 255 characters, codes 1 to 2048",
        CHANGES_THE_PASSWORD,
    ),
    untriable(
        Name::PasswordRefusal,
        "A 4xx answer to a password change means that nothing changed",
        CHANGES_THE_PASSWORD,
    ),
    untriable(
        Name::Revocation,
        "Revoking a refresh token revokes its access tokens",
        "it would revoke a token",
    ),
    triable(
        Name::QuotaReport,
        "`/v1/get-user` reports the quota",
        "The quota shows as unknown, and a 429 is not explained.",
        &[],
    ),
    triable(
        Name::FreePlan,
        "Only the free plan's requests are counted",
        "The status may show the wrong limits. Budgets still work.",
        &[],
    ),
    untriable(
        Name::QuotaReset,
        "Quotas reset with the calendar month in UTC",
        "it shows only at the end of a month",
    ),
    triable(
        Name::FailuresCount,
        "A lookup that finds nothing is counted too",
        "Budgets count a little more than upstream does.",
        &[],
    ),
    triable(
        Name::OpenPaths,
        "A live token gets 200 or 403 from `/v2/codes` and `/v2/namespaces`",
        "A token that ends early may be renewed late; `wme-proxy admin login` renews it at once.",
        &[],
    ),
    untriable(Name::ReadOnly, "GET and POST only read", "a caller cannot see it"),
    triable(
        Name::LookupVariants,
        "Lookups vary only by path, parameters, Accept, Accept-Encoding and Origin",
        "The cache could give a caller the reply that was meant for another.",
        &[
            "cache.metadata_ttl = \"0s\"",
            "cache.on_demand_ttl = \"0s\"",
            "cache.not_found_ttl = \"0s\"",
        ],
    ),
    triable(
        Name::Redirect,
        "A download's GET is a redirect to a presigned link",
        "Downloads are relayed and resumed, but not cached, and each request is counted.",
        &[],
    ),
    triable(
        Name::DownloadCounts,
        "A download's GET is counted, and its HEAD is not",
        "If HEADs count, the download cache spends one every 3 s. If GETs do not, budgets count too much.",
        NO_DOWNLOAD_CACHE,
    ),
    triable(
        Name::LinkLife,
        "A link lasts 60 s, or less if it says so, and a transfer begun in time may run on",
        "Downloads still finish, at one more counted request for each refusal or break.",
        &[],
    ),
    triable(
        Name::UnreadConnection,
        "Storage lets a connection go unread for minutes",
        "A download that pauses for that long costs one more counted request.",
        &[],
    ),
    triable(
        Name::HeadFindsFiles,
        "A file whose HEAD gets 404 does not exist",
        "The download cache answers 404 for files that exist.",
        NO_DOWNLOAD_CACHE,
    ),
    triable(
        Name::HeadMatchesStorage,
        "HEAD's ETag and length are those in storage",
        "Downloads are not cached, and each new ETag costs one more counted request.",
        NO_DOWNLOAD_CACHE,
    ),
    triable(
        Name::Ranges,
        "Storage honours one Range, and If-Match",
        "A broken download may be aborted instead of resumed. It never gets wrong bytes.",
        &[],
    ),
    untriable(
        Name::SdkRanges,
        "SDKs fetch ten ranges of up to 25 MiB at once",
        "it is about your programs, not the service",
    ),
    triable(
        Name::SilentStart,
        "Realtime sends no header before the first event, and no heartbeat",
        "Upstream's heartbeats are passed on.",
        &[],
    ),
    triable(
        Name::StreamFormats,
        "Accept chooses a stream's format, and any Origin is allowed",
        "A stream that began with a heartbeat aborts, or is open to an origin that upstream refuses.",
        &["streams.heartbeat = \"0s\""],
    ),
    triable(
        Name::SameEvents,
        "SSE and NDJSON carry the same JSON, in any order of fields and filters",
        "A reader may get the events that another reader's request selects.",
        NO_SHARING,
    ),
    untriable(
        Name::Backlog,
        "3 s of only live events mean that no backlog is left",
        "it decides only when readers share a connection, so at worst they wait",
    ),
    untriable(
        Name::StreamEnds,
        "Any end of a stream is an interruption",
        "a caller cannot make upstream fail",
    ),
    triable(
        Name::DateField,
        "Naming `event.date_published` adds only it and the event's position",
        "Readers may get fields that they did not ask for, or a break may abort their stream.",
        NO_RESUME,
    ),
    triable(
        Name::SeekByTime,
        "A seek to an event's `date_published` finds that event again",
        "The proxy allows for 10 s of difference. With more, a resume by time may abort or miss events.",
        NO_RESUME,
    ),
    triable(
        Name::Partitions,
        "There are 50 partitions, five in each of 10 parts",
        "A resume may abort, or silently miss a partition.",
        NO_RESUME,
    ),
    triable(
        Name::StreamParameters,
        "A stream's parameters are read from the query or the body as docs/streams.md says",
        "The proxy may silently select other events than upstream would.",
        NO_RESUME,
    ),
    triable(
        Name::Retention,
        "Events are kept for 48 hours",
        "A reader that was away for longer silently misses events. Below 24 hours, so can a resume.",
        NO_RESUME,
    ),
    triable(
        Name::InclusiveOffsets,
        "Offsets only rise, and `offsets` is inclusive",
        "A resume may silently miss events.",
        NO_RESUME,
    ),
    triable(
        Name::ResumeParameters,
        "With `parts`, upstream honours `offsets` and `since_per_partition` in a JSON body",
        "A resume aborts, or silently misses events.",
        NO_RESUME,
    ),
];

const fn triable(
    name: Name,
    claim: &'static str,
    harm: &'static str,
    settings: &'static [&'static str],
) -> Row {
    Row { name, claim, kind: Kind::Triable { harm, settings } }
}

const fn untriable(name: Name, claim: &'static str, reason: &'static str) -> Row {
    Row { name, claim, kind: Kind::Untriable(reason) }
}
