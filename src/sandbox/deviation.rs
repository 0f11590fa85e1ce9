//! Ways in which the real service might differ from what is known of it.

/// Each breaks an assumption of `docs/upstream.md`, so that tests can see the check find it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Deviation {
    /// A token states half the life that `expires_in` does.
    ShortTokens,
    CountsEveryPlan,
    /// A lookup that finds nothing is not counted.
    FreeMisses,
    /// `Accept-Language` changes an article.
    VariesByLanguage,
    /// The API host sends a file itself.
    DirectDownloads,
    CountsHeads,
    FreeDownloads,
    /// A download's HEAD always gets 404.
    HeadFindsNothing,
    HeadHasOtherEtag,
    /// A link lasts 20 s, though it says 60.
    ShortLinks,
    /// A transfer ends when its link does.
    CutsAtExpiry,
    /// Storage closes a connection that was unread for 50 s.
    ImpatientStorage,
    IgnoresRange,
    IgnoresIfMatch,
    /// A stream begins with a blank line, before any event.
    EarlyHeaders,
    /// A stream is always NDJSON.
    IgnoresAccept,
    AllowsNoOrigin,
    /// SSE has a space that NDJSON lacks.
    FormatsDiffer,
    /// Only the first of a stream's filters applies.
    FirstFilterWins,
    /// Naming one field of `event` brings all of them.
    WholeEvent,
    /// A seek by time starts 5 ms late.
    LateSeek,
    /// A seek in `since_per_partition` starts 30 s late.
    VeryLateSeek,
    /// A part is every tenth partition.
    InterleavedParts,
    /// A stream's query wins over its JSON body.
    QueryWins,
    ExclusiveOffsets,
    IgnoresOffsets,
    IgnoresTimes,
}
