//! Copies a directory into a new filesystem.
//!
//! One thread reads the source while another writes the image, with a bounded queue of batches between them.

use std::ffi::OsStr;
use std::ops::ControlFlow;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::{io, mem, panic, thread};

use rustix::io::Errno;
use stratafs_fs::transfer::{Filler, Item};
use stratafs_fs::{ErrorKind, Filesystem, MAIN_BRANCH};

use crate::error::Cause;
use crate::host::Source;
use crate::{Error, Observer, Progress};

const BATCH_BYTES: usize = 1 << 20;
const QUEUED_BATCHES: usize = 16;

/// Copies `source` into the main branch of `filesystem`, which is on `image`.
pub(crate) fn fill(
    filesystem: &mut Filesystem,
    image: &Path,
    source: Source,
    progress: &Observer<'_>,
) -> Result<Progress, Error> {
    let main = filesystem.version_named(MAIN_BRANCH).and_then(|main| Ok(main.ok_or(io::Error::from(Errno::NOENT))?));
    let mut filler = main.and_then(|main| filesystem.filler(main.handle)).map_err(|error| Error::new(image, error))?;
    let (sender, receiver) = mpsc::sync_channel(QUEUED_BATCHES);
    let (read, written) = thread::scope(|scope| {
        let reader = scope.spawn(|| read_batches(&source, sender));
        let written = write_batches(&mut filler, receiver, progress);
        (reader.join().unwrap_or_else(|cause| panic::resume_unwind(cause)), written)
    });
    let path = source.path().join(OsStr::from_bytes(&filler.current_path()));
    // Chooses the path that the message names: the image, or the source file that was being copied.
    let explain = |error: stratafs_fs::Error| match error.kind() {
        ErrorKind::ImageFull => Error::new(image, Cause::Full(error)),
        ErrorKind::Io | ErrorKind::Damaged => Error::new(image, error),
        _ => Error::new(&path, error),
    };
    // When the writer stops, the reader fails with a broken pipe. So the writer's outcome is reported first.
    let ControlFlow::Continue(copied) = written.map_err(explain)? else {
        return Err(Error::new(image, Cause::Cancelled));
    };
    read?;
    filler.finish().map_err(explain)?;
    Ok(copied)
}

fn read_batches(source: &Source, sender: SyncSender<Vec<Item>>) -> Result<(), Error> {
    let (mut batch, mut batch_bytes) = (Vec::new(), 0);
    source.walk(|item| {
        batch_bytes += item.weight_bytes();
        batch.push(item);
        if batch_bytes >= BATCH_BYTES {
            batch_bytes = 0;
            sender.send(mem::take(&mut batch)).map_err(|_| io::ErrorKind::BrokenPipe)?;
        }
        Ok(())
    })?;
    // This fails only if the writer has stopped, and the writer reports why.
    let _ = sender.send(batch);
    Ok(())
}

/// Writes every batch and returns the totals, or breaks if `progress` cancels.
fn write_batches(
    filler: &mut Filler<'_>,
    batches: Receiver<Vec<Item>>,
    progress: &Observer<'_>,
) -> stratafs_fs::Result<ControlFlow<(), Progress>> {
    let mut copied = Progress::default();
    for batch in batches {
        for item in batch {
            copied.count(&item);
            filler.take(item)?;
        }
        if progress(copied).is_break() {
            return Ok(ControlFlow::Break(()));
        }
    }
    Ok(ControlFlow::Continue(copied))
}
