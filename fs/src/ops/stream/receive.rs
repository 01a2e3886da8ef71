//! Applying a stream, to a hidden version that gets its name only when all of it has been checked.
//!
//! A stream is untrusted. Each record is refused unless it keeps the version's records consistent, and the end is
//! refused unless the directories form one tree.

use std::collections::{BTreeSet, HashSet};
use std::io::Read;

use stratafs_engine::{Object, Position, Uuid, Version};

use super::error::malformed;
use super::frame::FrameReader;
use super::record::{FileNumber, Name, Record, Span, Status};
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
use crate::{Caller, Error, Escaped, Kind, Result, VersionKind};

fn ensure(condition: bool, fault: &'static str) -> Result<()> {
    if condition { Ok(()) } else { Err(malformed(fault)) }
}

pub(crate) fn receive(volume: &Volume, input: &mut dyn Read) -> Result<NamedVersion> {
    let mut frames = FrameReader::start(input)?;
    let Record::Begin { uuid, created, name, base } = frames.next(|| Ok(()))? else {
        return Err(malformed("it has no beginning"));
    };
    let name = name.to_vec();
    let name = NewName { origin: Some((uuid, created)), ..NewName::new(VersionKind::Snapshot, &name) };
    volume.globals()?.check_free(&name)?;
    let base = base.map(|(uuid, name)| find_base(volume, uuid, name)).transpose()?;

    let hidden = Hidden::leaf(volume, base)?;
    let mut receiver = Receiver {
        volume,
        version: hidden.version,
        base,
        batch: Batch::new(volume, hidden.version, None),
        files: vec![ROOT_INODE],
        nameless: BTreeSet::new(),
        moved_directories: Vec::new(),
    };
    if base.is_none() {
        create::make_root(receiver.batch.edit(0)?, Caller::default())?;
    }
    // An open transaction would keep freed space from reuse for as long as the sender takes.
    loop {
        match frames.next(|| receiver.batch.commit())? {
            Record::End => break,
            record => receiver.apply(record)?,
        }
    }
    receiver.finish()?;
    frames.finish()?;
    hidden.publish(&name)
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

struct Receiver<'a> {
    volume: &'a Volume,
    version: Version,
    base: Option<Version>,
    batch: Batch<'a>,
    /// The inode behind each number.
    files: Vec<Object>,
    /// What has no name now, and is removed unless it gets one.
    nameless: BTreeSet<Object>,
    moved_directories: Vec<Object>,
}

impl Receiver<'_> {
    fn apply(&mut self, record: Record<'_>) -> Result<()> {
        match record {
            Record::Begin { .. } | Record::End => Err(malformed("it begins twice")),
            Record::Find(name) => self.find(name),
            Record::Create { kind, rdev, target } => self.create(kind, rdev, target),
            Record::Unlink(name) => self.unlink(name),
            Record::Link(name, file) => self.link(name, file),
            Record::Status(file, status) => self.set_status(self.id(file)?, status),
            Record::Xattrs(file, xattrs) => self.set_xattrs(self.id(file)?, &xattrs),
            Record::Write(span, patches) => self.write(&span, &patches),
            Record::Punch(span) => self.punch(&span),
            Record::Share { to, from, in_base, offset } => {
                let version = if in_base { self.base()? } else { self.version };
                self.share(Position { version, object: self.id(from)?, offset }, &to)
            }
        }
    }

    fn id(&self, file: FileNumber) -> Result<Object> {
        self.files.get(file.0 as usize).copied().ok_or_else(|| malformed("it uses a file that it has not introduced"))
    }

    fn base(&self) -> Result<Version> {
        self.base.ok_or_else(|| malformed("it uses a base that it has not named"))
    }

    fn find(&mut self, Name { directory, name }: Name<'_>) -> Result<()> {
        let directory = self.id(directory)?;
        check_new_name(directory, name).map_err(malformed)?;
        let entry = self.volume.engine.view(self.base()?)?.entry(directory, name)?;
        self.files.push(entry.ok_or_else(|| malformed("it names a file that the base does not have"))?.inode);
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
        self.files.push(node.id);
        self.nameless.insert(node.id);
        edit.store(&mut node)
    }

    fn unlink(&mut self, Name { directory, name }: Name<'_>) -> Result<()> {
        let directory = self.id(directory)?;
        check_new_name(directory, name).map_err(malformed)?;
        let edit = self.batch.edit(0)?;
        let entry = edit.entry(directory, name)?.ok_or_else(|| malformed("it removes a name that is not there"))?;
        let (mut directory, mut node) = (edit.node(directory)?, edit.node(entry.inode)?);
        edit.detach(&mut directory, name, &mut node, entry.cookie)?;
        self.nameless.extend((node.is_directory() || node.links == 0).then_some(node.id));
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
        let was_nameless = self.nameless.remove(&id);
        ensure(if node.is_directory() { was_nameless } else { node.links < MAX_LINKS }, "a file has too many names")?;
        self.moved_directories.extend(node.is_directory().then_some(id));
        edit.attach(&mut directory, name, &mut node, None)?;
        edit.store(&mut node)?;
        edit.store(&mut directory)
    }

    fn set_status(&mut self, id: Object, status: Status) -> Result<()> {
        loop {
            let before = *self.batch.edit(0)?.node(id)?;
            let is_file = before.kind == Kind::File;
            let trims = is_file && (status.size < before.size || before.flags.contains(Flags::TRUNCATING));
            let edit = if trims { self.batch.fresh_edit(BLOCK)? } else { self.batch.edit(0)? };
            let mut node = edit.node(id)?;
            if trims {
                extents::resize(edit, &mut node, status.size)?;
            } else if is_file {
                node.size = status.size;
            }
            acl::set_mode(edit, &mut node, status.mode)?;
            (node.uid, node.gid) = (status.uid, status.gid);
            [node.ctime, node.mtime, node.btime, node.atime] = status.times;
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
        // Setting an ACL as a program would also checks it.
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

    fn finish(mut self) -> Result<()> {
        self.batch.commit()?;
        let view = self.volume.engine.view(self.version)?;
        for &id in &self.nameless {
            let inode = view.inode(id)?;
            ensure(!inode.is_directory() || inode.size == 0, "it removes a directory that is not empty")?;
        }
        let mut rooted = HashSet::from([ROOT_INODE]);
        for mut directory in self.moved_directories.into_iter().filter(|directory| !self.nameless.contains(directory)) {
            let mut path = HashSet::new();
            while !rooted.contains(&directory) {
                ensure(path.insert(directory), "it puts a directory inside itself")?;
                directory = view.inode(directory)?.parent;
            }
            rooted.extend(path);
        }
        drop(view);
        cleanup::clean_up_hidden(self.volume, self.version, &Vec::from_iter(self.nameless))
    }
}
