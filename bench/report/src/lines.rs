//! Line charts as SVG, with a linear x axis and a logarithmic y axis.

use std::fmt;

use crate::svg::{Axis, CENTRED, COLOURS, GRID, RIGHT_ALIGNED, TITLE, begin, line, text, tick_label};

const WIDTH: f64 = 760.0;
const HEIGHT: f64 = 400.0;
const LEFT: f64 = 84.0;
const RIGHT: f64 = 560.0;
const TOP: f64 = 48.0;
const BOTTOM: f64 = 344.0;
/// Dash patterns tell the lines apart in print too.
const DASHES: [&str; 5] = ["none", "8 4", "2 3", "8 3 2 3", "4 4"];

/// One line of a chart.
pub struct Series {
    /// Its name in the legend.
    pub name: String,
    /// Points that a logarithmic axis cannot show are left out.
    pub points: Vec<(f64, f64)>,
}

/// Displays as a whole SVG document.
pub struct LineChart<'a> {
    /// The heading.
    pub title: &'a str,
    /// What the horizontal axis shows.
    pub x_label: &'a str,
    /// What the vertical axis shows.
    pub y_label: &'a str,
    /// The lines.
    pub series: Vec<Series>,
}

impl Series {
    fn visible(&self) -> impl Iterator<Item = (f64, f64)> {
        self.points.iter().copied().filter(|&(x, y)| x.is_finite() && x >= 0.0 && y.is_normal() && y > 0.0)
    }
}

impl LineChart<'_> {
    fn axes(&self) -> (Axis, Axis) {
        let points = || self.series.iter().flat_map(Series::visible);
        let low = points().map(|(_, y)| y).reduce(f64::min).unwrap_or(1.0);
        let high = points().map(|(_, y)| y).fold(low, f64::max);
        (
            Axis::linear(points().map(|(x, _)| x).fold(0.0, f64::max), (LEFT, RIGHT)),
            Axis::logarithmic(low, high, (BOTTOM, TOP)),
        )
    }

    fn draw_frame(&self, out: &mut fmt::Formatter<'_>, x_axis: &Axis, y_axis: &Axis) -> fmt::Result {
        text(out, LEFT, 28.0, TITLE, self.title)?;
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
            text(out, LEFT - 8.0, y + 4.0, RIGHT_ALIGNED, &tick_label(tick))?;
        }
        Ok(())
    }
}

impl fmt::Display for LineChart<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        begin(out, WIDTH, HEIGHT)?;
        let (x_axis, y_axis) = self.axes();
        self.draw_frame(out, &x_axis, &y_axis)?;
        for (index, series) in self.series.iter().enumerate() {
            let (colour, dashes) = (COLOURS[index % COLOURS.len()], DASHES[index % DASHES.len()]);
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
    fn names_are_escaped_and_impossible_points_left_out() {
        let series = vec![Series { name: "a<b".into(), points: vec![(1.0, 0.0), (2.0, f64::NAN), (3.0, 5.0)] }];
        let svg = LineChart { title: "t", x_label: "x", y_label: "y", series }.to_string();
        assert!(svg.contains("a&lt;b") && !svg.contains("NaN"));
        assert_eq!(svg.matches("<circle").count(), 1);
    }
}
