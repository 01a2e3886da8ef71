//! Line charts as SVG, with a linear x axis and a logarithmic y axis.

use std::fmt;

const WIDTH: f64 = 760.0;
const HEIGHT: f64 = 400.0;
const LEFT: f64 = 84.0;
const RIGHT: f64 = 560.0;
const TOP: f64 = 48.0;
const BOTTOM: f64 = 344.0;
/// Colours that stay apart under colour blindness. Dashes tell the lines apart in print too.
const STROKES: [(&str, &str); 5] =
    [("#0072b2", "none"), ("#d55e00", "8 4"), ("#009e73", "2 3"), ("#cc79a7", "8 3 2 3"), ("#555555", "4 4")];

pub(crate) struct Series {
    pub(crate) name: String,
    /// Points that a logarithmic axis cannot show are left out.
    pub(crate) points: Vec<(f64, f64)>,
}

/// Displays as a whole SVG document.
pub(crate) struct Chart<'a> {
    pub(crate) title: &'a str,
    pub(crate) x_label: &'a str,
    pub(crate) y_label: &'a str,
    pub(crate) series: Vec<Series>,
}

impl Series {
    fn visible(&self) -> impl Iterator<Item = (f64, f64)> {
        self.points.iter().copied().filter(|&(x, y)| x.is_finite() && x >= 0.0 && y.is_normal() && y > 0.0)
    }
}

/// The values at which an axis has ticks. The first and the last are its ends.
struct Axis {
    ticks: Vec<f64>,
    scale: fn(f64) -> f64,
    pixels: (f64, f64),
}

impl Axis {
    fn linear(high: f64) -> Self {
        let rough = if high > 0.0 { high / 6.0 } else { 1.0 };
        let step = round_numbers(rough, &[1.0, 2.0, 5.0]).find(|&step| step >= rough).unwrap_or(rough);
        let ticks = (0..=(high / step).ceil().max(1.0) as u32).map(|tick| f64::from(tick) * step).collect();
        Self { ticks, scale: |value| value, pixels: (LEFT, RIGHT) }
    }

    fn logarithmic(low: f64, high: f64) -> Self {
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
        Self { ticks, scale: f64::log10, pixels: (BOTTOM, TOP) }
    }

    fn position(&self, value: f64) -> f64 {
        let [low, high, value] = [self.ticks[0], self.ticks[self.ticks.len() - 1], value].map(self.scale);
        self.pixels.0 + (self.pixels.1 - self.pixels.0) * (value - low) / (high - low)
    }
}

/// Each of `digits` times each power of ten, in order, from at or below `start`.
fn round_numbers(start: f64, digits: &[f64]) -> impl Iterator<Item = f64> {
    (start.log10().floor() as i32..).flat_map(move |power| digits.iter().map(move |digit| digit * 10_f64.powi(power)))
}

fn tick_label(value: f64) -> String {
    let (unit, suffix) =
        [(1e9, "G"), (1e6, "M"), (1e3, "k")].into_iter().find(|&(unit, _)| value >= unit).unwrap_or((1.0, ""));
    format!("{}{suffix}", (value / unit) as f32)
}

fn text(out: &mut fmt::Formatter<'_>, x: f64, y: f64, attributes: &str, content: &str) -> fmt::Result {
    let content = content.replace('&', "&amp;").replace('<', "&lt;");
    writeln!(out, r#"<text x="{x:.1}" y="{y:.1}" {attributes}>{content}</text>"#)
}

fn line(out: &mut fmt::Formatter<'_>, points: &[(f64, f64)], attributes: &str) -> fmt::Result {
    let points: Vec<_> = points.iter().map(|(x, y)| format!("{x:.1},{y:.1}")).collect();
    writeln!(out, r#"<polyline points="{}" fill="none" {attributes}/>"#, points.join(" "))
}

impl Chart<'_> {
    fn axes(&self) -> (Axis, Axis) {
        let points = || self.series.iter().flat_map(Series::visible);
        let low = points().map(|(_, y)| y).reduce(f64::min).unwrap_or(1.0);
        let high = points().map(|(_, y)| y).fold(low, f64::max);
        (Axis::linear(points().map(|(x, _)| x).fold(0.0, f64::max)), Axis::logarithmic(low, high))
    }

    fn draw_frame(&self, out: &mut fmt::Formatter<'_>, x_axis: &Axis, y_axis: &Axis) -> fmt::Result {
        const CENTRED: &str = r#"text-anchor="middle""#;
        const GRID: &str = r##"stroke="#dddddd""##;
        text(out, LEFT, 28.0, r#"font-size="16" font-weight="bold""#, self.title)?;
        text(out, f64::midpoint(LEFT, RIGHT), BOTTOM + 42.0, CENTRED, self.x_label)?;
        let upright = format!(r#"{CENTRED} transform="rotate(-90)""#);
        text(out, -f64::midpoint(TOP, BOTTOM), 24.0, &upright, &format!("{} (log scale)", self.y_label))?;
        for &tick in &x_axis.ticks {
            let x = x_axis.position(tick);
            line(out, &[(x, TOP), (x, BOTTOM)], GRID)?;
            text(out, x, BOTTOM + 20.0, CENTRED, &tick_label(tick))?;
        }
        for &tick in &y_axis.ticks {
            let y = y_axis.position(tick);
            line(out, &[(LEFT, y), (RIGHT, y)], GRID)?;
            text(out, LEFT - 8.0, y + 4.0, r#"text-anchor="end""#, &tick_label(tick))?;
        }
        Ok(())
    }
}

impl fmt::Display for Chart<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let size = format!(r#"width="{WIDTH}" height="{HEIGHT}""#);
        let view = format!(r#"viewBox="0 0 {WIDTH} {HEIGHT}""#);
        writeln!(
            out,
            r#"<svg xmlns="http://www.w3.org/2000/svg" {size} {view} font-family="sans-serif" font-size="13">"#
        )?;
        writeln!(out, r#"<rect {size} fill="white"/>"#)?;
        let (x_axis, y_axis) = self.axes();
        self.draw_frame(out, &x_axis, &y_axis)?;
        for (index, (series, (colour, dashes))) in self.series.iter().zip(STROKES.iter().cycle()).enumerate() {
            let stroke = format!(r#"stroke="{colour}" stroke-width="2" stroke-dasharray="{dashes}""#);
            let points: Vec<_> = series.visible().map(|(x, y)| (x_axis.position(x), y_axis.position(y))).collect();
            line(out, &points, &stroke)?;
            for (x, y) in points {
                writeln!(out, r#"<circle cx="{x:.1}" cy="{y:.1}" r="3" fill="{colour}"/>"#)?;
            }
            let legend_y = TOP + 8.0 + 22.0 * index as f64;
            line(out, &[(RIGHT + 14.0, legend_y), (RIGHT + 42.0, legend_y)], &stroke)?;
            text(out, RIGHT + 48.0, legend_y + 4.0, "", &series.name)?;
        }
        writeln!(out, "</svg>")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn axes_enclose_their_values_in_round_ticks() {
        assert_eq!(Axis::linear(9.0).ticks, [0.0, 2.0, 4.0, 6.0, 8.0, 10.0]);
        assert_eq!(Axis::logarithmic(30.0, 150.0).ticks, [20.0, 50.0, 100.0, 200.0]);
        assert_eq!(Axis::logarithmic(3.0, 2000.0).position(100.0), f64::midpoint(TOP, BOTTOM));
        assert_eq!([0.05, 20.0, 2e5, 1.5e6].map(tick_label), ["0.05", "20", "200k", "1.5M"]);
    }

    #[test]
    fn names_are_escaped_and_impossible_points_left_out() {
        let series = vec![Series { name: "a<b".into(), points: vec![(1.0, 0.0), (2.0, f64::NAN), (3.0, 5.0)] }];
        let svg = Chart { title: "t", x_label: "x", y_label: "y", series }.to_string();
        assert!(svg.contains("a&lt;b") && !svg.contains("NaN"));
        assert_eq!(svg.matches("<circle").count(), 1);
    }
}
