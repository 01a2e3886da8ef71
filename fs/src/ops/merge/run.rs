//! The steps of a merge, in order.

use stratafs_engine::Version;

use super::notes::Source;
use super::plan::{Plan, Planner};
use super::types::{Merge, MergeOptions, Side};
use super::{apply, base, doubt, notes, pins};
use crate::error::require;
use crate::ops::diff::candidates;
use crate::ops::diff::differences::differences;
use crate::ops::switch;
use crate::ops::switch::{Built, Observer};
use crate::posix::create;
use crate::volume::Volume;
use crate::volume::edit::{Edit, METADATA};
use crate::volume::hidden::Hidden;
use crate::{Caller, ErrorKind, Handle, Result, VersionKind};

/// How often planning starts again because reclaim removed a version that it was reading.
const PLAN_RETRIES: usize = 16;

/// The caller syncs.
pub(crate) fn merge(
    volume: &Volume,
    source: Handle,
    target: Handle,
    options: &MergeOptions,
    observer: &dyn Observer,
) -> Result<Merge> {
    require(source != target, libc::EINVAL, "a version cannot be merged into itself")?;
    let open_source = volume.open_version(source)?;
    volume.open_branch(target)?;
    let frozen = (open_source.kind == VersionKind::Branch)
        .then(|| Hidden::freeze(volume, volume.begin(METADATA)?, &mut open_source.lock()?))
        .transpose()?;
    let version = frozen.as_ref().map_or_else(|| open_source.version(), |frozen| Ok(frozen.version))?;
    let source = Source { handle: source, version };

    switch::rebuild_branch(volume, target, observer, |draft| {
        let attempt = || plan_merge(volume, source.version, draft.before, options.prefer);
        let is_final = |plan: &Result<Plan>| !matches!(plan, Err(error) if error.kind() == ErrorKind::VersionGone);
        let plan = (0..PLAN_RETRIES).map(|_| attempt()).find(is_final).unwrap_or_else(attempt)?;
        if !plan.conflicts.is_empty() {
            return Ok(Built::new(Merge { conflicts: plan.conflicts, ..Merge::default() }, false));
        }
        apply::apply(volume, &plan, source.version, draft.result)?;
        if !options.dry_run {
            pins::pin_states(volume, &notes::write_notes(volume, &plan, source, target, draft.result)?)?;
        }
        let (old, new) = (volume.engine.view(draft.before)?, volume.engine.view(draft.result)?);
        let changes = differences(&old, &new, &candidates::between(volume, &old, &new)?)?;
        Ok(Built::new(Merge { changes, ..Merge::default() }, !options.dry_run))
    })
}

fn plan_merge(volume: &Volume, source: Version, target: Version, prefer: Option<Side>) -> Result<Plan> {
    let empty;
    let bases = base::merge_bases(volume, source, target)?;
    let base = match bases.states.first() {
        Some(&base) => base,
        None => {
            empty = Hidden::leaf(volume, None)?;
            let mut edit = Edit::new(volume, volume.begin(METADATA)?, empty.version, None);
            create::make_root(&mut edit, Caller::default())?;
            edit.commit()?;
            empty.version
        }
    };
    let views = [&volume.engine.view(base)?, &volume.engine.view(source)?, &volume.engine.view(target)?];
    Planner::new(volume, views, prefer).plan(&doubt::find_verdicts(volume, &bases, views)?)
}
