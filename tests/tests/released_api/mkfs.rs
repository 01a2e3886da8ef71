//! The public items of `stratafs-mkfs` 0.1.0.

use std::fmt::{Debug, Display};
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};

use stratafs_engine::{FormatOptions, Uuid};
use stratafs_mkfs::{Error, Observer, Options, Progress, Summary, create};

use crate::AutoTraits;

implements!(Error: Debug, Display, std::error::Error, AutoTraits);

fields!(Options { size_bytes: Option<u64>, format: FormatOptions, from: Option<PathBuf>, force: bool });
implements!(Options: Clone, Default, AutoTraits);

fields!(Progress { files: u64, bytes: u64 });
implements!(Progress: Debug, Default, Copy, Eq, AutoTraits);

fields!(Summary { size_bytes: u64, uuid: Uuid, copied: Progress });
implements!(Summary: Clone, Debug, AutoTraits);

const _: fn(&Path, &Options, &Observer<'_>) -> Result<Summary, Error> = create;

const _: fn(&'static (dyn Fn(Progress) -> ControlFlow<()> + Sync)) -> &'static Observer<'static> = |observer| observer;
