//! The parts that every chart is drawn with: axes, text, lines and colours.

use std::fmt;

/// Colours that stay distinct under colour blindness.
pub(crate) const COLOURS: [&str; 8] =
    ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#555555", "#56b4e9", "#e69f00", "#000000"];
pub(crate) const CENTRED: &str = r#"text-anchor="middle""#;
pub(crate) const RIGHT_ALIGNED: &str = r#"text-anchor="end""#;
pub(crate) const TITLE: &str = r#"font-size="16" font-weight="bold""#;
pub(crate) const GRID: &str = r##"stroke="#dddddd""##;

/// The values at which an axis has ticks. The first and the last are its ends.
pub(crate) struct Axis {
    pub(crate) ticks: Vec<f64>,
    scale: fn(f64) -> f64,
    /// Where its two ends are drawn.
    pixels: (f64, f64),
}

impl Axis {
    /// From 0 to at least `high`.
    pub(crate) fn linear(high: f64, pixels: (f64, f64)) -> Self {
        let rough = if high > 0.0 { high / 6.0 } else { 1.0 };
        let step = round_numbers(rough, &[1.0, 2.0, 5.0]).find(|&step| step >= rough).unwrap_or(rough);
        let ticks = (0..=(high / step).ceil().max(1.0) as u32).map(|tick| f64::from(tick) * step).collect();
        Self { ticks, scale: |value| value, pixels }
    }

    pub(crate) fn logarithmic(low: f64, high: f64, pixels: (f64, f64)) -> Self {
        let digits: &[f64] = if high / low > 300.0 { &[1.0] } else { &[1.0, 2.0, 5.0] };
        let mut ticks = Vec::new();
        for tick in round_numbers(low, digits) {
            if tick <= low {
                ticks.clear();
            }
            ticks.push(tick);
            if tick > high {
                break;
            }
        }
        Self { ticks, scale: f64::log10, pixels }
    }

    pub(crate) fn position(&self, value: f64) -> f64 {
        let [low, high, value] = [self.ticks[0], self.ticks[self.ticks.len() - 1], value].map(self.scale);
        self.pixels.0 + (self.pixels.1 - self.pixels.0) * (value - low) / (high - low)
    }
}

/// Each of `digits` times each power of ten, in order, from at or below `start`.
fn round_numbers(start: f64, digits: &[f64]) -> impl Iterator<Item = f64> {
    (start.log10().floor() as i32..).flat_map(move |power| digits.iter().map(move |digit| digit * 10_f64.powi(power)))
}

pub(crate) fn tick_label(value: f64) -> String {
    let (unit, suffix) =
        [(1e9, "G"), (1e6, "M"), (1e3, "k")].into_iter().find(|&(unit, _)| value >= unit).unwrap_or((1.0, ""));
    format!("{}{suffix}", (value / unit) as f32)
}

/// Opens a document with a white background. The caller closes it with `</svg>`.
pub(crate) fn begin(out: &mut fmt::Formatter<'_>, width: f64, height: f64) -> fmt::Result {
    let (size, view) = (format!(r#"width="{width}" height="{height}""#), format!(r#"viewBox="0 0 {width} {height}""#));
    writeln!(out, r#"<svg xmlns="http://www.w3.org/2000/svg" {size} {view} font-family="sans-serif" font-size="13">"#)?;
    writeln!(out, r#"<rect {size} fill="white"/>"#)
}

pub(crate) fn text(out: &mut fmt::Formatter<'_>, x: f64, y: f64, attributes: &str, content: &str) -> fmt::Result {
    let content = content.replace('&', "&amp;").replace('<', "&lt;");
    writeln!(out, r#"<text x="{x:.1}" y="{y:.1}" {attributes}>{content}</text>"#)
}

pub(crate) fn line(out: &mut fmt::Formatter<'_>, points: &[(f64, f64)], attributes: &str) -> fmt::Result {
    let points: Vec<_> = points.iter().map(|(x, y)| format!("{x:.1},{y:.1}")).collect();
    writeln!(out, r#"<polyline points="{}" fill="none" {attributes}/>"#, points.join(" "))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn axes_enclose_their_values_in_round_ticks() {
        assert_eq!(Axis::linear(9.0, (0.0, 1.0)).ticks, [0.0, 2.0, 4.0, 6.0, 8.0, 10.0]);
        assert_eq!(Axis::logarithmic(30.0, 150.0, (0.0, 1.0)).ticks, [20.0, 50.0, 100.0, 200.0]);
        assert_eq!(Axis::logarithmic(3.0, 2000.0, (300.0, 100.0)).position(100.0), 200.0);
        assert_eq!([0.05, 20.0, 2e5, 1.5e6].map(tick_label), ["0.05", "20", "200k", "1.5M"]);
    }
}
