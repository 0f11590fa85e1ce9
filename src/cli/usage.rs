//! The usage, for people.

use bytesize::ByteSize;

use crate::base::printable;
use crate::clients::{Allowance, Figures, Usage};

const COLUMNS: [(&str, usize); 6] = [
    ("requests", 9),
    ("counted", 8),
    ("bytes", 10),
    ("saved requests", 14),
    ("saved bytes", 11),
    ("upstream bytes", 14),
];

pub fn report(usage: &Usage) -> String {
    let mut lines = vec![format!("Usage in {} (UTC), until {}", usage.month, usage.resets_at)];
    lines.extend(
        usage.incomplete.iter().map(|why| format!("warning: these figures are incomplete: {why}")),
    );
    if usage.now.starts_with(&usage.month) {
        lines.push(format!("Account quota: {}", quota(usage)));
    }
    let width = usage.clients.keys().map(String::len).fold(10, usize::max);

    lines.extend([String::new(), heading(width, "client", "api")]);
    for (name, client) in &usage.clients {
        lines.extend(client.apis.iter().map(|(api, figures)| row(width, name, api, figures)));
    }
    lines.push(row(width, "total", "", &usage.total));
    if !usage.days.is_empty() {
        lines.extend([String::new(), heading(width, "day", "")]);
        lines.extend(usage.days.iter().map(|(date, day)| row(width, date, "", &day.total)));
    }
    for (name, client) in &usage.clients {
        let budgets = client.budgets.iter();
        lines.extend(
            budgets.map(|(kind, budget)| format!("Budget of {name}: {}", used(kind, budget))),
        );
    }
    lines.extend(bill(usage, width));
    lines.iter().map(|line| printable(line)).collect::<Vec<_>>().join("\n")
}

fn quota(usage: &Usage) -> String {
    let quotas: Vec<_> = usage.quota.iter().map(|(name, quota)| used(name, quota)).collect();
    match (&usage.quota_error, quotas.is_empty()) {
        (_, false) => quotas.join("; "),
        (Some(error), true) => format!("unknown ({error})"),
        (None, true) => "not read yet".to_owned(),
    }
}

fn used(name: &str, allowance: &Allowance) -> String {
    let show = |amount: u64| if name == "bytes" { size(amount) } else { amount.to_string() };
    match allowance.limit {
        Some(limit) => format!("{name} {} of {}", show(allowance.used), show(limit)),
        None => format!("{name} {} (no limit)", show(allowance.used)),
    }
}

/// Each client's part of what a paid account is billed for.
fn bill(usage: &Usage, width: usize) -> Vec<String> {
    let total = usage.total.upstream_bytes;
    if total == 0 {
        return Vec::new();
    }
    let mut lines = vec![String::new(), "Upstream bytes by client:".to_owned()];
    for (name, client) in &usage.clients {
        let bytes = client.total.upstream_bytes;
        let percent = 100.0 * bytes as f64 / total as f64;
        lines.push(format!("{name:<width$}  {:>10}  {percent:>6.2}%", size(bytes)));
    }
    lines
}

fn heading(width: usize, first: &str, second: &str) -> String {
    line(width, first, second, COLUMNS.map(|(title, _)| title.to_owned()))
}

fn row(width: usize, name: &str, api: &str, figures: &Figures) -> String {
    let cells = [
        figures.requests.to_string(),
        figures.counted.to_string(),
        size(figures.bytes),
        figures.saved_requests.to_string(),
        size(figures.saved_bytes),
        size(figures.upstream_bytes),
    ];
    line(width, name, api, cells)
}

fn line(width: usize, first: &str, second: &str, cells: [String; COLUMNS.len()]) -> String {
    let cells = cells.iter().zip(COLUMNS).map(|(cell, (_, width))| format!("  {cell:>width$}"));
    format!("{first:<width$}  {second:<9}{}", cells.collect::<String>())
}

fn size(bytes: u64) -> String {
    ByteSize(bytes).to_string()
}
