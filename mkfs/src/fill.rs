//! Copies a directory into a new filesystem.
//!
//! One thread reads the host while another fills the image, with a bounded queue between them. A node gets its mode,
//! attributes and times last, so that writing to it cannot change them and its children inherit nothing from it.

use std::collections::HashMap;
use std::ffi::{CString, OsStr};
use std::fs::Metadata;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::{io, mem, panic, thread};

use rustix::io::Errno;
use stratafs_fs::{Bulk, Caller, Content, Filesystem, Kind, MAIN_BRANCH, NodeId, SetAttributes, Timestamp};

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
    // A failure to write stops the reader too, so it comes first.
    let path = source.path().join(filler.current_path());
    let explain = |error: stratafs_fs::Error| match Errno::from_raw_os_error(error.errno()) {
        Errno::NOSPC => Error::new(image, format!("{error}; give a larger --size")),
        Errno::CANCELED => Error::new(image, "cancelled, so no image was made"),
        Errno::IO | Errno::ROFS => Error::new(image, error),
        _ => Error::new(&path, error),
    };
    written.map_err(explain)?;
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
    // If the filler has gone, it has an error of its own to report.
    let _ = sender.send(batch);
    Ok(())
}

/// A node that has begun and not ended.
struct Open {
    node: NodeId,
    metadata: Box<Metadata>,
    written_end: u64,
}

struct Filler<'a> {
    bulk: Bulk<'a>,
    /// The root first.
    open: Vec<Open>,
    /// The path of the node at hand, for errors.
    names: Vec<CString>,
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

    fn take_batches(&mut self, batches: Receiver<Vec<Item>>, progress: &Observer<'_>) -> stratafs_fs::Result<()> {
        for batch in batches {
            batch.into_iter().try_for_each(|item| self.take(item))?;
            if progress(self.copied).is_break() {
                return Err(io::Error::from(Errno::CANCELED).into());
            }
        }
        Ok(())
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
        // After the size, since truncating drops a file's capabilities.
        xattrs.iter().try_for_each(|(name, value)| self.bulk.set_xattr(node, name, value))?;
        self.names.pop();
        Ok(())
    }
}

fn mode(metadata: &Metadata) -> u16 {
    (metadata.mode() & 0o7777) as u16
}

fn content<'a>(metadata: &Metadata, symlink_target: &'a [u8]) -> stratafs_fs::Result<Content<'a>> {
    // The kernel's device numbers have 32 bits, which are the low ones of what `stat` gives.
    let rdev = metadata.rdev() as u32;
    Ok(match Kind::from_mode(metadata.mode()).ok_or(io::Error::from(Errno::OPNOTSUPP))? {
        Kind::File => Content::File,
        Kind::Directory => Content::Directory,
        Kind::Symlink => Content::Symlink(symlink_target),
        Kind::CharDevice => Content::CharDevice(rdev),
        Kind::BlockDevice => Content::BlockDevice(rdev),
        Kind::Fifo => Content::Fifo,
        Kind::Socket => Content::Socket,
    })
}
