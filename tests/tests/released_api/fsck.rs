//! The public items of `stratafs-fsck` 0.1.0.

use std::fmt::{Debug, Display};
use std::sync::Arc;

use stratafs_engine::Result;
use stratafs_engine::device::Device;
use stratafs_fsck::{Options, Problem, Progress, Report, check, repair};

use crate::AutoTraits;

fields!(Options { data: bool, exhaustive: bool, memory_bytes: Option<usize> });
implements!(Options: Clone, Default, Send, Sync, Unpin);
const _: fn(&mut Options, Box<dyn Fn(Progress<'_>) + Send + Sync>) = Options::on_progress;

implements!(Problem: Clone, Debug, Display, Eq, AutoTraits);

fields!(Progress<'static> { phase: &'static str, done: u64, total: u64 });
implements!(Progress<'static>: Debug, Copy, AutoTraits);

fields!(Report {
    problems: Vec<Problem>,
    notes: Vec<String>,
    lost: Vec<String>,
    remaining: Vec<Problem>,
    versions: u64,
    inodes: u64,
    used_bytes: u64,
});
implements!(Report: Clone, Debug, Default, Display, AutoTraits);
const _: fn(&Report) -> bool = Report::is_clean;

const _: fn(Arc<dyn Device>, &Options) -> Result<Report> = check;

const _: fn(Arc<dyn Device>, &Options) -> Result<Report> = repair;
