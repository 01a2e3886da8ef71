//! Markdown tables, and the figures in them.

use std::fmt;

pub(crate) struct Table {
    /// The heading, then the body.
    rows: Vec<Vec<String>>,
}

impl Table {
    pub(crate) fn new(heading: impl IntoIterator<Item = impl ToString>) -> Self {
        let mut table = Self { rows: Vec::new() };
        table.row(heading);
        table
    }

    pub(crate) fn row(&mut self, cells: impl IntoIterator<Item = impl ToString>) {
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

/// Three significant digits below 100; above, a whole number with its thousands set apart.
pub(crate) fn figure(value: f64) -> String {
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

/// The cells that give a measured ratio, the least that it should be, and whether it is.
pub(crate) fn verdict(measure: &str, ratio: f64, target: f64) -> [String; 4] {
    let met = if ratio >= target { "yes" } else { "no" };
    [measure.to_owned(), format!("{}×", figure(ratio)), format!("{target}×"), met.to_owned()]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn figures_keep_three_digits_and_group_thousands() {
        let figures = [0.0, 0.012_34, 1.234, 12.34, 123.4, 1_234.0, 123_456.0, 1_234_567.0].map(figure);
        assert_eq!(figures, ["0", "0.0123", "1.23", "12.3", "123", "1,234", "123,456", "1,234,567"]);
    }
}
