//! The `merge` command of the control channel.

use std::sync::Arc;

use super::control::{Bytes, ChangeStream, Disturbed, MergeRequest, Merged};
use super::state::MountState;
use super::switch::{OpenFiles, switch};
use super::tasks::Tasks;
use crate::{Conflict, ConflictKind, Glob, Handle, MergeOptions, MergeRules, Observer, Result, Side};

fn side(is_source: bool) -> Side {
    if is_source { Side::Source } else { Side::Target }
}

fn rules_of(request: &MergeRequest) -> Result<MergeRules> {
    let globs = |patterns: &[Bytes]| patterns.iter().map(|pattern| Glob::new(pattern)).collect::<Result<_>>();
    let prefer = request.prefer.iter().map(|(is_source, pattern)| Ok((side(*is_source), Glob::new(pattern)?)));
    Ok(MergeRules {
        prefer: prefer.collect::<Result<_>>()?,
        exclude: globs(&request.exclude)?,
        whole: globs(&request.whole)?,
    })
}

fn describe(Conflict { path, kind, text }: &Conflict) -> (Bytes, String) {
    (Bytes(path.clone()), text.map_or_else(|| kind.to_string(), |text| format!("{kind}, {text}")))
}

pub(super) fn merge(
    mount: &Arc<MountState>,
    tasks: &Arc<Tasks>,
    request: &MergeRequest,
) -> Result<Merged<ChangeStream>> {
    let MergeRequest { dry_run, prefer_source, auto, markers, keep_times, .. } = *request;
    let options = MergeOptions { dry_run, prefer: prefer_source.map(side), auto, markers, keep_times };
    let (source, target, rules) = (Handle(request.source), Handle(request.branch), rules_of(request)?);
    let run = |observer: &dyn Observer| mount.fs.merge_observed(source, target, &options, &rules, observer);
    let ((merge, changes), disturbed) = match dry_run {
        true => (run(&())?, Disturbed::default()),
        false => switch(mount, tasks, target, OpenFiles::ProtectWrites("merge"), run)?,
    };
    let is_beyond_preference =
        |conflict: &&Conflict| conflict.kind == ConflictKind::Repository || options.prefer.is_some();
    Ok(Merged {
        changes: ChangeStream(changes),
        conflicts: merge.conflicts.iter().map(describe).collect(),
        beyond_preference: merge
            .conflicts
            .iter()
            .filter(is_beyond_preference)
            .map(|it| Bytes(it.path.clone()))
            .collect(),
        settled: merge.settled.into_iter().map(|settled| (Bytes(settled.path), settled.how.to_string())).collect(),
        marked: merge.marked.into_iter().map(Bytes).collect(),
        disturbed,
    })
}
