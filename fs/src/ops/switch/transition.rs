//! The two states between which a branch has switched, compared one inode at a time and only on demand.
//!
//! Nothing here fails. What cannot be read counts as changed, because a rollback is also the way out of damage.

use stratafs_engine::{Comparison, Object, Version, View};

use crate::ops::diff::file::{File, Scope};
use crate::volume::Volume;
use crate::volume::records::{Key, NameEntry, Prefix};
use crate::volume::tree::{Link, Tree};
use crate::{Handle, Kind, Result};

/// The most that a switch does to an inode that was there before, apart from its links and its ctime.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub enum Effect {
    /// Nothing that `diff` would list.
    None,
    /// Its mode, owner, group, atime or extended attributes.
    Attributes,
    /// The mtime of a regular file.
    Mtime,
    /// The size or the bytes of a regular file.
    Contents,
    /// It is gone, and not even an orphan.
    Removed,
}

/// The links of an inode, by what a switch does to them.
#[derive(Debug)]
pub struct Links {
    pub kept: Vec<Link>,
    pub removed: Vec<Link>,
    pub added: Vec<Link>,
}

/// A branch just before and just after a switch. It keeps freed space from being reused, so it is best dropped soon.
pub struct Transition {
    /// The branch that switched.
    pub branch: Handle,
    pub(crate) old: View,
    pub(crate) new: View,
    /// `None` if the states have no common ancestor.
    comparison: Option<Comparison>,
}

impl Transition {
    /// The caller keeps both versions from changing during this call.
    pub(super) fn capture(volume: &Volume, branch: Handle, old: Version, new: Version) -> Result<Self> {
        let engine = &volume.engine;
        Ok(Self { branch, old: engine.view(old)?, new: engine.view(new)?, comparison: engine.compare(old, new)? })
    }

    /// An upper bound on the number of candidates.
    pub fn max_len(&self) -> u64 {
        self.comparison.as_ref().map_or(u64::MAX, Comparison::max_len)
    }

    /// Shows `visit` each inode that may differ. After an error, some may not have been shown.
    pub fn for_each_candidate(&self, mut visit: impl FnMut(Object)) -> Result<()> {
        if let Some(comparison) = &self.comparison {
            return Ok(comparison.iter().try_for_each(|change| change.map(|(id, _)| visit(id)))?);
        }
        let mut scan = |view: &View, except: Option<&View>| {
            view.scan(Prefix::Inodes, |key, _| {
                if let Key::Inode(id) = key
                    && !except.is_some_and(|except| matches!(except.find_inode(id), Ok(Some(_))))
                {
                    visit(id);
                }
                Ok(())
            })
        };
        scan(&self.old, None).and(scan(&self.new, Some(&self.old)))
    }

    /// What the switch does to an inode.
    pub fn effect(&self, id: Object) -> Effect {
        self.try_effect(id).unwrap_or(Effect::Contents)
    }

    fn try_effect(&self, id: Object) -> Result<Effect> {
        let scope = match self.comparison.as_ref().map(|comparison| comparison.get(id)) {
            Some(Ok(None)) => return Ok(Effect::None),
            Some(Ok(Some(change))) if !change.whole => Scope::Windows(change.windows),
            _ => Scope::Everywhere,
        };
        let (old, new) = match (self.old.find_inode(id), self.new.find_inode(id)?) {
            (Ok(None), _) => return Ok(Effect::None),
            (_, None) => return Ok(Effect::Removed),
            (old, Some(new)) => (old?.unwrap_or(new), new),
        };
        let files = [File { view: &self.old, id, inode: old }, File { view: &self.new, id, inode: new }];
        Ok(if old.kind != new.kind {
            Effect::Removed
        } else if !files[0].has_contents_of(&files[1], &scope, true)? {
            Effect::Contents
        } else if old.kind == Kind::File && old.mtime != new.mtime {
            Effect::Mtime
        } else if files[0].differs_from(&files[1], &Scope::Windows(Vec::new()))? {
            Effect::Attributes
        } else {
            Effect::None
        })
    }

    /// What it does to the links of an inode.
    pub fn links(&self, id: Object) -> Links {
        let [old, mut added] = [&self.old, &self.new].map(|view| view.links(id).unwrap_or_default());
        let (kept, removed): (Vec<_>, _) = old.into_iter().partition(|link| added.binary_search(link).is_ok());
        added.retain(|link| kept.binary_search(link).is_err());
        Links { kept, removed, added }
    }
}

#[cfg_attr(not(feature = "fuse"), expect(dead_code, reason = "only a mount asks these"))]
impl Transition {
    /// In the new state, or else in the old.
    pub(crate) fn kind(&self, id: Object) -> Option<Kind> {
        [&self.new, &self.old].into_iter().find_map(|view| Some(view.find_inode(id).ok()??.kind))
    }

    pub(crate) fn was_linked(&self, id: Object) -> bool {
        matches!(self.old.linked_inode(id), Ok(Some(_)))
    }

    pub(crate) fn is_linked(&self, id: Object) -> bool {
        matches!(self.new.linked_inode(id), Ok(Some(_)))
    }

    pub(crate) fn old_entry(&self, link: &Link) -> Option<NameEntry> {
        self.old.entry(link.parent, &link.name).ok()?
    }

    pub(crate) fn new_entry(&self, link: &Link) -> Option<NameEntry> {
        self.new.entry(link.parent, &link.name).ok()?
    }
}
