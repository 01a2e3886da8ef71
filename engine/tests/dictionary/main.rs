//! The dictionary against one map for each version, through the public API, on both indexes.
//!
//! `STRATAFS_SEEDS=100..200 cargo test -p stratafs-engine --test dictionary` runs other seeds. A failure names its own.
#![cfg(test)]

mod model;
mod random;
mod threaded;

use std::ops::Range;
use std::sync::Arc;

use stratafs_engine::device::MemoryDevice;
use stratafs_engine::{Engine, FormatOptions, IndexKind, OpenOptions};

use random::Shape;

/// Runs `test` for each seed, and says which one failed.
fn for_each_seed(default: Range<u64>, test: impl Fn(u64)) {
    let parse = |text: String| text.split_once("..").map(|(from, to)| from.parse().unwrap()..to.parse().unwrap());
    for seed in std::env::var("STRATAFS_SEEDS").map_or(default, |text| parse(text).expect("a range of seeds")) {
        // Only a failing test shows its output.
        println!("STRATAFS_SEEDS={seed}..{}", seed + 1);
        test(seed);
    }
}

/// Small nodes and close levels, so that little data makes deep trees and many compactions.
fn format(index: IndexKind, seed: u64) -> Arc<MemoryDevice> {
    let device = Arc::new(MemoryDevice::new(1 << 30));
    let mut options = FormatOptions::default();
    options.index = index;
    options.node_bytes = if seed % 3 == 2 { 16 << 10 } else { 4 << 10 };
    options.level_ratio = if seed.is_multiple_of(2) { 2 } else { 4 };
    Engine::format(device.clone(), &options).unwrap();
    device
}

fn open(device: &Arc<MemoryDevice>, background: bool) -> Engine {
    let mut options = OpenOptions::default();
    options.cache_bytes = 512 << 10;
    options.buffer_bytes = Some(64 << 10);
    options.background = background;
    options.paranoid = true;
    Engine::open(device.clone(), &options).unwrap()
}

macro_rules! tests_on {
    ($module:ident, $index:expr) => {
        mod $module {
            use super::*;

            #[test]
            fn a_chain_matches_the_model() {
                for_each_seed(0..2, |seed| random::run($index, Shape::Chain, seed));
            }

            #[test]
            fn a_star_matches_the_model() {
                for_each_seed(2..4, |seed| random::run($index, Shape::Star, seed));
            }

            #[test]
            fn the_papers_random_tree_matches_the_model() {
                for_each_seed(4..7, |seed| random::run($index, Shape::Random, seed));
            }

            #[test]
            fn one_huge_version_among_tiny_ones_matches_the_model() {
                for_each_seed(7..9, |seed| random::run($index, Shape::HugeAndTiny, seed));
            }

            #[test]
            fn one_key_rewritten_in_every_version_matches_the_model() {
                for_each_seed(9..11, |seed| random::run($index, Shape::OneKey, seed));
            }

            #[test]
            fn readers_see_whole_transactions_beside_writers_and_background_work() {
                for_each_seed(0..1, |seed| threaded::run($index, seed));
            }
        }
    };
}

tests_on!(stratified, IndexKind::Stratified);
tests_on!(cow, IndexKind::Cow);
