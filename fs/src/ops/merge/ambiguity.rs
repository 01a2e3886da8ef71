//! Finding the files for which the base is ambiguous: the newest base is not the right one for them, or may not be.
//!
//! - With two bases, a file's true base is the one that changed it since their own common base. If one side still has
//!   the file as that base has, the other side's is taken whole. Any other file on which the bases differ is a
//!   conflict.
//! - If a base is lost, every file that it may have changed is a conflict.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use stratafs_engine::{Object, View};

use super::base;
use super::base::Bases;
use super::fields::State;
use super::types::Side;
use crate::Result;
use crate::ops::diff::candidates;
use crate::ops::diff::file::{File, Scope};
use crate::volume::Volume;
use crate::volume::tree::Tree;

/// What becomes of a file, whatever the newest base says.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(super) enum Verdict {
    /// This side has it as it should become.
    Follow(Side),
    /// Any difference between the sides is a conflict.
    Open,
    /// Likewise, and a side that lacks it may have deleted it or never had it. So no preference may drop it.
    MaybeNew,
}

/// By the number that the file has in any of the versions.
pub(super) type Verdicts = BTreeMap<Object, Verdict>;

/// Whether two versions have an inode under the same names and with the same fields, or both lack it.
fn are_alike(views: [&View; 2], id: Object) -> Result<bool> {
    let (a, b) = match (views[0].linked_inode(id)?, views[1].linked_inode(id)?) {
        (Some(a), Some(b)) => (File { view: views[0], id, inode: a }, File { view: views[1], id, inode: b }),
        (a, b) => return Ok(a.is_none() && b.is_none()),
    };
    let a = State::new(a, None, Scope::Everywhere)?;
    Ok(views[0].links(id)? == views[1].links(id)? && !State::new(b, Some(&a), Scope::Everywhere)?.is_edited(&a))
}

/// `views` are those of the newest base, the source and the target.
pub(super) fn find_verdicts(volume: &Volume, bases: &Bases, views: [&View; 3]) -> Result<Verdicts> {
    let mut verdicts = Verdicts::new();
    let origin = match bases.states[..] {
        [a, b] => {
            Some(base::merge_bases(&volume.engine, a, b)?).filter(|it| it.states.len() == 1 && it.lost.is_empty())
        }
        _ => None,
    };
    let origin = origin.map(|origin| volume.engine.view(origin.states[0])).transpose()?;
    for &other in bases.states.iter().skip(1) {
        compare_with_base(volume, &volume.engine.view(other)?, origin.as_ref(), views, &mut verdicts)?;
    }
    if !bases.lost.is_empty() {
        allow_for_lost_base(volume, &bases.lost, views, &mut verdicts)?;
    }
    Ok(verdicts)
}

fn compare_with_base(
    volume: &Volume,
    other: &View,
    origin: Option<&View>,
    views: [&View; 3],
    out: &mut Verdicts,
) -> Result<()> {
    let [newest, source, target] = views;
    for id in candidates::between(volume, newest, other)?.into_keys() {
        let is_untouched_in = |base| origin.map_or(Ok(false), |origin| are_alike([origin, base], id));
        if are_alike([newest, other], id)? || is_untouched_in(other)? {
            continue;
        }
        if !are_alike([source, target], id)? {
            let verdict = match is_untouched_in(newest)? {
                true if are_alike([other, target], id)? => Verdict::Follow(Side::Source),
                true if are_alike([other, source], id)? => Verdict::Follow(Side::Target),
                _ => Verdict::Open,
            };
            out.entry(id).and_modify(|known| *known = Verdict::Open).or_insert(verdict);
        } else if source.linked_inode(id)?.is_none() {
            // Both sides have deleted it or saved another file over it.
            for link in other.links(id)? {
                for side in [source, target] {
                    out.extend(side.entry(link.parent, &link.name)?.map(|entry| (entry.inode, Verdict::Open)));
                }
            }
        }
    }
    Ok(())
}

/// A file that a lost base changed is in the change logs of both sides. One that it added and a side deleted again is
/// in no log of that side, so `added`, the numbers of the inodes that it brought, must tell.
fn allow_for_lost_base(
    volume: &Volume,
    added: &[Range<u64>],
    [base, source, target]: [&View; 3],
    out: &mut Verdicts,
) -> Result<()> {
    let (in_source, in_target) =
        (candidates::between(volume, base, source)?, candidates::between(volume, base, target)?);
    for &id in in_source.keys().chain(in_target.keys()).collect::<BTreeSet<_>>() {
        let verdict = if in_source.contains_key(&id) && in_target.contains_key(&id) {
            Verdict::Open
        } else if added.iter().any(|range| range.contains(&id.0)) && base.linked_inode(id)?.is_none() {
            Verdict::MaybeNew
        } else {
            continue;
        };
        if !are_alike([source, target], id)? {
            out.insert(id, verdict);
        }
    }
    Ok(())
}
