//! Merging the contents and attributes of a file that both sides have.
//!
//! A file is a few *fields*: its contents, its permissions with its access ACL, its owner, its group, and each other
//! extended attribute. Each is taken from the side that changed it. Times go with the contents and never conflict.

use std::collections::{BTreeMap, BTreeSet};

use stratafs_engine::Object;

use super::identity::{BASE, SOURCE, TARGET};
use super::types::Side;
use crate::ops::diff::file::{File, Scope};
use crate::volume::records::{ACCESS_ACL, Inode};
use crate::volume::tree::Xattrs;
use crate::{Kind, Result};

/// A file of one version, with all that is compared but its bytes.
pub(super) struct State<'a> {
    pub(super) file: File<'a>,
    xattrs: BTreeMap<Vec<u8>, Vec<u8>>,
    /// Where its bytes may differ from the base's.
    scope: Scope,
    /// Whether they do, or there is no base.
    pub(super) rewritten: bool,
}

impl<'a> State<'a> {
    pub(super) fn new(file: File<'a>, base: Option<&State<'_>>, scope: Scope) -> Result<Self> {
        let unchanged = base.map(|base| base.file.has_contents_of(&file, &scope, false)).transpose()?;
        Ok(Self { file, xattrs: file.xattrs()?.into_iter().collect(), scope, rewritten: unchanged != Some(true) })
    }

    /// Whether deleting it would lose a change.
    pub(super) fn is_edited(&self, base: &State<'_>) -> bool {
        self.rewritten || !self.has_attributes_of(base)
    }

    /// Whether every field but the contents is the same.
    pub(super) fn has_attributes_of(&self, other: &State<'_>) -> bool {
        let (a, b) = (&self.file.inode, &other.file.inode);
        (a.mode, a.uid, a.gid) == (b.mode, b.uid, b.gid) && self.xattrs == other.xattrs
    }
}

/// Where the contents of a merged file come from.
#[derive(Debug)]
pub(super) enum Contents {
    Target,
    /// From the same inode in the source, which differs from the target's within this scope.
    Patched(Scope),
    /// From another inode of the source, which takes the place of the target's under this number.
    Replaced(Object),
}

/// What a file of the target becomes.
#[derive(Debug)]
pub(super) struct Update {
    pub(super) contents: Contents,
    /// Holds the mode, owner, group and times.
    pub(super) attributes: Inode,
    pub(super) xattrs: Xattrs,
}

/// Chooses among the states of the base, the source and the target.
struct Chooser<'s, 'a> {
    base: Option<&'s State<'a>>,
    source: &'s State<'a>,
    target: &'s State<'a>,
    preferred: Side,
}

impl<'s, 'a> Chooser<'s, 'a> {
    fn side(&self, side: Side) -> &'s State<'a> {
        if side == Side::Source { self.source } else { self.target }
    }

    /// The state to take a field from, and whether both sides changed it differently.
    fn choose<T: Eq>(&self, field: impl Fn(&'s State<'a>) -> T) -> (&'s State<'a>, bool) {
        let (base, source, target) = (self.base.map(&field), field(self.source), field(self.target));
        if source == target || base.as_ref() == Some(&source) {
            (self.target, false)
        } else if base == Some(target) {
            (self.source, false)
        } else {
            (self.side(self.preferred), true)
        }
    }

    fn choose_contents(&self) -> Result<(Side, bool)> {
        Ok(match (self.source.rewritten, self.target.rewritten) {
            (false, _) => (Side::Target, false),
            (true, false) => (Side::Source, false),
            _ if self.source.file.has_contents_of(&self.target.file, &self.scope(), true)? => (Side::Target, false),
            _ => (self.preferred, true),
        })
    }

    /// Where the bytes of the two sides may differ.
    fn scope(&self) -> Scope {
        match (&self.source.scope, &self.target.scope) {
            (Scope::Windows(a), Scope::Windows(b)) => {
                Scope::Windows(a.iter().chain(b).copied().collect::<BTreeSet<_>>().into_iter().collect())
            }
            (scope, _) if !self.target.rewritten => scope.clone(),
            _ => Scope::Everywhere,
        }
    }

    fn choose_xattrs(&self, permissions: &State<'_>) -> (Xattrs, bool) {
        let (mut xattrs, mut clash) = (Xattrs::new(), false);
        for name in self.source.xattrs.keys().chain(self.target.xattrs.keys()).collect::<BTreeSet<_>>() {
            let (state, both) = self.choose(|state| state.xattrs.get(name));
            let value = match &name[..] {
                ACCESS_ACL => permissions.xattrs.get(name),
                _ if self.base.is_none() => [state, self.source, self.target].iter().find_map(|s| s.xattrs.get(name)),
                _ => state.xattrs.get(name),
            };
            xattrs.extend(value.map(|value| (name.clone(), value.clone())));
            clash |= both;
        }
        (xattrs, clash)
    }
}

/// Merges the fields of a file that source and target have. Returns how the target changes, if it does, and whether
/// there is a conflict, which the update settles for `preferred`.
pub(super) fn merge_fields(states: &[Option<State<'_>>; 3], preferred: Side) -> Result<(Option<Update>, bool)> {
    let (Some(source), Some(target)) = (&states[SOURCE], &states[TARGET]) else { return Ok((None, false)) };
    let chooser = Chooser { base: states[BASE].as_ref(), source, target, preferred };
    let (contents_side, contents_clash) = chooser.choose_contents()?;
    let (permissions, mode_clash) = chooser.choose(|state| (state.file.inode.mode, state.xattrs.get(ACCESS_ACL)));
    let (owner, owner_clash) = chooser.choose(|state| state.file.inode.uid);
    let (group, group_clash) = chooser.choose(|state| state.file.inode.gid);
    let (xattrs, xattr_clash) = chooser.choose_xattrs(permissions);
    let old = target.file.inode;
    let times = match (contents_side, chooser.choose(|state| (state.file.inode.mtime, state.file.inode.atime))) {
        (Side::Source, _) => source,
        (Side::Target, (state, false)) if !old.is_directory() && !target.rewritten => state,
        (Side::Target, _) => target,
    };
    let Inode { mtime, atime, .. } = times.file.inode;
    let (mode, uid, gid) = (permissions.file.inode.mode, owner.file.inode.uid, group.file.inode.gid);
    let attributes = Inode { mode, uid, gid, mtime, atime, ..old };

    let contents = match contents_side {
        Side::Target => Contents::Target,
        Side::Source if source.file.id == target.file.id && old.kind == Kind::File => {
            Contents::Patched(chooser.scope())
        }
        Side::Source => Contents::Replaced(source.file.id),
    };
    let clash = match chooser.base {
        Some(_) => contents_clash || mode_clash || owner_clash || group_clash || xattr_clash,
        // Directories made on both sides are joined, and files need only the same bytes and mode.
        None => !old.is_directory() && (contents_clash || source.file.inode.mode != old.mode),
    };
    let same_xattrs = xattrs.iter().map(|(name, value)| (name, value)).eq(&target.xattrs);
    let changed = contents_side == Side::Source || attributes != old || !same_xattrs;
    Ok((changed.then_some(Update { contents, attributes, xattrs }), clash))
}
