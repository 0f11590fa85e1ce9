//! Columns of text, for people.

use crate::base::printable;

/// A title that begins with `>` marks a column of figures, which is aligned to the right. No rows give no lines.
pub fn table<const N: usize>(
    titles: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> Vec<String> {
    let heading = titles.map(|title| title.trim_start_matches('>').to_owned());
    let rows = Vec::from_iter([heading].into_iter().chain(rows));
    let widths: [usize; N] =
        std::array::from_fn(|at| rows.iter().map(|row| row[at].chars().count()).max().unwrap_or(0));
    let line = |row: &[String; N]| {
        let cells = (0..N).map(|at| match (titles[at].starts_with('>'), &row[at], widths[at]) {
            (true, cell, width) => format!("{cell:>width$}  "),
            (false, cell, width) => format!("{cell:<width$}  "),
        });
        String::from_iter(cells).trim_end().to_owned()
    };
    if rows.len() > 1 { rows.iter().map(line).collect() } else { Vec::new() }
}

/// The parts that have any lines, with a blank line between them.
pub fn page(parts: impl IntoIterator<Item = Vec<String>>) -> String {
    let part =
        |lines: Vec<String>| Vec::from_iter(lines.iter().map(|line| printable(line))).join("\n");
    Vec::from_iter(parts.into_iter().filter(|lines| !lines.is_empty()).map(part)).join("\n\n")
}

pub fn size(bytes: u64) -> String {
    bytesize::ByteSize(bytes).to_string()
}

/// The warning that goes with a reply's `incomplete`.
pub fn incomplete(cause: &Option<String>) -> Vec<String> {
    Vec::from_iter(cause.iter().map(|why| format!("warning: these figures are incomplete: {why}")))
}
