//! The steps of a merge, in order.

use std::collections::BTreeSet;

use super::apply::Applier;
use super::fate::Judge;
use super::files::{Files, Findings};
use super::parents::Source;
use super::plan::{Plan, Planner};
use super::request::{Report, Request};
use super::types::{Merge, MergeOptions, MergeRules};
use super::units::Forced;
use super::writer::DraftWriter;
use super::zones::sqlite_database_of;
use super::{ambiguity, base, git, parents, sides, structure};
use crate::error::require;
use crate::ops::diff::list::DifferenceList;
use crate::ops::diff::{candidates, differences};
use crate::ops::switch::{self, Built, Draft, Observer};
use crate::posix::create;
use crate::types::ROOT_INODE;
use crate::volume::Volume;
use crate::volume::edit::{Edit, METADATA};
use crate::volume::hidden::Hidden;
use crate::volume::tree::Tree;
use crate::{Caller, ErrorKind, Handle, Result, VersionKind};

/// How often a merge starts again because reclaim removed a state that it was reading.
const RETRIES: usize = 16;

/// Returns the outcome, with its changes apart in a compact form. The caller syncs.
pub(crate) fn merge(
    volume: &Volume,
    (source, target): (Handle, Handle),
    options: &MergeOptions,
    rules: &MergeRules,
    observer: &dyn Observer,
) -> Result<(Merge, DifferenceList)> {
    require(source != target, libc::EINVAL, "a version cannot be merged into itself")?;
    require(options.auto || !options.markers, libc::EINVAL, "conflict markers need a merge by lines")?;
    let (open_source, _) = (volume.open_version(source)?, volume.open_branch(target)?);
    let frozen = (open_source.kind == VersionKind::Branch)
        .then(|| Hidden::freeze(volume, volume.begin(METADATA)?, &mut open_source.lock()?))
        .transpose()?;
    let version = frozen.as_ref().map_or_else(|| open_source.version(), |frozen| Ok(frozen.version))?;
    let names = [volume.version(source)?.name, volume.version(target)?.name];
    let request = Request { options: *options, rules, names: [&names[0], &names[1]] };

    let source = Source { handle: source, version };
    let attempt =
        || switch::rebuild_branch(volume, target, observer, |draft| build(volume, &request, source, target, draft));
    let is_final = |outcome: &Result<_>| !matches!(outcome, Err(error) if error.kind() == ErrorKind::VersionGone);
    (0..RETRIES).map(|_| attempt()).find(is_final).unwrap_or_else(attempt)
}

fn build<'v>(
    volume: &'v Volume,
    request: &Request<'_>,
    source: Source,
    target: Handle,
    draft: Draft,
) -> Result<Built<'v, (Merge, DifferenceList)>> {
    let bases = base::merge_bases(&volume.engine, source.version, draft.before)?;
    let empty;
    let base = match bases.states.first() {
        Some(&base) => base,
        None => {
            empty = empty_tree(volume)?;
            empty.version
        }
    };
    let versions = [base, source.version, draft.before];
    let (mut findings, mut report) = (Findings::new(volume, request.rules, request.options.auto), Report::default());
    let (judge, plan, repositories) = {
        let opened = sides::open(volume, versions)?;
        let views = opened.each_ref();
        let mut judge = Judge {
            request,
            verdicts: ambiguity::find_verdicts(volume, &bases, views)?,
            forced: Forced::new(),
            source_merged_base: volume.engine.common_ancestor(base, source.version).is_some_and(|it| it != base),
        };
        let files = &mut Files::new(volume, views, &mut findings)?;
        let mut planner = Planner { files, judge: &mut judge, report: &mut report, plan: Plan::default() };
        let repositories = planner.plan_files()?;
        structure::make_tree(&mut planner)?;
        let plan = planner.plan;
        (judge, plan, repositories)
    };

    let added = plan.added.clone();
    if !report.has_conflicts() {
        Applier::new(DraftWriter::new(volume, draft.result), versions, &mut findings, &judge).apply(plan)?;
        let mut writer = DraftWriter::new(volume, draft.result);
        for repository in &repositories {
            git::keep_commits(&mut writer, versions, repository, request, &mut report)?;
        }
    }
    if report.has_conflicts() {
        return Ok(Built::new((report.finish(), DifferenceList::default()), false));
    }
    drop((findings, judge));
    if !request.options.dry_run {
        parents::record_merge(volume, added, source, target, draft.result)?;
    }
    let (old, new) = (volume.engine.view(draft.before)?, volume.engine.view(draft.result)?);
    let changes = differences::list([&old, &new], candidates::Lazy::new(volume, [&old, &new])?.iter())?;
    let wholes = std::mem::take(&mut report.wholes);
    let depends_on =
        move |path: &[u8]| is_in_any(&wholes, path) || joins_changed_database(volume, draft, path).unwrap_or(true);
    Ok(Built {
        depends_on: Some(Box::new(depends_on)),
        ..Built::new((report.finish(), changes), !request.options.dry_run)
    })
}

/// The base of two versions that have no common ancestor.
fn empty_tree(volume: &Volume) -> Result<Hidden<'_>> {
    let empty = Hidden::leaf(volume, None)?;
    let mut edit = Edit::new(volume, volume.begin(METADATA)?, empty.version, None);
    create::make_root(&mut edit, Caller::default())?;
    edit.commit().map(|()| empty)
}

/// Whether a path is one of `wholes`, lies below one, or is a side file of one.
fn is_in_any(wholes: &BTreeSet<Vec<u8>>, path: &[u8]) -> bool {
    let above = path.iter().enumerate().filter(|(_, byte)| **byte == b'/').map(|(end, _)| &path[..end]);
    above.chain([path, b"."]).chain(sqlite_database_of(path)).any(|outer| wholes.contains(outer))
}

/// Whether a path is the first side file of a SQLite database that the merge changes.
fn joins_changed_database(volume: &Volume, draft: Draft, path: &[u8]) -> Result<bool> {
    let Some(database) = sqlite_database_of(path) else { return Ok(false) };
    let inode_in = |version| -> Result<_> {
        let view = volume.engine.view(version)?;
        view.descend(ROOT_INODE, database)?.map(|entry| view.inode(entry.inode)).transpose()
    };
    Ok(inode_in(draft.before)? != inode_in(draft.result)?)
}
