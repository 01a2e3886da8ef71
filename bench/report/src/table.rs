//! Markdown tables, and the figures in them.

use std::fmt;

/// Displays as a Markdown table.
pub struct Table {
    /// The heading, then the body.
    rows: Vec<Vec<String>>,
}

impl Table {
    /// A table with these column headings, and no rows.
    pub fn new(heading: impl IntoIterator<Item = impl ToString>) -> Self {
        let mut table = Self { rows: Vec::new() };
        table.row(heading);
        table
    }

    /// Adds a row.
    pub fn row(&mut self, cells: impl IntoIterator<Item = impl ToString>) {
        self.rows.push(cells.into_iter().map(|cell| cell.to_string()).collect());
    }
}

impl fmt::Display for Table {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, row) in self.rows.iter().enumerate() {
            writeln!(formatter, "| {} |", row.join(" | "))?;
            if index == 0 {
                writeln!(formatter, "|{}", "---|".repeat(row.len()))?;
            }
        }
        Ok(())
    }
}

/// Formats a number: three significant digits below 100, and otherwise a whole number with thousands separators.
pub fn figure(value: f64) -> String {
    if value.is_normal() && value < 100.0 {
        let decimals = (2.0 - value.abs().log10().floor()) as usize;
        return format!("{value:.decimals$}");
    }
    let mut text = format!("{value:.0}");
    for position in (1..text.len().saturating_sub(2)).rev().step_by(3) {
        text.insert(position, ',');
    }
    text
}

/// A ratio, such as `1.75×`.
pub fn times(ratio: f64) -> String {
    format!("{}×", figure(ratio))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_table_is_markdown() {
        let mut table = Table::new(["a", "b"]);
        table.row([1, 2]);
        assert_eq!(table.to_string(), "| a | b |\n|---|---|\n| 1 | 2 |\n");
    }

    #[test]
    fn figures_keep_three_digits_and_group_thousands() {
        let figures = [0.0, 0.012_34, 1.234, 12.34, 123.4, 1_234.0, 123_456.0, 1_234_567.0].map(figure);
        assert_eq!(figures, ["0", "0.0123", "1.23", "12.3", "123", "1,234", "123,456", "1,234,567"]);
    }
}
