//! Lays out the rows of `list` so that they fit the terminal.
//!
//! A table that is too wide gives up, in this order: its generous spacing, then the seconds and the time of day, and
//! then having a long name on the same line as the rest of its row. In a pipe only the spacing is given up, so that a
//! script always finds the same fields.

use std::io::{self, IsTerminal};

/// Name, kind, time, two sizes, and a note that may be empty.
pub(crate) type Row = [String; 6];

const DEFAULT_COLUMNS: usize = 80;
/// The least widths of the roomy layout.
const ROOMY_WIDTHS: [usize; 5] = [4, 8, 20, 10, 10];
/// Lengths to which `2026-03-02T09:30:00Z` can be cut.
const MINUTES: usize = "2026-03-02T09:30".len();
const DATE: usize = "2026-03-02".len();

/// The width of the terminal that standard output is, if it is one.
pub(crate) fn terminal_columns() -> Option<usize> {
    let columns = || rustix::termios::tcgetwinsize(io::stdout()).map_or(0, |size| usize::from(size.ws_col));
    io::stdout().is_terminal().then(columns).map(|columns| if columns == 0 { DEFAULT_COLUMNS } else { columns })
}

/// The first row is the heading.
pub(crate) fn lay_out(mut rows: Vec<Row>, terminal_columns: Option<usize>) -> Vec<String> {
    let columns = terminal_columns.unwrap_or(DEFAULT_COLUMNS);
    let fits = |lines: &Vec<String>| lines.iter().all(|line| width(line) <= columns);
    let aligned = |rows: &[Row], least, gap| {
        let widths = widths(rows, least);
        Some(rows.iter().map(|row| line(row, widths, gap)).collect()).filter(fits)
    };
    if let Some(lines) = aligned(&rows, ROOMY_WIDTHS, "  ").or_else(|| aligned(&rows, [0; 5], " ")) {
        return lines;
    }
    for length in [MINUTES, DATE].into_iter().filter(|_| terminal_columns.is_some()) {
        for [_, _, time, ..] in rows.iter_mut().skip(1).filter(|[_, _, time, ..]| time.ends_with('Z')) {
            time.truncate(length);
            time.extend((length == MINUTES).then_some('Z'));
        }
        if let Some(lines) = aligned(&rows, [0; 5], " ") {
            return lines;
        }
    }
    // The column of names gets what the others leave.
    let mut widths = widths(&rows, [0; 5]);
    let whole = rows.iter().map(|row| width(&line(row, widths, " "))).max().unwrap_or(0);
    widths[0] = (widths[0] + columns).saturating_sub(whole);
    let mut lines = Vec::new();
    for mut row in rows {
        if width(&row[0]) <= widths[0] {
            lines.push(line(&row, widths, " "));
        } else if terminal_columns.is_some() {
            lines.extend([std::mem::take(&mut row[0]), line(&row, widths, " ")]);
        } else {
            lines.push(line(&row, [0; 5], " "));
        }
    }
    lines
}

fn width(text: &str) -> usize {
    text.chars().count()
}

fn widths(rows: &[Row], least: [usize; 5]) -> [usize; 5] {
    std::array::from_fn(|column| rows.iter().map(|row| width(&row[column])).fold(least[column], usize::max))
}

fn line([name, kind, time, sees, holds, note]: &Row, [a, b, c, d, e]: [usize; 5], gap: &str) -> String {
    format!("{name:a$}{gap}{kind:b$}{gap}{time:c$}{gap}{sees:>d$}{gap}{holds:>e$}{gap}{note}").trim_end().into()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rows(name: &str) -> Vec<Row> {
        let heading = ["NAME", "KIND", "CREATED", "SEES", "EXCLUSIVE", ""];
        let row = [name, "snapshot", "2026-03-02T09:30:00Z", "123.4 MiB", "12.0 KiB", "automatic"];
        [heading, row].map(|row| row.map(String::from)).into()
    }

    #[test]
    fn a_narrow_table_is_roomy() {
        let expected = "● before  snapshot  2026-03-02T09:30:00Z   123.4 MiB    12.0 KiB  automatic";
        assert_eq!(lay_out(rows("● before"), None)[1], expected);
    }

    #[test]
    fn a_terminal_is_never_overrun_and_a_pipe_keeps_every_field() {
        for length in 1..=80 {
            let name = "n".repeat(length);
            let lines = lay_out(rows(&name), Some(80));
            assert!(lines.iter().all(|line| width(line) <= 80) && lines[1].starts_with(&name), "{lines:?}");
            let piped = lay_out(rows(&name), None);
            assert_eq!(piped[1].split_whitespace().collect::<Vec<_>>().join(" "), rows(&name)[1].join(" "));
        }
        let automatic = lay_out(rows("● main-auto-2026-03-02T093000Z"), Some(80));
        assert_eq!(automatic[1], "● main-auto-2026-03-02T093000Z snapshot 2026-03-02 123.4 MiB  12.0 KiB automatic");
    }
}
