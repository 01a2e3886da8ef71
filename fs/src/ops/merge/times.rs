//! The mtimes of the files that a merge brings, by the rules of [`build_outputs`].
//!
//! An output of the source was built without the target's edits. So it must look older than each source file that the
//! target edited, as well as those that the merge brings.

use stratafs_engine::Object;

use super::fate::Fate;
use super::fields::Contents;
use super::files::Files;
use super::sides::{SOURCE, TARGET};
use crate::ops::build_outputs;
use crate::ops::build_outputs::BuildOutputs;
use crate::volume::tree::Tree;
use crate::{Kind, Result, Timestamp};

pub(super) struct Times {
    /// The mtime of each source file that comes.
    source_mtime: Timestamp,
    /// Every output that comes is older than this. It is found when the first one comes.
    output_limit: Option<Timestamp>,
    outputs: [BuildOutputs; 3],
}

impl Times {
    pub(super) fn new(now: Timestamp) -> Self {
        Self { source_mtime: build_outputs::source_mtime(now), output_limit: None, outputs: Default::default() }
    }

    fn is_output(&mut self, files: &mut Files<'_, '_>, side: usize, id: Object) -> Result<bool> {
        for link in files.views[side].links(id)? {
            if !self.outputs[side].contains(files.views[side], &mut files.paths[side], &link, Kind::File)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn output_limit(&mut self, files: &mut Files<'_, '_>) -> Result<Timestamp> {
        if let Some(limit) = self.output_limit {
            return Ok(limit);
        }
        let mut limit = self.source_mtime;
        for id in files.candidates(TARGET) {
            let id = id?;
            let Some(inode) = files.views[TARGET].linked_inode(id)? else { continue };
            if inode.kind == Kind::File && inode.mtime < limit && !self.is_output(files, TARGET, id)? {
                let file = files.identity(TARGET, id).and_then(|identity| files.read(identity))?;
                limit = if file.states[TARGET].as_ref().is_some_and(|it| it.rewritten) { inode.mtime } else { limit };
            }
        }
        Ok(*self.output_limit.insert(limit))
    }

    /// The mtime for a regular file whose bytes come from the source's inode `id`.
    pub(super) fn of_source_file(&mut self, files: &mut Files<'_, '_>, id: Object) -> Result<Timestamp> {
        if !self.is_output(files, SOURCE, id)? {
            return Ok(self.source_mtime);
        }
        Ok(build_outputs::output_mtime(files.views[SOURCE].inode(id)?.mtime, self.output_limit(files)?))
    }

    /// The mtime for a regular file with this fate, if that gives any path other bytes than it had.
    pub(super) fn of(&mut self, files: &mut Files<'_, '_>, fate: &Fate) -> Result<Option<Timestamp>> {
        let Some(id) = fate.identity.inodes[SOURCE].filter(|_| fate.kind == Kind::File) else { return Ok(None) };
        let is_brought = match fate.update.as_ref().map(|update| &update.contents) {
            Some(Contents::Lines) => return Ok(Some(self.source_mtime)),
            Some(Contents::Patched(_) | Contents::Replaced(_)) => true,
            Some(Contents::Target) | None => {
                fate.identity.inodes[TARGET].is_none() || fate.takes_a_name(files.views[TARGET])?
            }
        };
        is_brought.then(|| self.of_source_file(files, id)).transpose()
    }
}
