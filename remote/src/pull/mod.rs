//! Fetching a snapshot. Its trees are compared with those of one that the image has, and the differences become a
//! stream, as another image would send it. The image checks that stream like any other.
//!
//! So a pull never replays history: its cost follows the two snapshots alone.

mod extents;
mod output;
mod plan;
mod run;
