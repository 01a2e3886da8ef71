//! The mtimes of the files whose bytes a restore replaces, by the rules of [`build_outputs`].
//!
//! An output of the source was built without the branch's edits. So it must look older than the sources that come with
//! it, and than each source file that the branch has changed and that is not restored.

use stratafs_engine::View;

use super::request::Graft;
use crate::ops::build_outputs::{self, BuildOutputs};
use crate::ops::diff::candidates::Lazy;
use crate::ops::diff::file::File;
use crate::ops::diff::paths::Paths;
use crate::volume::Volume;
use crate::volume::records::NameEntry;
use crate::volume::tree::{Link, Tree};
use crate::volume::walk::names_in;
use crate::{Kind, Result, Timestamp};

pub(super) struct Times<'a> {
    volume: &'a Volume,
    source: &'a View,
    before: &'a View,
    grafts: &'a [(&'a Graft<'a>, NameEntry)],
    /// The one time that all replaced sources get, so that none looks newer than another.
    source_mtime: Timestamp,
    /// Every output that comes is older than this. It is found when the first one comes.
    output_limit: Option<Timestamp>,
    outputs: BuildOutputs,
    paths: Paths<'a>,
}

impl<'a> Times<'a> {
    pub(super) fn new(
        volume: &'a Volume,
        [source, before]: [&'a View; 2],
        grafts: &'a [(&'a Graft<'a>, NameEntry)],
    ) -> Self {
        let (source_mtime, paths) = (build_outputs::source_mtime(volume.now()), Paths::new(source));
        Self {
            volume,
            source,
            before,
            grafts,
            source_mtime,
            output_limit: None,
            outputs: BuildOutputs::default(),
            paths,
        }
    }

    /// The mtime for a file of the source, if it brings other bytes than its path had.
    pub(super) fn of_replacement(&mut self, file: &File<'_>) -> Result<Timestamp> {
        if file.inode.kind != Kind::File {
            return Ok(self.source_mtime);
        }
        if !is_output(&mut self.outputs, self.source, &mut self.paths, &self.source.links(file.id)?)? {
            return Ok(self.source_mtime);
        }
        let limit = self.output_limit.map_or_else(|| self.find_output_limit(), Ok)?;
        Ok(build_outputs::output_mtime(file.inode.mtime, *self.output_limit.insert(limit)))
    }

    fn find_output_limit(&self) -> Result<Timestamp> {
        let (mut limit, mut outputs, mut paths) = (self.source_mtime, BuildOutputs::default(), Paths::new(self.before));
        let is_restored = |path: &Vec<u8>| {
            let names: Vec<_> = names_in(path).collect();
            self.grafts.iter().any(|(graft, _)| names.starts_with(&graft.to))
        };
        for candidate in Lazy::new(self.volume, [self.source, self.before])?.iter() {
            let (id, scope) = candidate?;
            let file = File::find(self.before, id)?;
            let Some(file) = file.filter(|it| it.inode.kind == Kind::File && it.inode.mtime < limit) else { continue };
            let is_unchanged = |original: File<'_>| original.has_contents_of(&file, &scope, false);
            if !File::find(self.source, id)?.map_or(Ok(false), is_unchanged)?
                && !paths.all(id)?.iter().all(is_restored)
                && !is_output(&mut outputs, self.before, &mut paths, &self.before.links(id)?)?
            {
                limit = file.inode.mtime;
            }
        }
        Ok(limit)
    }
}

/// Whether a regular file is an output under all its names.
fn is_output(outputs: &mut BuildOutputs, view: &View, paths: &mut Paths<'_>, links: &[Link]) -> Result<bool> {
    links.iter().try_fold(true, |all, link| Ok(all && outputs.contains(view, paths, link, Kind::File)?))
}
