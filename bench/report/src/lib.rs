//! What all benchmarks of the project share: alternating rounds, Markdown tables and SVG plots.
//!
//! Benchmarks that are not written in Rust reach the same code through the binary `stratafs-report`.

mod lines;
mod ratios;
mod rounds;
mod svg;
mod table;

pub use lines::{LineChart, Series};
pub use ratios::{Group, RatioChart};
pub use rounds::{alternate, median, try_alternate};
pub use table::{Table, figure, times};
