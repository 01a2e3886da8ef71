//! Tests of checking, repair, scrub and dedup, on images in memory and on both indexes.

#![allow(clippy::unwrap_used)]

mod damage;
mod dedup;
mod image;
mod planted;
mod preen;
mod salvage;
mod sharing;
