//! The usage, for people.

use std::collections::BTreeMap;

use super::table::{incomplete, page, size, table};
use crate::base::size_like;
use crate::clients::{Allowance, Figures, Usage};
use crate::wme::Quota;

pub fn report(usage: &Usage) -> String {
    let mut head = vec![format!("Usage in {} (UTC), until {}", usage.month, usage.resets_at)];
    head.extend(incomplete(&usage.incomplete));
    if usage.now.starts_with(&usage.month) {
        head.push(format!("Account quota: {}", quota(usage)));
    }
    let by_api = usage.clients.iter().flat_map(|(name, client)| {
        client.apis.iter().map(|(api, figures)| row(name, api, figures))
    });
    let by_day = usage.days.iter().map(|(date, day)| {
        let [on_demand, snapshots, chunks] = counts(&day.quota).map(|count| count.to_string());
        let [_, _, requests, bytes, _, saved_bytes, upstream_bytes] = row("", "", &day.total);
        [date.clone(), on_demand, snapshots, chunks, requests, bytes, saved_bytes, upstream_bytes]
    });
    let budgets = usage.clients.iter().flat_map(|(name, client)| {
        client
            .budgets
            .iter()
            .map(move |(kind, budget)| format!("Budget of {name}: {}", used(kind, budget)))
    });
    page([
        head,
        spenders(usage),
        table(
            [
                "client",
                "api",
                ">requests",
                ">bytes",
                ">saved requests",
                ">saved bytes",
                ">upstream bytes",
            ],
            by_api.chain([row("total", "", &usage.total)]),
        ),
        table(
            [
                "day",
                ">on_demand",
                ">snapshots",
                ">chunks",
                ">requests",
                ">bytes",
                ">saved bytes",
                ">upstream bytes",
            ],
            by_day,
        ),
        budgets.collect(),
    ])
}

fn quota(usage: &Usage) -> String {
    let quotas =
        Vec::from_iter(usage.quota.iter().map(|(name, quota)| used(name, quota))).join("; ");
    match (&usage.quota_error, &usage.quota_read_at) {
        (Some(error), _) if quotas.is_empty() => format!("unknown ({error})"),
        (Some(error), Some(at)) => format!("{quotas} (upstream last told at {at}: {error})"),
        _ if quotas.is_empty() => "not read yet".to_owned(),
        _ => quotas,
    }
}

fn used(name: &str, &Allowance { used, limit }: &Allowance) -> String {
    match limit {
        Some(limit) if name == "bytes" => {
            format!("{name} {} of {}", size_like(used, limit), size_like(limit, limit))
        }
        Some(limit) => format!("{name} {used} of {limit}"),
        None => format!("{name} {used} (no limit)"),
    }
}

/// Each client's part of each quota, and of what a paid account is billed for.
fn spenders(usage: &Usage) -> Vec<String> {
    let ranked =
        Vec::from_iter(usage.ranking.iter().filter_map(|name| usage.clients.get_key_value(name)));
    let row = |name: &str, counts: [u64; 3], bytes| {
        let [on_demand, snapshots, chunks] = counts.map(|count| count.to_string());
        let percent = 100.0 * bytes as f64 / usage.total.upstream_bytes.max(1) as f64;
        [name.to_owned(), on_demand, snapshots, chunks, size(bytes), format!("{percent:.2}%")]
    };
    let (mut rows, mut sums) = (Vec::new(), [0u64; 3]);
    for (name, client) in ranked {
        let counts = counts(&client.quota);
        sums = std::array::from_fn(|at| sums[at].saturating_add(counts[at]));
        rows.push(row(name, counts, client.total.upstream_bytes));
    }
    rows.extend((!rows.is_empty()).then(|| row("total", sums, usage.total.upstream_bytes)));
    table(
        ["client", ">on_demand", ">snapshots", ">chunks", ">upstream bytes", ">of all bytes"],
        rows,
    )
}

fn counts(by_quota: &BTreeMap<String, u64>) -> [u64; 3] {
    Quota::ALL.map(|quota| by_quota.get(quota.name()).copied().unwrap_or(0))
}

fn row(name: &str, api: &str, figures: &Figures) -> [String; 7] {
    [
        name.to_owned(),
        api.to_owned(),
        figures.requests.to_string(),
        size(figures.bytes),
        figures.saved_requests.to_string(),
        size(figures.saved_bytes),
        size(figures.upstream_bytes),
    ]
}
