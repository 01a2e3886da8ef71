//! Copies a directory into a new filesystem.
//!
//! One thread reads the source while another writes the image, with a bounded queue of batches between them. A file or
//! directory gets its final mode, extended attributes and times only after its contents. Otherwise writing the contents
//! would change the times, and children would inherit a default ACL or the set-group-id bit.

use std::collections::HashMap;
use std::ffi::{CString, OsStr};
use std::fs::Metadata;
use std::ops::ControlFlow;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::{io, mem, panic, thread};

use rustix::io::Errno;
use stratafs_fs::{Bulk, Caller, Content, ErrorKind, Filesystem, Kind, MAIN_BRANCH, NodeId, SetAttributes, Timestamp};

use crate::error::Cause;
use crate::source::{Identity, Item, Source, Xattrs};
use crate::{Error, Observer, Progress};

const BATCH_ITEMS: usize = 1024;
const BATCH_BYTES: usize = 1 << 20;
const QUEUED_BATCHES: usize = 16;

/// Copies `source` into the main branch of `filesystem`, which is on `image`.
pub(crate) fn fill(
    filesystem: &mut Filesystem,
    image: &Path,
    source: Source,
    progress: &Observer<'_>,
) -> Result<Progress, Error> {
    let mut filler = Filler::new(filesystem, source.metadata()?).map_err(|error| Error::new(image, error))?;
    let (sender, receiver) = mpsc::sync_channel(QUEUED_BATCHES);
    let (read, written) = thread::scope(|scope| {
        let reader = scope.spawn(|| read_batches(&source, sender));
        let written = filler.take_batches(receiver, progress);
        (reader.join().unwrap_or_else(|cause| panic::resume_unwind(cause)), written)
    });
    let path = source.path().join(filler.current_path());
    // Chooses the path that the message names: the image, or the source file that was being copied.
    let explain = |error: stratafs_fs::Error| match error.kind() {
        ErrorKind::ImageFull => Error::new(image, Cause::Full(error)),
        ErrorKind::Io | ErrorKind::Damaged => Error::new(image, error),
        _ => Error::new(&path, error),
    };
    // When the writer stops, the reader fails with a broken pipe. So the writer's outcome is reported first.
    if written.map_err(explain)?.is_break() {
        return Err(Error::new(image, Cause::Cancelled));
    }
    read?;
    filler.bulk.finish().map_err(explain)?;
    Ok(filler.copied)
}

fn read_batches(source: &Source, sender: SyncSender<Vec<Item>>) -> Result<(), Error> {
    let (mut batch, mut batch_bytes) = (Vec::new(), 0);
    source.walk(|item| {
        batch_bytes += match &item {
            Item::Data { bytes, .. } => bytes.len(),
            Item::End { xattrs } => xattrs.iter().map(|(_, value)| value.len()).sum(),
            _ => 0,
        };
        batch.push(item);
        if batch.len() >= BATCH_ITEMS || batch_bytes >= BATCH_BYTES {
            batch_bytes = 0;
            sender.send(mem::take(&mut batch)).map_err(|_| io::ErrorKind::BrokenPipe)?;
        }
        Ok(())
    })?;
    // This fails only if the writer has stopped, and the writer reports why.
    let _ = sender.send(batch);
    Ok(())
}

/// A file or directory whose [`Item::Begin`] has arrived, and whose [`Item::End`] has not.
struct Open {
    node: NodeId,
    metadata: Box<Metadata>,
    written_end: u64,
}

struct Filler<'a> {
    bulk: Bulk<'a>,
    /// The current file and its ancestors, starting at the root.
    open: Vec<Open>,
    /// The components of the current file's path, for error messages.
    names: Vec<CString>,
    /// The copies of source files that have several hard links.
    linked: HashMap<Identity, NodeId>,
    copied: Progress,
}

impl<'a> Filler<'a> {
    fn new(filesystem: &'a mut Filesystem, root: Metadata) -> stratafs_fs::Result<Self> {
        let main = filesystem.version_named(MAIN_BRANCH)?.ok_or(io::Error::from(Errno::NOENT))?.handle;
        Ok(Self {
            bulk: filesystem.bulk(main)?,
            open: vec![Open { node: main.root(), metadata: Box::new(root), written_end: 0 }],
            names: Vec::new(),
            linked: HashMap::new(),
            copied: Progress::default(),
        })
    }

    fn current_path(&self) -> PathBuf {
        self.names.iter().map(|name| OsStr::from_bytes(name.as_bytes())).collect()
    }

    /// Writes every batch, or breaks if `progress` cancels.
    fn take_batches(
        &mut self,
        batches: Receiver<Vec<Item>>,
        progress: &Observer<'_>,
    ) -> stratafs_fs::Result<ControlFlow<()>> {
        for batch in batches {
            batch.into_iter().try_for_each(|item| self.take(item))?;
            if progress(self.copied).is_break() {
                return Ok(ControlFlow::Break(()));
            }
        }
        Ok(ControlFlow::Continue(()))
    }

    fn take(&mut self, item: Item) -> stratafs_fs::Result<()> {
        let current = self.open.last_mut().expect("the root ends last");
        match item {
            Item::Begin { name, metadata, symlink_target } => {
                let content = content(&metadata, &symlink_target);
                let mode = if metadata.is_dir() { 0o700 } else { mode(&metadata) };
                let owner = Caller::new(metadata.uid(), metadata.gid());
                let made = content.and_then(|it| self.bulk.make(current.node, name.as_bytes(), it, mode, owner));
                self.names.push(name);
                let node = made?;
                if !metadata.is_dir() && metadata.nlink() > 1 {
                    self.linked.insert((metadata.dev(), metadata.ino()), node);
                }
                self.open.push(Open { node, metadata, written_end: 0 });
                self.copied.files += 1;
            }
            Item::Data { offset, bytes } => {
                self.bulk.write(current.node, offset, &bytes)?;
                current.written_end = offset + bytes.len() as u64;
                self.copied.bytes += bytes.len() as u64;
            }
            Item::End { xattrs } => self.end(xattrs)?,
            Item::Link { name, identity } => {
                let linked = self.bulk.link(self.linked[&identity], current.node, name.as_bytes());
                linked.inspect_err(|_| self.names.push(name))?;
                self.copied.files += 1;
            }
        }
        Ok(())
    }

    fn end(&mut self, xattrs: Xattrs) -> stratafs_fs::Result<()> {
        let Open { node, metadata, written_end } = self.open.pop().expect("the root ends last");
        let mut attributes = SetAttributes::default();
        attributes.size = (metadata.is_file() && written_end < metadata.len()).then_some(metadata.len());
        attributes.mode = (!metadata.is_symlink()).then(|| mode(&metadata));
        attributes.atime = Some(Timestamp { seconds: metadata.atime(), nanos: metadata.atime_nsec() as u32 });
        attributes.mtime = Some(Timestamp { seconds: metadata.mtime(), nanos: metadata.mtime_nsec() as u32 });
        self.bulk.set_attributes(node, &attributes)?;
        // Extended attributes are set after the size, because truncating drops a file's capabilities.
        xattrs.iter().try_for_each(|(name, value)| self.bulk.set_xattr(node, name, value))?;
        self.names.pop();
        Ok(())
    }
}

fn mode(metadata: &Metadata) -> u16 {
    (metadata.mode() & 0o7777) as u16
}

fn content<'a>(metadata: &Metadata, symlink_target: &'a [u8]) -> stratafs_fs::Result<Content<'a>> {
    // The kernel's device numbers have 32 bits: the low half of `st_rdev`.
    let rdev = metadata.rdev() as u32;
    Ok(
        match Kind::from_mode(metadata.mode())
            .ok_or_else(|| stratafs_fs::Error::new(Errno::OPNOTSUPP.raw_os_error(), "unknown type of file"))?
        {
            Kind::File => Content::File,
            Kind::Directory => Content::Directory,
            Kind::Symlink => Content::Symlink(symlink_target),
            Kind::CharDevice => Content::CharDevice(rdev),
            Kind::BlockDevice => Content::BlockDevice(rdev),
            Kind::Fifo => Content::Fifo,
            Kind::Socket => Content::Socket,
        },
    )
}
