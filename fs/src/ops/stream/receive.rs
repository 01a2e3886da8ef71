//! Applying a stream, to a hidden version that gets its name only when all of it has been checked.
//!
//! A stream is untrusted. Each record is refused unless it keeps the version's records consistent, and the end is
//! refused unless the directories form one tree.

use std::collections::{BTreeSet, HashSet};
use std::io::Read;

use stratafs_engine::{Object, Position, Uuid, Version};

use super::error::malformed;
use super::frame::FrameReader;
use super::record::{FileNumber, Name, Record, Span, Stat};
use crate::posix::create::{MAX_LINKS, check_new_name, check_target};
use crate::posix::extents::BLOCK;
use crate::posix::{acl, cleanup, create, extents, xattr_store};
use crate::types::ROOT_INODE;
use crate::volume::Volume;
use crate::volume::batch::Batch;
use crate::volume::edit::{Edit, InodeMut};
use crate::volume::globals::{NamedVersion, NewName};
use crate::volume::hidden::Hidden;
use crate::volume::records::{ACCESS_ACL, DEFAULT_ACL, Flags, Inode, Key};
use crate::volume::tree::{Tree, Xattrs};
use crate::{Caller, Error, Escaped, Kind, Result, Timestamp, VersionKind};

fn ensure(condition: bool, fault: &'static str) -> Result<()> {
    if condition { Ok(()) } else { Err(malformed(fault)) }
}

pub(crate) fn receive(volume: &Volume, input: &mut dyn Read) -> Result<NamedVersion> {
    let mut frames = FrameReader::start(input)?;
    let header = Header::read(volume, &mut frames)?;
    let mut receiver = Receiver::start(volume, header.base)?;
    receiver.apply_all(&mut frames)?;
    receiver.publish(frames, &header)
}

/// The first record of a stream, checked against the image.
pub(super) struct Header {
    pub(super) uuid: Uuid,
    created: Timestamp,
    name: Vec<u8>,
    pub(super) base: Option<Version>,
}

impl Header {
    pub(super) fn read(volume: &Volume, frames: &mut FrameReader<'_>) -> Result<Self> {
        let Record::Begin { uuid, created, name, base } = frames.next_record()? else {
            return Err(malformed("it has no beginning"));
        };
        let header = Self { uuid, created, name: name.to_vec(), base: None };
        volume.globals()?.check_free(&header.new_name())?;
        Ok(Self { base: base.map(|(uuid, name)| find_base(volume, uuid, name)).transpose()?, ..header })
    }

    fn new_name(&self) -> NewName<'_> {
        NewName { origin: Some((self.uuid, self.created)), ..NewName::new(VersionKind::Snapshot, &self.name) }
    }
}

fn find_base(volume: &Volume, uuid: Uuid, name: &[u8]) -> Result<Version> {
    if let Some(base) = volume.globals()?.snapshot_with(uuid)? {
        return volume.open_snapshot(base.handle)?.version();
    }
    let fault = match volume.version_named(name) {
        Ok(Some(_)) => "and the version of that name here is a different one",
        _ => "which this image does not have",
    };
    let cause = format!("the stream builds on the snapshot \"{}\", {fault}: send it whole", Escaped(name));
    Err(Error::new(libc::ENOENT, cause))
}

/// All that a receiver remembers from one record to the next.
pub(super) struct Progress {
    /// The hidden version that is being built.
    pub(super) version: Version,
    pub(super) base: Option<Version>,
    pub(super) applied_records: u64,
    /// The inode of each file number.
    files: Vec<Object>,
    /// The files that have no name at this point. Each is removed at the end, unless it gets one.
    unlinked: BTreeSet<Object>,
    /// The directories that were given a name, and so could be part of a cycle.
    moved_directories: Vec<Object>,
}

pub(super) struct Receiver<'a> {
    volume: &'a Volume,
    // The open transaction is dropped before the version is retired.
    batch: Batch<'a>,
    hidden: Hidden<'a>,
    progress: Progress,
}

impl<'a> Receiver<'a> {
    pub(super) fn start(volume: &'a Volume, base: Option<Version>) -> Result<Self> {
        let version = Hidden::leaf(volume, base)?.detach();
        let (files, unlinked, moved_directories) = (vec![ROOT_INODE], BTreeSet::new(), Vec::new());
        let mut receiver =
            Self::resume(volume, Progress { version, base, applied_records: 0, files, unlinked, moved_directories });
        if base.is_none() {
            create::make_root(receiver.batch.edit(0)?, Caller::default())?;
        }
        Ok(receiver)
    }

    pub(super) fn resume(volume: &'a Volume, progress: Progress) -> Self {
        let (batch, hidden) = (Batch::new(volume, progress.version, None), Hidden::reattach(volume, progress.version));
        Self { volume, batch, hidden, progress }
    }

    /// Leaves the version hidden, for `resume`. This is for when the input has failed: every record is committed then.
    pub(super) fn suspend(self) -> Progress {
        self.hidden.detach();
        self.progress
    }

    /// Applies records up to the last one.
    pub(super) fn apply_all(&mut self, frames: &mut FrameReader<'_>) -> Result<()> {
        loop {
            // An open transaction would keep freed space from reuse for as long as the sender takes.
            match frames.next(|| self.batch.commit())? {
                Record::End => return Ok(()),
                record => self.apply(record)?,
            }
            self.progress.applied_records += 1;
        }
    }

    /// Gives the snapshot its name, if it is valid and the input has ended.
    pub(super) fn publish(mut self, frames: FrameReader<'_>, header: &Header) -> Result<NamedVersion> {
        self.finish()?;
        frames.finish()?;
        self.hidden.publish(&header.new_name())
    }

    fn apply(&mut self, record: Record<'_>) -> Result<()> {
        match record {
            Record::Begin { .. } | Record::End => Err(malformed("it begins twice")),
            Record::Find(name) => self.find(name),
            Record::Create { kind, rdev, target } => self.create(kind, rdev, target),
            Record::Unlink(name) => self.unlink(name),
            Record::Link(name, file) => self.link(name, file),
            Record::Stat(file, stat) => self.set_stat(self.id(file)?, stat),
            Record::Xattrs(file, xattrs) => self.set_xattrs(self.id(file)?, &xattrs),
            Record::Write(span, patches) => self.write(&span, &patches),
            Record::Punch(span) => self.punch(&span),
            Record::Share { to, from, in_base, offset } => {
                let version = if in_base { self.base()? } else { self.progress.version };
                self.share(Position { version, object: self.id(from)?, offset }, &to)
            }
        }
    }

    fn id(&self, file: FileNumber) -> Result<Object> {
        self.progress
            .files
            .get(file.0 as usize)
            .copied()
            .ok_or_else(|| malformed("it uses a file that it has not introduced"))
    }

    fn base(&self) -> Result<Version> {
        self.progress.base.ok_or_else(|| malformed("it uses a base that it has not named"))
    }

    fn find(&mut self, Name { directory, name }: Name<'_>) -> Result<()> {
        let directory = self.id(directory)?;
        check_new_name(directory, name).map_err(malformed)?;
        let entry = self.volume.engine.view(self.base()?)?.entry(directory, name)?;
        self.progress.files.push(entry.ok_or_else(|| malformed("it names a file that the base does not have"))?.inode);
        Ok(())
    }

    fn create(&mut self, kind: Kind, rdev: u32, target: &[u8]) -> Result<()> {
        let edit = self.batch.edit(BLOCK.min(target.len() as u64))?;
        let inode = Inode { rdev, ..Inode::new(kind, 0, edit.now) };
        let mut node = edit.new_node(self.volume.new_inode_number()?, inode);
        if kind == Kind::Symlink {
            check_target(target).map_err(malformed)?;
            node.size = target.len() as u64;
            edit.put(Key::Target(node.id), target)?;
        }
        self.progress.files.push(node.id);
        self.progress.unlinked.insert(node.id);
        edit.store(&mut node)
    }

    fn unlink(&mut self, Name { directory, name }: Name<'_>) -> Result<()> {
        let directory = self.id(directory)?;
        check_new_name(directory, name).map_err(malformed)?;
        let edit = self.batch.edit(0)?;
        let entry = edit.entry(directory, name)?.ok_or_else(|| malformed("it removes a name that is not there"))?;
        let (mut directory, mut node) = (edit.node(directory)?, edit.node(entry.inode)?);
        edit.detach(&mut directory, name, &mut node, entry.cookie)?;
        self.progress.unlinked.extend((node.is_directory() || node.links == 0).then_some(node.id));
        edit.store(&mut node)?;
        edit.store(&mut directory)
    }

    fn link(&mut self, Name { directory, name }: Name<'_>, file: FileNumber) -> Result<()> {
        let (directory, id) = (self.id(directory)?, self.id(file)?);
        check_new_name(directory, name).map_err(malformed)?;
        let edit = self.batch.edit(0)?;
        let (mut directory, mut node) = (edit.node(directory)?, edit.node(id)?);
        ensure(directory.is_directory() && directory.id != id, "it puts a name in what cannot hold it")?;
        ensure(edit.entry(directory.id, name)?.is_none(), "it gives one name to two files")?;
        let was_unlinked = self.progress.unlinked.remove(&id);
        ensure(if node.is_directory() { was_unlinked } else { node.links < MAX_LINKS }, "a file has too many names")?;
        self.progress.moved_directories.extend(node.is_directory().then_some(id));
        edit.attach(&mut directory, name, &mut node, None)?;
        edit.store(&mut node)?;
        edit.store(&mut directory)
    }

    fn set_stat(&mut self, id: Object, stat: Stat) -> Result<()> {
        loop {
            let before = *self.batch.edit(0)?.node(id)?;
            let is_file = before.kind == Kind::File;
            let trims = is_file && (stat.size < before.size || before.flags.contains(Flags::TRUNCATING));
            let edit = if trims { self.batch.fresh_edit(BLOCK)? } else { self.batch.edit(0)? };
            let mut node = edit.node(id)?;
            if trims {
                extents::resize(edit, &mut node, stat.size)?;
            } else if is_file {
                node.size = stat.size;
            }
            acl::set_mode(edit, &mut node, stat.mode)?;
            (node.uid, node.gid) = (stat.uid, stat.gid);
            [node.ctime, node.mtime, node.btime, node.atime] = stat.times;
            edit.store(&mut node)?;
            if !node.flags.contains(Flags::TRUNCATING) {
                return Ok(());
            }
        }
    }

    fn set_xattrs(&mut self, id: Object, xattrs: &Xattrs) -> Result<()> {
        let bytes = xattrs.iter().map(|(name, value)| (name.len() + value.len()) as u64).sum();
        let had_any = self.batch.edit(0)?.node(id)?.xattr_bytes > 0;
        let edit = if had_any { self.batch.fresh_edit(bytes)? } else { self.batch.edit(bytes)? };
        let mut node = edit.node(id)?;
        xattr_store::replace_all(edit, &mut node, xattrs)?;
        // Setting each ACL again, by the path that `setxattr` takes, validates it.
        for (name, value) in xattrs.iter().filter(|(name, _)| name == ACCESS_ACL || name == DEFAULT_ACL) {
            acl::set_acl(edit, &mut node, name, value).map_err(malformed)?;
        }
        edit.store(&mut node)
    }

    /// Changes a span of a regular file, which ends no later than the file's last block.
    fn change(&mut self, span: &Span, change: impl FnOnce(&mut Edit<'_>, &InodeMut) -> Result<i64>) -> Result<()> {
        let id = self.id(span.file)?;
        let edit = self.batch.edit(span.length().next_multiple_of(BLOCK) + BLOCK)?;
        let mut node = edit.node(id)?;
        ensure(node.kind == Kind::File, "it writes to what is not a regular file")?;
        ensure(span.bytes.end <= node.size.next_multiple_of(BLOCK), "it writes past the end of a file")?;
        let added = change(edit, &node)?;
        node.add_allocated(added)?;
        if !span.bytes.is_empty() && span.bytes.end > node.size {
            let tail = edit.transaction.read(edit.version, id, node.size, (span.bytes.end - node.size) as usize)?;
            ensure(tail.iter().all(|&byte| byte == 0), "it writes past the end of a file")?;
        }
        edit.store(&mut node)
    }

    fn write(&mut self, span: &Span, patches: &[(usize, &[u8])]) -> Result<()> {
        let (start, length) = (span.bytes.start, span.length() as usize);
        self.change(span, |Edit { transaction, version, .. }, node| {
            if let [(0, whole)] = patches
                && whole.len() == length
            {
                return Ok(transaction.write(*version, node.id, start, whole)?);
            }
            let (mut bytes, mut position) = (transaction.read(*version, node.id, start, length)?.to_vec(), 0);
            for (skipped, patch) in patches {
                position += skipped + patch.len();
                bytes[position - patch.len()..position].copy_from_slice(patch);
            }
            Ok(transaction.write(*version, node.id, start, &bytes)?)
        })
    }

    fn punch(&mut self, span: &Span) -> Result<()> {
        self.change(span, |edit, node| Ok(edit.transaction.punch(edit.version, node.id, span.bytes.clone())?))
    }

    fn share(&mut self, from: Position, to: &Span) -> Result<()> {
        self.change(to, |edit, node| {
            let target = Position { version: edit.version, object: node.id, offset: to.bytes.start };
            Ok(edit.transaction.share(from, target, to.length())?)
        })
    }

    /// Checks that the directories form one tree, and removes the files that have no name.
    fn finish(&mut self) -> Result<()> {
        self.batch.commit()?;
        let view = self.volume.engine.view(self.progress.version)?;
        for &id in &self.progress.unlinked {
            let inode = view.inode(id)?;
            ensure(!inode.is_directory() || inode.size == 0, "it removes a directory that is not empty")?;
        }
        let mut rooted = HashSet::from([ROOT_INODE]);
        for mut directory in self
            .progress
            .moved_directories
            .iter()
            .copied()
            .filter(|directory| !self.progress.unlinked.contains(directory))
        {
            let mut path = HashSet::new();
            while !rooted.contains(&directory) {
                ensure(path.insert(directory), "it puts a directory inside itself")?;
                directory = view.inode(directory)?.parent;
            }
            rooted.extend(path);
        }
        drop(view);
        cleanup::clean_up_hidden(
            self.volume,
            self.progress.version,
            &Vec::from_iter(self.progress.unlinked.iter().copied()),
        )
    }
}
