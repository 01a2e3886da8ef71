//! Merging the contents and attributes of a file that both sides have.
//!
//! A file is a few *fields*: its contents, its permissions with its access ACL, its owner, its group, and each other
//! extended attribute. Each is taken from the side that changed it. Times go with the contents and never conflict.

use std::collections::{BTreeMap, BTreeSet};

use stratafs_engine::Object;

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
    /// Whether they do differ, or there is no base.
    pub(super) rewritten: bool,
}

/// A file in the base, the source and the target.
pub(super) type States<'a> = [Option<State<'a>>; 3];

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
    /// From merging the lines of both sides. The text is not kept in the plan, but merged again when it is written.
    Lines,
}

/// What a file becomes.
#[derive(Debug)]
pub(super) struct Update {
    pub(super) contents: Contents,
    /// Holds the mode, owner, group and times.
    pub(super) attributes: Inode,
    pub(super) xattrs: Xattrs,
}

impl Update {
    /// Leaves the contents alone, and gives a file the attributes of `file`.
    pub(super) fn like(file: &File<'_>) -> Result<Self> {
        Ok(Self { contents: Contents::Target, attributes: file.inode, xattrs: file.xattrs()? })
    }
}

/// Merges the fields of a file that the source and the target both have.
pub(super) struct Fields<'s, 'a> {
    base: Option<&'s State<'a>>,
    source: &'s State<'a>,
    target: &'s State<'a>,
    /// The side that a field is taken from if both changed it.
    preferred: Side,
}

impl<'s, 'a> Fields<'s, 'a> {
    pub(super) fn new(states: &'s States<'a>, preferred: Side) -> Option<Self> {
        let [base, source, target] = states.each_ref().map(Option::as_ref);
        Some(Self { base, source: source?, target: target?, preferred })
    }

    /// The state to take a field from, and whether both sides changed it differently.
    fn choose<T: Eq>(&self, field: impl Fn(&'s State<'a>) -> T) -> (&'s State<'a>, bool) {
        let (base, source, target) = (self.base.map(&field), field(self.source), field(self.target));
        if source == target || base.as_ref() == Some(&source) {
            (self.target, false)
        } else if base == Some(target) {
            (self.source, false)
        } else {
            (if self.preferred == Side::Source { self.source } else { self.target }, true)
        }
    }

    /// The side that has the contents to keep, unless both changed them differently.
    pub(super) fn contents_side(&self) -> Result<Option<Side>> {
        Ok(match (self.source.rewritten, self.target.rewritten) {
            (false, _) => Some(Side::Target),
            (true, false) => Some(Side::Source),
            _ => self.have_equal_contents()?.then_some(Side::Target),
        })
    }

    pub(super) fn have_equal_contents(&self) -> Result<bool> {
        Ok(self.source.rewritten == self.target.rewritten
            && (!self.source.rewritten || self.source.file.has_contents_of(&self.target.file, &self.scope(), true)?))
    }

    pub(super) fn contents_of(&self, side: Side) -> Contents {
        let (source, target) = (&self.source.file, &self.target.file);
        match side {
            Side::Target => Contents::Target,
            Side::Source if source.id == target.id && target.inode.kind == Kind::File => {
                Contents::Patched(self.scope())
            }
            Side::Source => Contents::Replaced(source.id),
        }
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

    /// How the target's file changes if it gets `contents`, unless it does not, and whether any attribute conflicts.
    ///
    /// If the source got its bytes from a merge with the base, it also got a new mtime for them. `ignore_mtime` keeps
    /// that from counting as a change of the source's own.
    pub(super) fn update(&self, contents: Contents, ignore_mtime: bool) -> (Option<Update>, bool) {
        let (permissions, mode_clash) = self.choose(|state| (state.file.inode.mode, state.xattrs.get(ACCESS_ACL)));
        let (owner, owner_clash) = self.choose(|state| state.file.inode.uid);
        let (group, group_clash) = self.choose(|state| state.file.inode.gid);
        let (xattrs, xattr_clash) = self.choose_xattrs(permissions);
        let old = self.target.file.inode;
        let touched = self.choose(|state| (state.file.inode.mtime, state.file.inode.atime));
        let is_merge_time =
            ignore_mtime && self.base.is_some_and(|base| base.file.inode.atime == self.source.file.inode.atime);
        let times = match (&contents, touched) {
            (Contents::Target, (state, false)) if !old.is_directory() && !self.target.rewritten && !is_merge_time => {
                state
            }
            (Contents::Target, _) => self.target,
            _ => self.source,
        };
        let Inode { mtime, atime, .. } = times.file.inode;
        let (mode, uid, gid) = (permissions.file.inode.mode, owner.file.inode.uid, group.file.inode.gid);
        let attributes = Inode { mode, uid, gid, mtime, atime, ..old };
        let clash = match self.base {
            Some(_) => mode_clash || owner_clash || group_clash || xattr_clash,
            // Directories made on both sides are joined, and files need only the same bytes and mode.
            None => !old.is_directory() && self.source.file.inode.mode != old.mode,
        };
        let same_xattrs = xattrs.iter().map(|(name, value)| (name, value)).eq(&self.target.xattrs);
        let changed = !matches!(contents, Contents::Target) || attributes != old || !same_xattrs;
        (changed.then_some(Update { contents, attributes, xattrs }), clash)
    }
}
