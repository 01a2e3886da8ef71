//! Bar charts of ratios. The axis is logarithmic, and each bar starts at 1, so gains and losses look equally large.

use std::fmt;

use serde::Deserialize;

use crate::svg::{Axis, CENTRED, COLOURS, GRID, RIGHT_ALIGNED, TITLE, begin, line, text, tick_label};
use crate::times;

const WIDTH: f64 = 900.0;
const LEFT: f64 = 300.0;
const RIGHT: f64 = 870.0;
const BAR_HEIGHT: f64 = 14.0;
const GROUP_GAP: f64 = 10.0;
const LEGEND_COLUMNS: usize = 4;
/// The axis extends this many times beyond the longest bars, to leave space for their labels.
const LABEL_MARGIN: f64 = 1.8;

/// The bars of one measure.
#[derive(Deserialize)]
pub struct Group {
    /// What was measured.
    pub label: String,
    /// One ratio for each series of the chart, where that series has one.
    pub ratios: Vec<Option<f64>>,
}

/// Displays as a whole SVG document.
#[derive(Deserialize)]
pub struct RatioChart {
    /// The heading.
    pub title: String,
    /// The names of the contenders.
    pub series: Vec<String>,
    /// The measures, from top to bottom. Those without a ratio are left out.
    pub groups: Vec<Group>,
}

impl Group {
    /// Each ratio that a logarithmic axis can show, with the colour of its series.
    fn bars(&self) -> impl Iterator<Item = (f64, &'static str)> {
        let coloured = self.ratios.iter().zip(COLOURS.into_iter().cycle());
        coloured.filter_map(|(ratio, colour)| Some((ratio.filter(|ratio| ratio.is_normal() && *ratio > 0.0)?, colour)))
    }

    fn height(&self) -> f64 {
        self.bars().count() as f64 * BAR_HEIGHT
    }
}

impl fmt::Display for RatioChart {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let groups: Vec<_> = self.groups.iter().filter(|group| group.height() > 0.0).collect();
        let ratios = || groups.iter().flat_map(|group| group.bars()).map(|(ratio, _)| ratio);
        let (low, high) = (ratios().fold(1.0, f64::min) / LABEL_MARGIN, ratios().fold(1.0, f64::max) * LABEL_MARGIN);
        let axis = Axis::logarithmic(low, high, (LEFT, RIGHT));
        let top = 50.0 + 18.0 * self.series.len().div_ceil(LEGEND_COLUMNS) as f64;
        let bottom = top + groups.iter().map(|group| group.height() + GROUP_GAP).sum::<f64>();

        begin(out, WIDTH, bottom + 30.0)?;
        text(out, LEFT, 28.0, TITLE, &self.title)?;
        for (index, (name, colour)) in self.series.iter().zip(COLOURS.iter().cycle()).enumerate() {
            let (column, row) = ((index % LEGEND_COLUMNS) as f64, (index / LEGEND_COLUMNS) as f64);
            text(out, LEFT + 140.0 * column, 52.0 + 18.0 * row, &format!(r#"fill="{colour}""#), &format!("■ {name}"))?;
        }
        for &tick in &axis.ticks {
            let x = axis.position(tick);
            line(out, &[(x, top - 4.0), (x, bottom)], if tick == 1.0 { r#"stroke="black""# } else { GRID })?;
            text(out, x, bottom + 18.0, CENTRED, &format!("{}×", tick_label(tick)))?;
        }
        let mut y = top;
        for group in groups {
            text(out, LEFT - 12.0, y + group.height() / 2.0 + 4.0, RIGHT_ALIGNED, &group.label)?;
            for (ratio, colour) in group.bars() {
                let (middle, end) = (y + BAR_HEIGHT / 2.0, axis.position(ratio));
                let stroke = format!(r#"stroke="{colour}" stroke-width="{}""#, BAR_HEIGHT - 1.0);
                line(out, &[(axis.position(1.0), middle), (end, middle)], &stroke)?;
                let (x, alignment) = if ratio >= 1.0 { (end + 4.0, "") } else { (end - 4.0, RIGHT_ALIGNED) };
                text(out, x, middle + 4.5, alignment, &times(ratio))?;
                y += BAR_HEIGHT;
            }
            y += GROUP_GAP;
        }
        writeln!(out, "</svg>")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_ratios_that_can_be_drawn_get_a_bar() {
        let group = |label: &str, ratios: &[Option<f64>]| Group { label: label.into(), ratios: ratios.into() };
        let groups = vec![group("shown", &[Some(0.5), Some(20.0)]), group("hidden", &[None, Some(0.0)])];
        let svg = RatioChart { title: "t".into(), series: vec!["a".into(), "b".into()], groups }.to_string();
        assert_eq!(svg.matches("stroke-width").count(), 2);
        assert!(svg.contains(">0.500×<") && svg.contains(">20.0×<") && !svg.contains("hidden"), "{svg}");
    }
}
