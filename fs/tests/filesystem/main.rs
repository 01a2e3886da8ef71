//! Exact cases of the filesystem's behaviour, without a mount, on both indexes.

#![allow(clippy::unwrap_used, reason = "the helpers fail a test by panicking")]

mod attributes;
mod data;
mod diff;
mod files;
mod image;
mod merge;
mod merge_bases;
mod merge_rules;
mod merge_text;
mod merge_times;
mod names;
mod restore;
mod retention;
mod settings;
mod transfer;
mod versions;
