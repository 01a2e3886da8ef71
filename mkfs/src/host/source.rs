//! Reads a directory or a file of the host as a sequence of [`Item`]s.
//!
//! The walk is depth first, with an explicit stack, and every call is relative to an open directory. So neither the
//! length of a path nor the size of the thread's stack limits it, and it never follows a symlink out of the tree.
//! Entries are sorted by name. That is the order of the image's keys, and it makes the result reproducible.

use std::collections::HashMap;
use std::ffi::{CStr, CString, OsStr};
use std::fs::{File, Metadata};
use std::io;
use std::mem::MaybeUninit;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::buffer::spare_capacity;
use rustix::fs::{self as host, FileType, Mode, OFlags, RawDir, SeekFrom};
use rustix::io::Errno;
use stratafs_fs::transfer::{Header, Item, PIECE_BYTES, Xattrs};
use stratafs_fs::{BRANCHES_FOLDER, Kind, SNAPSHOTS_FOLDER, Timestamp};

use super::descriptor_path;
use super::prefetch::{GROUP_FILES, prefetch};
use crate::Error;
use crate::error::Cause;

const READABLE: OFlags = OFlags::NONBLOCK.union(OFlags::NOCTTY);
/// The kernel's limit for the value of an attribute, and for the list of their names.
const XATTR_BYTES: usize = 64 << 10;

/// A device number and an inode number of the host.
type Identity = (u64, u64);

/// A directory or a file to copy.
#[derive(Debug)]
pub struct Source {
    path: PathBuf,
    root: File,
    skipped: Option<Identity>,
}

impl Source {
    /// Opens a directory or a file of any kind. A symlink at `path` itself is followed.
    pub fn open(path: &Path) -> Result<Self, Error> {
        let open = |flags| host::open(path, flags | OFlags::CLOEXEC, Mode::empty()).map(File::from);
        let root = Entry::open_with(FileType::Unknown, |flags| Ok(open(flags)?));
        Ok(Self { path: path.into(), root: root.map_err(|error| Error::new(path, error))?.file, skipped: None })
    }

    /// Opens a directory that is to be the root of an image.
    pub(crate) fn open_root(path: &Path) -> Result<Self, Error> {
        let root = host::open(path, OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty());
        let root = File::from(root.map_err(|error| Error::new(path, error))?);
        for reserved in [SNAPSHOTS_FOLDER, BRANCHES_FOLDER].map(OsStr::from_bytes) {
            let is_listed =
                || std::fs::read_dir(path).into_iter().flatten().flatten().any(|it| it.file_name() == reserved);
            // At the root of a stratafs mount these names can be looked up, but are not listed and so not copied.
            if path.join(reserved).symlink_metadata().is_ok() && is_listed() {
                return Err(Error::new(path.join(reserved), Cause::ReservedName));
            }
        }
        Ok(Self { path: path.into(), root, skipped: None })
    }

    /// Leaves out the image, should it lie within the directory.
    #[must_use]
    pub fn without(self, image: Identity) -> Self {
        Self { skipped: Some(image), ..self }
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    /// Opens everything that [`Self::walk`] would, and counts the data without reading it.
    pub(crate) fn data_bytes(&self) -> Result<u64, Error> {
        Walk::new(self, false, |_| Ok(())).run()
    }

    /// Gives every item to `emit`, and stops at its first error.
    pub fn walk(&self, emit: impl FnMut(Item) -> io::Result<()>) -> Result<(), Error> {
        Walk::new(self, true, emit).run().map(drop)
    }
}

struct Directory {
    file: File,
    /// The entries still to visit, in reverse order.
    entries: Vec<(CString, FileType)>,
    /// The entry being visited.
    current: CString,
    /// How many of `entries` have not been prefetched yet.
    unfetched_count: usize,
}

impl Directory {
    fn prefetch_if_due(&mut self) {
        if self.entries.len() == self.unfetched_count {
            self.unfetched_count = self.unfetched_count.saturating_sub(GROUP_FILES);
            let group = self.entries[self.unfetched_count..].iter().rev();
            let files = group.filter(|(_, kind)| *kind == FileType::RegularFile);
            prefetch(files.filter_map(|(name, _)| open(&self.file, name, READABLE).ok()));
        }
    }
}

struct Walk<'a, F> {
    source: &'a Source,
    with_data: bool,
    unread_bytes: u64,
    emit: F,
    stack: Vec<Directory>,
    /// For each file with several names: its link id, and how many of the names have not been met yet.
    unmet_links: HashMap<Identity, (u64, u64)>,
    last_link_id: u64,
    scratch: Vec<u8>,
}

impl<'a, F: FnMut(Item) -> io::Result<()>> Walk<'a, F> {
    fn new(source: &'a Source, with_data: bool, emit: F) -> Self {
        let scratch = Vec::with_capacity(XATTR_BYTES);
        let (stack, unmet_links) = Default::default();
        Self { source, with_data, unread_bytes: 0, emit, stack, unmet_links, last_link_id: 0, scratch }
    }

    /// Returns the bytes of data that were counted instead of read, which is 0 if `with_data` is set.
    fn run(mut self) -> Result<u64, Error> {
        self.visit_all().map(|()| self.unread_bytes).map_err(|error| {
            let mut path = self.source.path.clone();
            path.extend(self.stack.iter().map(|directory| OsStr::from_bytes(directory.current.as_bytes())));
            Error::new(path, error)
        })
    }

    fn visit_all(&mut self) -> io::Result<()> {
        let (root, metadata) = (&self.source.root, self.source.root.metadata()?);
        let file = if metadata.is_dir() { open(root, c".", OFlags::DIRECTORY)? } else { root.try_clone()? };
        self.visit(Vec::new(), Entry { file, metadata })?;
        while let Some(directory) = self.stack.last_mut() {
            if self.with_data {
                directory.prefetch_if_due();
            }
            if let Some((name, listed_kind)) = directory.entries.pop() {
                directory.current.clone_from(&name);
                let entry = Entry::open(&directory.file, &name, listed_kind)?;
                self.visit(name.into_bytes(), entry)?;
            } else if let Some(directory) = self.stack.pop() {
                let xattrs = read_xattrs(&directory.file, true, &mut self.scratch)?;
                (self.emit)(Item::End { xattrs })?;
            }
        }
        Ok(())
    }

    fn enter(&mut self, file: File) -> io::Result<()> {
        let mut buffer = [MaybeUninit::uninit(); 32 << 10];
        let mut listing = RawDir::new(&file, &mut buffer);
        let mut entries = Vec::new();
        while let Some(entry) = listing.next().transpose()? {
            if entry.file_name() != c"." && entry.file_name() != c".." {
                entries.push((entry.file_name().to_owned(), entry.file_type()));
            }
        }
        entries.sort_unstable_by(|a, b| b.0.cmp(&a.0));
        self.stack.push(Directory { file, unfetched_count: entries.len(), entries, current: CString::default() });
        Ok(())
    }

    fn visit(&mut self, name: Vec<u8>, Entry { file, metadata }: Entry) -> io::Result<()> {
        let identity = (metadata.dev(), metadata.ino());
        if Some(identity) == self.source.skipped {
            return Ok(());
        }
        if let Some((link_id, unmet)) = self.unmet_links.remove(&identity) {
            if unmet > 1 {
                self.unmet_links.insert(identity, (link_id, unmet - 1));
            }
            return (self.emit)(Item::Link { name, link_id });
        }
        let mut header = header(&file, &metadata)?;
        if !metadata.is_dir() && metadata.nlink() > 1 {
            self.last_link_id += 1;
            self.unmet_links.insert(identity, (self.last_link_id, metadata.nlink() - 1));
            header.link_id = Some(self.last_link_id);
        }
        (self.emit)(Item::Begin { name, header })?;
        if metadata.is_dir() {
            return self.enter(file);
        }
        if metadata.is_file() {
            self.read_data(&file, &metadata)?;
        }
        let xattrs = read_xattrs(&file, metadata.is_file(), &mut self.scratch)?;
        (self.emit)(Item::End { xattrs })
    }

    fn read_data(&mut self, file: &File, metadata: &Metadata) -> io::Result<()> {
        let size_bytes = metadata.len();
        // Finding holes costs two system calls, so it is skipped for a small file that is fully allocated.
        let is_dense = size_bytes <= PIECE_BYTES && metadata.blocks() * 512 >= size_bytes;
        let mut offset = 0;
        while offset < size_bytes {
            let mut end = size_bytes;
            if !is_dense {
                match host::seek(file, SeekFrom::Data(offset)) {
                    Err(Errno::NXIO) => break,
                    Err(_) => {}
                    Ok(start) => (offset, end) = (start, end.min(host::seek(file, SeekFrom::Hole(start))?)),
                }
            }
            if !self.with_data {
                self.unread_bytes += end.saturating_sub(offset);
                offset = offset.max(end);
            }
            while offset < end {
                let wanted = (end - offset).min(PIECE_BYTES) as usize;
                let mut bytes = Vec::with_capacity(wanted);
                let read = rustix::io::retry_on_intr(|| rustix::io::pread(file, spare_capacity(&mut bytes), offset))?;
                if read == 0 {
                    return Err(io::Error::other("shrank while it was being copied"));
                }
                (self.emit)(Item::Data { offset, bytes })?;
                offset += read as u64;
            }
        }
        Ok(())
    }
}

struct Entry {
    /// Open for reading if it is a file or a directory. Opening anything else could block or have side effects.
    file: File,
    metadata: Metadata,
}

impl Entry {
    fn open(directory: &File, name: &CStr, listed_kind: FileType) -> io::Result<Self> {
        Self::open_with(listed_kind, |flags| open(directory, name, flags))
    }

    fn open_with(listed_kind: FileType, open: impl Fn(OFlags) -> io::Result<File>) -> io::Result<Self> {
        let with = |flags| {
            let file = open(flags)?;
            io::Result::Ok(Self { metadata: file.metadata()?, file })
        };
        if matches!(listed_kind, FileType::RegularFile | FileType::Directory) {
            return with(READABLE);
        }
        let entry = with(OFlags::PATH)?;
        if entry.metadata.is_file() || entry.metadata.is_dir() { with(READABLE) } else { Ok(entry) }
    }
}

fn header(file: &File, metadata: &Metadata) -> io::Result<Header> {
    let kind = Kind::from_mode(metadata.mode()).ok_or(Errno::OPNOTSUPP)?;
    Ok(Header {
        kind,
        mode: (metadata.mode() & 0o7777) as u16,
        uid: metadata.uid(),
        gid: metadata.gid(),
        // The kernel's device numbers have 32 bits, which are the low ones of what `stat` gives.
        rdev: metadata.rdev() as u32,
        size: if kind == Kind::File { metadata.len() } else { 0 },
        atime: Timestamp { seconds: metadata.atime(), nanos: metadata.atime_nsec() as u32 },
        mtime: Timestamp { seconds: metadata.mtime(), nanos: metadata.mtime_nsec() as u32 },
        target: if kind == Kind::Symlink { host::readlinkat(file, c"", Vec::new())?.into_bytes() } else { Vec::new() },
        link_id: None,
    })
}

fn open(directory: &File, name: &CStr, flags: OFlags) -> io::Result<File> {
    Ok(host::openat(directory, name, flags | OFlags::NOFOLLOW | OFlags::CLOEXEC, Mode::empty())?.into())
}

/// If `file` is not `readable` it is an `O_PATH` descriptor, which `fgetxattr` refuses. Its path in `/proc` works.
fn read_xattrs(file: &File, readable: bool, scratch: &mut Vec<u8>) -> io::Result<Xattrs> {
    let path = (!readable).then(|| descriptor_path(file));
    let list = |buffer: &mut [u8]| match &path {
        None => host::flistxattr(file, buffer),
        Some(path) => host::listxattr(path, buffer),
    };
    // Most files have no attributes. Probing with one byte saves the kernel a 64 KiB allocation for each of them.
    if matches!(list(&mut [0]), Ok(0) | Err(Errno::OPNOTSUPP | Errno::NOENT)) {
        return Ok(Xattrs::new());
    }
    scratch.resize(XATTR_BYTES, 0);
    let length = list(scratch)?;
    let names = scratch[..length].to_vec();
    let mut xattrs = Xattrs::new();
    for name in names.split(|&byte| byte == 0).filter(|name| is_portable(name)) {
        let length = match &path {
            None => host::fgetxattr(file, name, &mut scratch[..])?,
            Some(path) => host::getxattr(path, name, &mut scratch[..])?,
        };
        if name.starts_with(b"system.") && names_unmapped_id(&scratch[..length]) {
            return Err(io::Error::other("its ACL names a user or group that this user namespace does not map"));
        }
        xattrs.push((name.to_vec(), scratch[..length].to_vec()));
    }
    Ok(xattrs)
}

/// Such an ACL shows the id -1, and once stored would make the kernel refuse the whole ACL.
fn names_unmapped_id(acl: &[u8]) -> bool {
    // After a header of 4 bytes, an entry has a tag, permissions and an id. The tags of users and groups are 2 and 8.
    let (entries, _) = acl.get(4..).unwrap_or_default().as_chunks::<8>();
    entries.iter().any(|entry| matches!(entry, [2 | 8, 0, _, _, 255, 255, 255, 255]))
}

/// Whether an attribute is copied. The others, such as `btrfs.compression`, are settings of the source filesystem.
fn is_portable(name: &[u8]) -> bool {
    ["user.", "trusted.", "security.", "system.posix_acl_"].iter().any(|prefix| name.starts_with(prefix.as_bytes()))
}
