//! The steps of a restore, in order.

use std::collections::HashMap;

use stratafs_engine::{Version, View};

pub(crate) use super::draft::Progress;
use super::draft::Restorer;
use super::request::{Graft, RestoreOptions, about};
use super::times::Times;
use super::{fill, prune};
use crate::ops::switch::{self, Built, Draft, Observer};
use crate::posix::cleanup;
use crate::volume::Volume;
use crate::volume::batch::Batch;
use crate::volume::edit::METADATA;
use crate::volume::hidden::Hidden;
use crate::volume::records::NameEntry;
use crate::volume::walk::resolve;
use crate::{ErrorKind, Handle, Kind, Result, VersionKind};

/// The caller syncs.
pub(crate) fn restore(
    volume: &Volume,
    [source, branch]: [Handle; 2],
    paths: &[(&[u8], &[u8])],
    options: &RestoreOptions,
    observer: &dyn Observer,
    progress: &Progress<'_>,
) -> Result<()> {
    let grafts = Graft::parse_all(paths)?;
    let source = volume.open_version(source)?;
    let target = volume.open_branch(branch)?;
    // Restoring the root is a rollback by another name.
    if grafts.iter().any(|graft| graft.to.is_empty()) {
        target.require_unprotected()?;
    }
    let frozen = (source.kind == VersionKind::Branch)
        .then(|| Hidden::freeze(volume, volume.begin(METADATA)?, &mut source.lock()?))
        .transpose()?;
    let source = frozen.as_ref().map_or_else(|| source.version(), |frozen| Ok(frozen.version))?;
    let wanted = grafts.iter().map(|graft| Ok((graft, find(&volume.engine.view(source)?, graft)?)));
    let wanted = wanted.collect::<Result<Vec<_>>>()?;
    let build = |draft| graft_all(volume, source, draft, &wanted, options, progress).map(|()| Built::new((), true));
    rebuild_by_grafts(volume, branch, observer, &build)
}

/// Rebuilds a branch with a builder that calls [`graft_all`]. That holds views throughout, and blocks that are freed
/// meanwhile cannot be reused until they end. So if the image fills up, this reclaims and tries once more.
pub(crate) fn rebuild_by_grafts<'a>(
    volume: &Volume,
    branch: Handle,
    observer: &dyn Observer,
    build: &dyn Fn(Draft) -> Result<Built<'a, ()>>,
) -> Result<()> {
    match switch::rebuild_branch(volume, branch, observer, build) {
        Err(error) if error.kind() == ErrorKind::ImageFull => {
            volume.engine.reclaim()?;
            switch::rebuild_branch(volume, branch, observer, build)
        }
        outcome => outcome,
    }
}

fn find(source: &View, graft: &Graft<'_>) -> Result<NameEntry> {
    match resolve(source, graft.from.iter().copied())? {
        None => Err(about(&graft.from, libc::ENOENT, "the version to restore from has no such file")),
        Some(entry) if graft.to.is_empty() && entry.kind != Kind::Directory => {
            Err(about(&graft.from, libc::ENOTDIR, "only a directory can become the root"))
        }
        Some(entry) => Ok(entry),
    }
}

/// Makes paths of a draft like the entries of `source` that are `wanted` there.
pub(crate) fn graft_all(
    volume: &Volume,
    source: Version,
    draft: Draft,
    wanted: &[(&Graft<'_>, NameEntry)],
    options: &RestoreOptions,
    progress: &Progress<'_>,
) -> Result<()> {
    let (source, before) = (&volume.engine.view(source)?, &volume.engine.view(draft.before)?);
    let mut restorer = Restorer {
        volume,
        source,
        before,
        result: draft.result,
        batch: Batch::new(volume, draft.result, None),
        keep_times: options.keep_times,
        times: Times::new(volume, [source, before], wanted),
        is_in_place: true,
        linked: HashMap::new(),
        nameless: Vec::new(),
        progress,
        visited_count: 0,
    };
    wanted.iter().try_for_each(|&(graft, entry)| prune::prune(&mut restorer, graft, entry))?;
    wanted.iter().try_for_each(|&(graft, entry)| fill::fill(&mut restorer, graft, entry))?;
    restorer.batch.commit()?;
    cleanup::clean_up_hidden(volume, draft.result, &restorer.nameless)
}
