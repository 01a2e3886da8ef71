//! Writes a sequence of [`Item`]s to a new directory of the host.
//!
//! The items may come from any image, so none is trusted to stay inside that directory:
//!
//! - A name is one component, and is created exclusively, relative to an open directory. Nothing that exists is opened
//!   by name, and no symlink is followed.
//! - A hard link names a number, not a path. Each file with several names has a link of that number in a private
//!   directory, which is removed at the end.
//! - The root has mode 700 until its last item, so no other user can swap anything beneath it meanwhile.
//!
//! Only the innermost directory is open, so depth is not limited by the number of descriptors. A file gets its owner,
//! attributes, mode and times last, so that writing cannot change them and its children inherit nothing.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use rustix::fs::{self as host, AtFlags, FileType, Gid, Mode, OFlags, Timespec, Timestamps, Uid, XattrFlags};
use rustix::io::Errno;
use stratafs_engine::Uuid;
use stratafs_fs::transfer::{Header, Item, Xattrs};
use stratafs_fs::{Escaped, Kind, Timestamp};

use super::descriptor_path;
use crate::error::Cause;
use crate::{Error, Progress};

const ACLS: [&[u8]; 2] = [b"system.posix_acl_access", b"system.posix_acl_default"];

/// A directory that is being filled.
pub struct Destination<'a> {
    path: PathBuf,
    /// The innermost directory that has begun and not ended.
    directory: File,
    /// What has begun and not ended, the root first.
    open: Vec<Open>,
    links: Links,
    is_complete: bool,
    copied: Progress,
    report: &'a mut dyn FnMut(Error),
}

struct Open {
    name: Vec<u8>,
    header: Header,
    made: Made,
}

enum Made {
    /// With its inode number on the host.
    Directory(u64),
    /// With the end of what has been written.
    File(File, u64),
    /// A symlink, a device, a FIFO or a socket. These are never opened.
    Special,
    /// The host refused to make it.
    Nothing,
}

impl<'a> Destination<'a> {
    /// Makes the directory, or takes one that is empty. `report` is told of all that is left out of the copy.
    pub fn create(path: &Path, report: &'a mut dyn FnMut(Error)) -> Result<Self, Error> {
        let directory = create_root(path).map_err(|error| Error::new(path, error))?;
        let links = Links::create(&directory).map_err(|error| Error::new(path, error))?;
        let (open, copied) = Default::default();
        Ok(Self { path: path.into(), directory, open, links, is_complete: false, copied, report })
    }

    /// What has been written so far.
    pub fn copied(&self) -> Progress {
        self.copied
    }

    /// Writes the next item.
    pub fn take(&mut self, item: Item) -> Result<(), Error> {
        let name = item.name().unwrap_or_default().to_vec();
        self.copied.count(&item);
        self.write(item).map_err(|error| Error::new(self.path_of(&name), error))
    }

    /// Makes the copy durable. Fails unless the root has ended.
    pub fn finish(self) -> Result<(), Error> {
        if !self.is_complete {
            return Err(Error::new(self.path, Cause::CutShort));
        }
        host::syncfs(&self.directory).map_err(|error| Error::new(self.path, error))
    }

    /// The path of the innermost open file, or with a `name` that of an entry in it.
    fn path_of(&self, name: &[u8]) -> PathBuf {
        let names = self.open.iter().map(|open| &open.name[..]).chain([name]).filter(|name| !name.is_empty());
        names.fold(self.path.clone(), |path, name| path.join(OsStr::from_bytes(name)))
    }

    fn leave_out(&mut self, name: &[u8], what: impl std::fmt::Display) {
        let error = Error::new(self.path_of(name), Cause::LeftOut(what.to_string()));
        (self.report)(error);
    }

    fn write(&mut self, item: Item) -> io::Result<()> {
        if self.is_complete || !item.may_follow(self.open.last().map(|open| open.header.kind)) {
            return Err(io::Error::other("the items of the tree are malformed"));
        }
        match item {
            Item::Begin { name, header } => {
                let made = self.make(&name, &header)?;
                self.open.push(Open { name, header, made });
            }
            Item::Data { offset, bytes } => {
                if let Some(Open { made: Made::File(file, end), .. }) = self.open.last_mut() {
                    file.write_all_at(&bytes, offset)?;
                    *end = offset + bytes.len() as u64;
                }
            }
            Item::End { xattrs } => self.end(&xattrs)?,
            Item::Link { name, link_id } => {
                let number = link_id.to_string();
                match host::linkat(&self.links.directory, number, &self.directory, &name[..], AtFlags::empty()) {
                    Err(Errno::NOENT) => self.leave_out(&name, "left out, as was its other name"),
                    outcome => outcome?,
                }
            }
            Item::Damaged { name, cause } => self.leave_out(&name, cause),
        }
        Ok(())
    }

    fn make(&mut self, name: &[u8], header: &Header) -> io::Result<Made> {
        let private = Mode::RUSR | Mode::WUSR;
        let made = match header.kind {
            Kind::Directory => {
                if !self.open.is_empty() {
                    self.directory = make_directory(&self.directory, name)?;
                }
                return Ok(Made::Directory(self.directory.metadata()?.ino()));
            }
            _ if self.open.is_empty() => return Err(io::Error::other("the root of the version is not a directory")),
            Kind::File => {
                let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
                Made::File(host::openat(&self.directory, name, flags, private)?.into(), 0)
            }
            Kind::Symlink => host::symlinkat(&header.target[..], &self.directory, name).map(|()| Made::Special)?,
            special => {
                let kind = FileType::from_raw_mode(special.mode_bits());
                match host::mknodat(&self.directory, name, kind, private, header.rdev.into()) {
                    Err(error @ (Errno::PERM | Errno::OPNOTSUPP)) => {
                        self.leave_out(name, format_args!("a special file was left out: {error}"));
                        return Ok(Made::Nothing);
                    }
                    outcome => outcome.map(|()| Made::Special)?,
                }
            }
        };
        if let Some(link_id) = header.link_id {
            host::linkat(&self.directory, name, &self.links.directory, link_id.to_string(), AtFlags::empty())?;
        }
        Ok(made)
    }

    fn end(&mut self, xattrs: &Xattrs) -> io::Result<()> {
        let [above @ .., Open { name, header, made }] = &self.open[..] else { return Ok(()) };
        let mut parent = None;
        let refused = match made {
            Made::Directory(_) => {
                match above.last() {
                    // The new mode may forbid the way back up.
                    Some(Open { made: Made::Directory(inode), .. }) => {
                        parent = Some(open_parent(&self.directory, *inode)?);
                    }
                    _ => self.links.remove(&self.directory)?,
                }
                Target::Open(&self.directory).set_attributes(header, xattrs)?
            }
            Made::File(file, end) => {
                if *end != header.size {
                    file.set_len(header.size)?;
                }
                Target::Open(file).set_attributes(header, xattrs)?
            }
            Made::Special => Target::Named(&self.directory, name).set_attributes(header, xattrs)?,
            Made::Nothing => Vec::new(),
        };
        for (name, error) in refused {
            self.leave_out(b"", format_args!("the attribute {} was left out: {error}", Escaped(name)));
        }
        if let Some(parent) = parent {
            self.directory = parent;
        }
        self.open.pop();
        self.is_complete = self.open.is_empty();
        Ok(())
    }
}

/// The private directory in the root that has a link to each file with several names.
struct Links {
    directory: File,
    name: String,
}

impl Links {
    fn create(root: &File) -> io::Result<Self> {
        let name = format!(".stratafs-links-{}", Uuid::new_v4());
        Ok(Self { directory: make_directory(root, name.as_bytes())?, name })
    }

    fn remove(&self, root: &File) -> io::Result<()> {
        for entry in host::Dir::read_from(&self.directory)? {
            let entry = entry?;
            if !entry.file_name().to_bytes().starts_with(b".") {
                host::unlinkat(&self.directory, entry.file_name(), AtFlags::empty())?;
            }
        }
        Ok(host::unlinkat(root, &self.name, AtFlags::REMOVEDIR)?)
    }
}

/// A file whose attributes are to be set.
#[derive(Clone, Copy)]
enum Target<'a> {
    Open(&'a File),
    Named(&'a File, &'a [u8]),
}

impl Target<'_> {
    /// Returns the extended attributes that the host refused.
    fn set_attributes<'x>(self, header: &Header, xattrs: &'x Xattrs) -> io::Result<Vec<(&'x [u8], Errno)>> {
        // A change of owner clears capabilities and set-id bits, so it comes first.
        let mode = self.set_owner(header)?;
        // An ACL may take away the permission to set other attributes, so it comes last.
        let (acls, others): (Vec<_>, Vec<_>) = xattrs.iter().partition(|(name, _)| ACLS.contains(&&name[..]));
        let refusal = |(name, value): &'x (Vec<u8>, Vec<u8>)| Some((&name[..], self.set_xattr(name, value).err()?));
        let refused = others.into_iter().chain(acls).filter_map(refusal).collect();
        let timespec = |time: Timestamp| Timespec { tv_sec: time.seconds, tv_nsec: time.nanos.into() };
        let times = Timestamps { last_access: timespec(header.atime), last_modification: timespec(header.mtime) };
        match self {
            Self::Open(file) => host::fchmod(file, mode).and_then(|()| host::futimens(file, &times))?,
            Self::Named(directory, name) => {
                if header.kind != Kind::Symlink {
                    host::chmodat(directory, name, mode, AtFlags::empty())?;
                }
                host::utimensat(directory, name, &times, AtFlags::SYMLINK_NOFOLLOW)?;
            }
        }
        Ok(refused)
    }

    /// Sets the owner and the group where the user may, as `cp -a` does. Returns the mode, without the set-id bit of
    /// either that stayed the user's own.
    fn set_owner(self, header: &Header) -> io::Result<Mode> {
        let change = |uid: Option<u32>, gid: Option<u32>| {
            // This number means "no change" to the kernel.
            if uid == Some(u32::MAX) || gid == Some(u32::MAX) {
                return Ok(false);
            }
            let (uid, gid) = (uid.map(Uid::from_raw), gid.map(Gid::from_raw));
            let outcome = match self {
                Self::Open(file) => host::fchown(file, uid, gid),
                Self::Named(directory, name) => host::chownat(directory, name, uid, gid, AtFlags::SYMLINK_NOFOLLOW),
            };
            match outcome {
                Err(Errno::PERM | Errno::INVAL | Errno::OPNOTSUPP) => Ok(false),
                outcome => outcome.map(|()| true),
            }
        };
        let mut mode = Mode::from_raw_mode(header.mode.into());
        if !change(Some(header.uid), Some(header.gid))? {
            if !change(Some(header.uid), None)? {
                mode.remove(Mode::SUID);
            }
            if !change(None, Some(header.gid))? {
                mode.remove(Mode::SGID);
            }
        }
        Ok(mode)
    }

    fn set_xattr(self, name: &[u8], value: &[u8]) -> Result<(), Errno> {
        match self {
            Self::Open(file) => host::fsetxattr(file, name, value, XattrFlags::empty()),
            Self::Named(directory, entry) => {
                let path = descriptor_path(directory).join(OsStr::from_bytes(entry));
                host::lsetxattr(path, name, value, XattrFlags::empty())
            }
        }
    }
}

fn create_root(path: &Path) -> io::Result<File> {
    match fs::DirBuilder::new().mode(0o700).create(path) {
        Err(error) if error.kind() != ErrorKind::AlreadyExists => return Err(error),
        _ => {}
    }
    let taken = || io::Error::other("already exists; give a new or empty directory");
    let root = File::from(match host::open(path, OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty()) {
        Err(Errno::NOTDIR | Errno::NOENT) => return Err(taken()),
        outcome => outcome?,
    });
    let is_dot = |entry: host::DirEntry| matches!(entry.file_name().to_bytes(), b"." | b"..");
    if !host::Dir::read_from(&root)?.all(|entry| entry.is_ok_and(is_dot)) {
        return Err(taken());
    }
    // Whoever owns the directory could swap what is in it while root writes there.
    let user = rustix::process::geteuid();
    if user.is_root() && root.metadata()?.uid() != 0 {
        host::fchown(&root, Some(user), None).ok();
    }
    host::fchmod(&root, Mode::RWXU)?;
    // An ACL that the directory inherited would pass on to every file. A filesystem without ACLs has none to remove.
    ACLS.into_iter().for_each(|name| _ = host::fremovexattr(&root, name));
    Ok(root)
}

fn open_directory(parent: &File, name: &[u8]) -> io::Result<File> {
    Ok(host::openat(parent, name, OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC, Mode::empty())?.into())
}

fn make_directory(parent: &File, name: &[u8]) -> io::Result<File> {
    host::mkdirat(parent, name, Mode::RWXU)?;
    open_directory(parent, name)
}

fn open_parent(directory: &File, expected_inode: u64) -> io::Result<File> {
    let parent = open_directory(directory, b"..")?;
    if parent.metadata()?.ino() != expected_inode {
        return Err(io::Error::other("was moved while it was being written"));
    }
    Ok(parent)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A damaged or hostile image can yield any items at all.
    #[test]
    fn no_sequence_of_items_changes_anything_outside_the_directory() {
        let scratch = tempfile::tempdir().unwrap();
        let (outside, victim) = (scratch.path().join("outside"), scratch.path().join("outside/a"));
        fs::create_dir(&outside).and_then(|()| fs::write(&victim, "precious")).unwrap();
        let state = || {
            let of = |path| fs::metadata(path).map(|it| (it.ctime(), it.ctime_nsec(), it.nlink(), it.mode())).unwrap();
            (of(&outside), of(&victim), fs::read(&victim).unwrap(), fs::read_dir(scratch.path()).unwrap().count())
        };
        let (mut rng, mut made) = (fastrand::Rng::with_seed(1), 0);
        let paths = [outside.as_os_str().as_bytes(), victim.as_os_str().as_bytes(), b"../outside", b"../outside/a"];
        for round in 0..300 {
            let path = scratch.path().join(round.to_string());
            let mut ignore = |_| {};
            let mut destination = Destination::create(&path, &mut ignore).unwrap();
            let before = state();
            for step in 0..40 {
                let names = [&b"a"[..], b"b", b"c", b"a", b"b", b"..", b".", b"a/a", paths[rng.usize(..4)]];
                let name = if step == 0 { Vec::new() } else { names[rng.usize(..names.len())].to_vec() };
                let kinds = [Kind::Directory, Kind::File, Kind::Symlink, Kind::Symlink, Kind::Fifo];
                let (kind, link_id) = (kinds[if step == 0 { 0 } else { rng.usize(..5) }], rng.u64(..2));
                let (atime, mtime, target) = (Timestamp::default(), Timestamp::default(), paths[rng.usize(..4)].into());
                let link = rng.bool().then_some(link_id);
                let header =
                    Header { kind, mode: 0o707, uid: 7, gid: 7, rdev: 0, size: 1, atime, mtime, target, link_id: link };
                // The root never ends, and other files soon do, so that most items are tried in a directory.
                let choices = match &destination.open[..] {
                    [] => 0..1,
                    [_] => 0..6,
                    [.., open] if open.header.kind == Kind::Directory => 0..8,
                    _ => 4..12,
                };
                let item = match rng.u8(choices) {
                    0..4 => Item::Begin { name, header },
                    4 => Item::Link { name, link_id },
                    5 => Item::Data { offset: 0, bytes: b"overwritten".to_vec() },
                    _ => Item::End { xattrs: vec![(b"user.x".to_vec(), b"y".to_vec())] },
                };
                // Going on after a refusal tries more than a caller would.
                destination.take(item).ok();
            }
            made += fs::read_dir(&path).unwrap().count();
            assert_eq!(state(), before, "round {round}");
        }
        assert!(made > 300, "only {made} files were made");
    }
}
