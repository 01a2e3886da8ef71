//! Runs an [`Op`] on the real filesystem. Results that comparing states would not catch, such as the bytes of a read or
//! the lines of a diff, are checked here.

use stratafs_fs::{
    Allocate, Caller, Content, Filesystem, Handle, Kind, NodeId, Rename, Result, SetAttributes, WriteOptions,
    XattrOptions,
};

use super::programs::Programs;
use super::{Checked, World, expect_none, outcomes, trees};
use crate::model::{self, Model, Op, Place, RenameMode, settings_at, symlink_target};

/// How an operation succeeded.
pub(super) enum Done {
    Whole,
    /// It made an inode or a handle of this number.
    Made(u64),
    /// It wrote fewer bytes than it was asked to.
    Short(u64),
    /// It led to this state, which has been checked.
    Became(Model),
    /// It found conflicts, and changed nothing.
    Nothing,
}

/// Carries out `op` on a world's filesystem, and leaves its model as it is.
pub(super) fn perform(world: &World, op: &Op) -> Checked<Done> {
    let (filesystem, model, engine) = (&*world.filesystem, &world.model, world.filesystem.engine());
    match *op {
        Op::Make { ref at, kind, mode, owner, detail } => return Ok(make(filesystem, at, kind, mode, owner, detail)?),
        Op::MakeUnnamed { directory } => {
            return Ok(Done::Made(filesystem.make_unnamed(directory, 0o600, Caller::default())?.node.inode()));
        }
        Op::Link { node, ref at } => drop(filesystem.link(node, at.directory, &at.name.0)?),
        Op::Unlink(ref at) => expect_orphan(model, at, filesystem.unlink(at.directory, &at.name.0)?)?,
        Op::RemoveDirectory(ref at) => expect_orphan(model, at, filesystem.remove_folder(at.directory, &at.name.0)?)?,
        Op::Rename { ref from, ref to, mode } => return rename(filesystem, model, from, to, mode),
        Op::Forget(node) => filesystem.forget(node)?,
        Op::SetAttributes { node, mode, owner, times } => {
            let mut change = SetAttributes::default();
            (change.mode, change.uid, change.gid, change.atime, change.mtime) = (mode, owner, owner, times, times);
            filesystem.set_attributes(node, &change)?;
        }
        Op::Truncate { node, size } => {
            let mut change = SetAttributes::default();
            change.size = Some(size);
            filesystem.set_attributes(node, &change)?;
        }
        Op::Write { node, offset, data, delayed } => {
            let mut options = WriteOptions::default();
            options.delayed = delayed;
            return counted(filesystem.write(node, offset, &data.bytes(), options)? as u64, data.length as u64);
        }
        Op::Allocate { node, offset, length, zero, keep_size } => {
            let mode = if zero { Allocate::Zero { keep_size } } else { Allocate::Reserve { keep_size } };
            filesystem.allocate(node, offset, length, mode)?;
        }
        Op::Punch { node, offset, length } => filesystem.allocate(node, offset, length, Allocate::Punch)?,
        Op::CopyRange { from, from_offset, node, offset, length } => {
            let available = model.node(from).map_or(0, |from| from.contents.size_bytes().saturating_sub(from_offset));
            return counted(filesystem.copy_range(from, from_offset, node, offset, length)?, length.min(available));
        }
        Op::SetXattr { node, ref name, value } => {
            filesystem.set_xattr(node, &name.0, &value.bytes(), XattrOptions::default())?;
        }
        Op::RemoveXattr { node, ref name } => filesystem.remove_xattr(node, &name.0)?,
        Op::Read { node, offset, length } => {
            let expected = model.node(node).map(|node| node.contents.read(offset..offset + length as u64));
            let found = filesystem.read(node, offset, length)?;
            expect_none((expected.as_deref() != Some(&found[..])).then(|| "read the wrong bytes".into()))?;
        }
        Op::Snapshot { source, ref name } => return Ok(made(filesystem.snapshot(source, Some(&name.0))?.handle)),
        Op::Branch { source, ref name } => return Ok(made(filesystem.branch(source, &name.0)?.handle)),
        Op::RenameVersion { version, ref name } => filesystem.rename_version(version, &name.0)?,
        Op::DeleteVersion(version) => filesystem.delete_version(version)?,
        Op::Rollback { branch, snapshot, ref keep } => {
            let keep = keep.as_ref().map(|name| &name.0[..]);
            let programs = Programs::on(branch, model.tree(branch));
            filesystem.rollback_observed(branch, snapshot, keep, &programs)?;
            programs.check(filesystem, model.tree(snapshot))?;
            let kept = keep.map(|name| filesystem.version_named(name)).transpose()?.flatten();
            return Ok(kept.map_or(Done::Whole, |kept| made(kept.handle)));
        }
        Op::Diff { old, new } => {
            let (found, expected) = (filesystem.diff(old, new)?, model::diff(model.tree(old), model.tree(new)));
            expect_none((found != expected).then(|| model::describe_mismatch(&found, &expected)))?;
        }
        Op::SetRetention { branch, ref rules } => filesystem.set_retention(branch, rules)?,
        Op::Retain => return outcomes::retain(filesystem, model).map(Done::Became),
        Op::Merge { source, target, ref choices } => {
            return Ok(super::merge::merge(world, source, target, choices)?.map_or(Done::Nothing, Done::Became));
        }
        Op::RoundTrip { snapshot, base, ref name } => {
            return outcomes::round_trip(filesystem, model, snapshot, base, name).map(Done::Became);
        }
        Op::Restore { source, branch, ref grafts, keep_times } => {
            return trees::restore(world, [source, branch], grafts, keep_times).map(Done::Became);
        }
        Op::Import { source, branch, ref path } => {
            return trees::import(world, [source, branch], path).map(Done::Became);
        }
        Op::UpdateSettings { version, settings } => {
            filesystem.update_settings(version, |stored| *stored = settings_at(settings, filesystem.now()))?;
        }
        Op::Expire { in_use } => drop(filesystem.delete_expired(&|version| version == in_use)?),
        Op::Dedup => drop(filesystem.dedup(&|_, _| true)?),
        Op::Scrub => {
            let report = filesystem.scrub(&|_, _| true)?;
            expect_none((!report.is_clean()).then(|| format!("scrub: {report}")))?;
        }
        Op::Sync => filesystem.sync()?,
        Op::Checkpoint => engine.checkpoint()?,
        Op::Maintain(steps) => (0..steps).try_for_each(|_| engine.maintain().map(drop))?,
        Op::Reclaim => engine.reclaim()?,
        Op::Grow(bytes) => engine.grow(engine.space().total_bytes + bytes)?,
        Op::Reopen => filesystem.close()?,
    }
    Ok(Done::Whole)
}

fn made(handle: Handle) -> Done {
    Done::Made(handle.0.into())
}

fn counted(done_bytes: u64, wanted_bytes: u64) -> Checked<Done> {
    expect_none((done_bytes > wanted_bytes).then(|| format!("did {done_bytes} bytes of {wanted_bytes}")))?;
    Ok(if done_bytes < wanted_bytes { Done::Short(done_bytes) } else { Done::Whole })
}

fn make(filesystem: &Filesystem, at: &Place, kind: Kind, mode: u16, owner: u32, detail: u32) -> Result<Done> {
    let target = symlink_target(detail);
    let content = match kind {
        Kind::File => Content::File,
        Kind::Directory => Content::Directory,
        Kind::Symlink => Content::Symlink(&target),
        Kind::CharDevice => Content::CharDevice(detail),
        Kind::BlockDevice => Content::BlockDevice(detail),
        Kind::Fifo => Content::Fifo,
        Kind::Socket => Content::Socket,
    };
    let caller = Caller::new(owner, owner);
    Ok(Done::Made(filesystem.make(at.directory, &at.name.0, content, mode, caller)?.node.inode()))
}

fn rename(filesystem: &Filesystem, model: &Model, from: &Place, to: &Place, mode: RenameMode) -> Checked<Done> {
    let flags = match mode {
        RenameMode::Replace => Rename::Replace,
        RenameMode::NoReplace => Rename::NoReplace,
        RenameMode::Exchange => Rename::Exchange,
        RenameMode::Whiteout => Rename::Whiteout { replace: true, caller: Caller::default() },
    };
    let orphan = filesystem.rename(from.directory, &from.name.0, to.directory, &to.name.0, flags)?;
    if mode == RenameMode::Exchange || occupant(model, from) == occupant(model, to) {
        return expect_none(orphan.map(|orphan| format!("called {orphan:?} an orphan"))).map(|()| Done::Whole);
    }
    expect_orphan(model, to, orphan)?;
    let whiteout = if mode == RenameMode::Whiteout { filesystem.lookup(from.directory, &from.name.0)? } else { None };
    Ok(whiteout.map_or(Done::Whole, |whiteout| Done::Made(whiteout.node.inode())))
}

fn occupant(model: &Model, at: &Place) -> Option<NodeId> {
    Some(NodeId::new(at.directory.handle(), *model.node(at.directory)?.entries.get(&at.name)?))
}

/// An inode that loses its last name must be reported as an orphan. Otherwise its space would never be freed.
fn expect_orphan(model: &Model, removed: &Place, found: Option<NodeId>) -> Checked {
    let is_last_name = |&node: &NodeId| model.node(node).is_some_and(|node| node.is_directory() || node.links == 1);
    let expected = occupant(model, removed).filter(is_last_name);
    expect_none((found != expected).then(|| format!("the orphan is {found:?}, not {expected:?}")))
}
