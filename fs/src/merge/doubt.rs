//! The files for which the newest base is not the right one, or may not be.
//!
//! Of two bases, the one that changed a file since their own base has the state that both sides started from. If one
//! side still has that state, the other's is taken whole. Every other file on which the bases differ is a conflict, and
//! so is every file that a lost state may have changed.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use stratafs_engine::{Object, View};

use super::Side;
use super::base::Bases;
use super::fields::State;
use crate::compare::{File, Scope};
use crate::tree::Tree;
use crate::{Filesystem, Result};

/// For an inode of any version: the side that has the file as it should become, or `None` if that cannot be told.
pub(super) type Verdicts = BTreeMap<Object, Option<Side>>;

/// Whether two versions have an inode under the same names and with the same fields, or both lack it.
fn are_alike(views: [&View; 2], id: Object) -> Result<bool> {
    let (a, b) = match (views[0].linked_inode(id)?, views[1].linked_inode(id)?) {
        (Some(a), Some(b)) => (File { view: views[0], id, inode: a }, File { view: views[1], id, inode: b }),
        (a, b) => return Ok(a.is_none() && b.is_none()),
    };
    let a = State::new(a, None, Scope::Everywhere)?;
    Ok(views[0].links(id)? == views[1].links(id)? && !State::new(b, Some(&a), Scope::Everywhere)?.is_edited(&a))
}

impl Filesystem {
    /// `views` are those of the newest base, the source and the target.
    pub(super) fn verdicts(&self, bases: &Bases, views: [&View; 3], prefer: Option<Side>) -> Result<Verdicts> {
        let mut verdicts = Verdicts::new();
        let origin = match bases.states[..] {
            [a, b] => Some(self.merge_bases(a, b)?).filter(|it| it.states.len() == 1 && it.lost.is_empty()),
            _ => None,
        };
        let origin = origin.map(|origin| self.engine.view(origin.states[0])).transpose()?;
        for &other in bases.states.iter().skip(1) {
            self.weigh_base(&self.engine.view(other)?, origin.as_ref(), views, &mut verdicts)?;
        }
        if !bases.lost.is_empty() {
            // Nothing shows that the side without such a file ever had it, so a preference must not delete it.
            let added = if prefer.is_none() { &bases.lost[..] } else { &[] };
            self.weigh_loss(added, views, &mut verdicts)?;
        }
        Ok(verdicts)
    }

    fn weigh_base(&self, other: &View, origin: Option<&View>, views: [&View; 3], out: &mut Verdicts) -> Result<()> {
        let [newest, source, target] = views;
        for id in self.candidates(newest, other)?.into_keys() {
            let is_untouched_in = |base| origin.map_or(Ok(false), |origin| are_alike([origin, base], id));
            if are_alike([newest, other], id)? || is_untouched_in(other)? {
                continue;
            }
            if !are_alike([source, target], id)? {
                let verdict = match is_untouched_in(newest)? {
                    true if are_alike([other, target], id)? => Some(Side::Source),
                    true if are_alike([other, source], id)? => Some(Side::Target),
                    _ => None,
                };
                out.entry(id).and_modify(|known| *known = None).or_insert(verdict);
            } else if source.linked_inode(id)?.is_none() {
                // Both sides have deleted it or saved another file over it.
                for link in other.links(id)? {
                    for side in [source, target] {
                        out.extend(side.entry(link.parent, &link.name)?.map(|entry| (entry.inode, None)));
                    }
                }
            }
        }
        Ok(())
    }

    /// What a lost state changed has changed on both sides, but a file that came and went again leaves no trace.
    fn weigh_loss(&self, added: &[Range<u64>], [base, source, target]: [&View; 3], out: &mut Verdicts) -> Result<()> {
        let (in_source, in_target) = (self.candidates(base, source)?, self.candidates(base, target)?);
        for &id in in_source.keys().chain(in_target.keys()).collect::<BTreeSet<_>>() {
            let is_suspect = in_source.contains_key(&id) && in_target.contains_key(&id)
                || added.iter().any(|range| range.contains(&id.0)) && base.linked_inode(id)?.is_none();
            if is_suspect && !are_alike([source, target], id)? {
                out.insert(id, None);
            }
        }
        Ok(())
    }
}
