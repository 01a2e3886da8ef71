//! Carrying out a merge, and checking it against the oracle and against what each option promises.

use stratafs_fs::{Clock, Conflict, ConflictKind, Escaped, Handle, Kind, Merge, Observer, Side, TextConflict};

use super::programs::Programs;
use super::{Checked, Failure, World, expect_none, observe_tree};
use crate::model::{self, Contents, MergeChoices, Merging, Model, PathRule, Tree, Verdict, comparable, lost_file};

/// With less space available than this, a merge may have to free the text that bases keep.
const FULL_BYTES: u64 = 256 << 10;

/// Without an `observer`, it is a dry run.
fn run(
    world: &World,
    [source, target]: [Handle; 2],
    choices: &MergeChoices,
    observer: Option<&dyn Observer>,
) -> stratafs_fs::Result<Merge> {
    let (options, rules) = choices.to_options(observer.is_none())?;
    let (mut merge, changes) =
        world.filesystem.merge_observed(source, target, &options, &rules, observer.unwrap_or(&()))?;
    merge.changes = changes.iter().collect();
    Ok(merge)
}

/// Returns the new state, or `None` if there were conflicts.
pub(super) fn merge(world: &World, source: Handle, target: Handle, choices: &MergeChoices) -> Checked<Option<Model>> {
    let World { filesystem, model, lineage, .. } = world;
    let (programs, sides) = (Programs::on(target, model.tree(target)), [source, target]);
    let states = || filesystem.engine().versions().into_iter().map(|(state, _)| state);
    let mut known_states: Vec<_> = states().collect();
    let unsettled = match choices.prefer {
        Some(_) => {
            run(world, sides, &MergeChoices { prefer: None, markers: false, ..choices.clone() }, None)?.conflicts
        }
        None => Vec::new(),
    };
    let rehearsal = run(world, sides, choices, None)?;
    known_states.extend(states());
    let is_full = filesystem.engine().space().available_bytes < FULL_BYTES;
    let merge = run(world, sides, choices, Some(&programs))?;
    // On a full image, reclaim runs in the middle of this. It may take away a base, or its text, after the dry run.
    let has_reclaimed = known_states.iter().any(|&state| filesystem.engine().version(state).is_none());
    let has_freed_text = is_full && merge.conflicts.iter().any(|it| it.text == Some(TextConflict::BaseFreed));
    let is_as_foretold = (&rehearsal.changes, &rehearsal.conflicts) == (&merge.changes, &merge.conflicts);
    expect_none(
        (!is_as_foretold && !has_reclaimed && !has_freed_text)
            .then(|| format!("the dry run said {rehearsal:?}, and then came {merge:?}")),
    )?;

    let (theirs, ours) = (model.tree(source).without_orphans(), model.tree(target).without_orphans());
    let is_doubted =
        |conflicts: &[Conflict]| conflicts.iter().any(|conflict| conflict.kind == ConflictKind::BaseUnknown);
    let base = lineage.base(model, source, target).filter(|base| {
        !base.may_be_doubted
            || !has_reclaimed && !is_doubted(&merge.conflicts) && !is_doubted(&unsettled) && choices.rule.is_none()
    });
    let merging = base.map(|base| Merging { base, source: &theirs, target: &ours, choices, now: world.clock.now() });
    let verdict = merging.as_ref().map_or(Verdict::Open, Merging::judge);
    if !merge.conflicts.is_empty() {
        let is_all_preferred = choices.prefer.is_some() && choices.rule.is_none() && !choices.auto;
        let is_wrong = is_all_preferred
            && merge.conflicts.iter().any(|conflict| conflict.kind != ConflictKind::BaseUnknown)
            || matches!(verdict, Verdict::Clean(_));
        return expect_none(is_wrong.then(|| format!("false conflicts: {:?}", merge.conflicts))).map(|()| None);
    }

    let mut merged = observe_tree(filesystem, target)?;
    match (verdict, &merging) {
        (Verdict::Clean(mut expected), Some(merging)) => {
            merging.adopt_open_times(&mut expected, &merged);
            expect_none(comparable(&merged).mismatch(&comparable(&expected)))?;
        }
        (Verdict::Conflict, _) => return Err(Failure::wrong("a conflict was missed")),
        (Verdict::Open, Some(merging)) => check_promises(merging, &merge, &unsettled, &merged)?,
        (_, None) => {}
    }
    let stale = merging.and_then(|merging| merging.stale_path(&merged));
    expect_none(stale.map(|path| format!("{} has new bytes and an old mtime", Escaped(&path))))?;
    let changes = model::diff(&ours, &merged);
    expect_none((merge.changes != changes).then(|| model::describe_mismatch(&merge.changes, &changes)))?;
    for inode in model.tree(target).orphans() {
        merged.0.entry(inode).or_insert(model.tree(target).0[&inode].clone());
    }
    programs.check(filesystem, &merged)?;
    match run(world, sides, choices, None) {
        Ok(again) if again.changes.is_empty() && again.conflicts.is_empty() => {}
        Err(error) if error.errno() == libc::ENOSPC => {}
        again => return Err(Failure::wrong(format!("merging again gives {:?}", again?))),
    }
    let mut after = model.clone();
    *after.tree_mut(target) = merged;
    Ok(Some(after))
}

/// The path, kind and contents of each file whose path `is_wanted`.
fn listing(tree: &Tree, is_wanted: impl Fn(&[u8]) -> bool) -> Vec<(Vec<u8>, Kind, &Contents)> {
    let links = tree.links().into_iter().filter(|link| is_wanted(&link.path));
    links.map(|link| (link.path, tree.0[&link.inode].kind, &tree.0[&link.inode].contents)).collect()
}

/// Checks a result that the oracle cannot foresee in full. `unsettled` are the conflicts without the preference.
fn check_promises(merging: &Merging<'_>, merge: &Merge, unsettled: &[Conflict], merged: &Tree) -> Checked {
    let (choices, [base, source, target]) = (merging.choices, merging.trees());
    if choices.prefer.is_none() && choices.rule.is_none() && merge.settled.is_empty() && merge.marked.is_empty() {
        let lost = lost_file(base, [source, target], merged);
        expect_none(lost.map(|inode| format!("the new bytes of inode {inode} were lost")))?;
    }
    if !merging.moves_no_directory() {
        return Ok(());
    }
    let [theirs, ours, found] =
        [source, target, merged].map(|tree| listing(tree, |path| choices.rule_for(path).is_some()));
    let is_directory = |listing: &[(_, Kind, _)]| listing.first().is_some_and(|top| top.1 == Kind::Directory);
    match (&choices.rule, choices.prefer) {
        (Some((PathRule::Exclude, name)), _) => {
            expect_none((found != ours).then(|| format!("the excluded {name:?} changed")))
        }
        (Some((PathRule::Whole, name)), _) if is_directory(&theirs) && is_directory(&ours) => {
            expect_none((found != ours && found != theirs).then(|| format!("{name:?} was mixed from both sides")))
        }
        (None, Some(side)) if !merging.has_special_paths() => {
            let preferred = if side == Side::Source { source } else { target };
            unsettled
                .iter()
                .filter(|it| it.kind == ConflictKind::NameTaken || it.kind == ConflictKind::FolderDeleted)
                .try_for_each(|conflict| {
                    // A file with several names is reported under its first, which need not be the one in conflict.
                    let node = target
                        .links()
                        .into_iter()
                        .find(|link| link.path == conflict.path)
                        .map(|link| &target.0[&link.inode]);
                    let has_other_names = node.is_some_and(|node| !node.is_directory() && node.links > 1);
                    let kind_in = |tree| listing(tree, |path| path == conflict.path).first().map(|&(_, kind, _)| kind);
                    expect_none(
                        (!has_other_names && kind_in(merged) != kind_in(preferred))
                            .then(|| format!("{conflict:?} did not go to {side:?}")),
                    )
                })
        }
        _ => Ok(()),
    }
}
