//! Finding the *candidates* of two versions: the inodes that may differ, and in which windows.
//!
//! The engine's change log names them, so the cost follows what changed and not the size of the tree.

use std::collections::BTreeMap;

use stratafs_engine::{Change, Comparison, Object, View};

use super::file::Scope;
use crate::volume::Volume;
use crate::volume::records::{Key, Prefix};
use crate::volume::tree::Tree;
use crate::{Handle, Result};

/// The inodes that may differ between two versions.
pub(crate) type Candidates = BTreeMap<Object, Scope>;

/// The candidates of two versions as of one moment. They are read when they are asked for, so they take no memory.
pub(crate) struct Lazy<'a> {
    views: [&'a View; 2],
    /// `None` if the versions have no common ancestor, so that every inode is a candidate.
    comparison: Option<Comparison>,
}

fn scope_of(change: Change) -> Scope {
    if change.whole { Scope::Everywhere } else { Scope::Windows(change.windows) }
}

/// The number of every inode of a version, in order.
fn inodes(view: &View) -> impl Iterator<Item = Result<Object>> {
    let mut keys = view.prefix(&Prefix::Inodes.encode());
    let mut next = move || -> Result<_> {
        while let Some((key, _)) = keys.next()? {
            if let Key::Inode(id) = Key::decode(key)? {
                return Ok(Some(id));
            }
        }
        Ok(None)
    };
    std::iter::from_fn(move || next().transpose())
}

impl<'a> Lazy<'a> {
    /// Neither version may have changed since its view was made. Both may change afterwards.
    pub(crate) fn new(volume: &Volume, views: [&'a View; 2]) -> Result<Self> {
        Ok(Self { views, comparison: volume.engine.compare(views[0].version(), views[1].version())? })
    }

    /// Each candidate once. The caller stops at the first error.
    pub(crate) fn iter(&self) -> Box<dyn Iterator<Item = Result<(Object, Scope)>> + 'a> {
        if let Some(comparison) = &self.comparison {
            return Box::new(comparison.iter().map(|next| Ok(next.map(|(id, change)| (id, scope_of(change)))?)));
        }
        let [old, new] = self.views;
        let if_not_in_old = move |id| Ok(old.find_inode(id)?.is_none().then_some(id));
        let only_new = inodes(new).filter_map(move |id| id.and_then(if_not_in_old).transpose());
        Box::new(inodes(old).chain(only_new).map(|id| Ok((id?, Scope::Everywhere))))
    }

    /// Where the bytes of one inode may differ.
    pub(crate) fn scope_of(&self, id: Object) -> Result<Scope> {
        let Some(comparison) = &self.comparison else { return Ok(Scope::Everywhere) };
        Ok(comparison.get(id)?.map_or(Scope::Windows(Vec::new()), scope_of))
    }
}

/// Calls `work` with views of two named versions and their candidates, all of one moment. Writers wait only while that
/// moment is captured.
pub(crate) fn with_named<T>(
    volume: &Volume,
    [old, new]: [Handle; 2],
    work: impl FnOnce([&View; 2], Lazy<'_>) -> Result<T>,
) -> Result<T> {
    let opened = [volume.open_version(old)?, volume.open_version(new)?];
    let [mut first, mut second] = opened.each_ref();
    let writers = loop {
        // Waiting for one lock while holding the other would hold up the other's writers.
        let writer = first.lock()?;
        match if old == new { Some(None) } else { second.try_lock()?.map(Some) } {
            Some(other) => break (writer, other),
            None => (first, second) = (second, first),
        }
    };
    let views = [&volume.view(old)?, &volume.view(new)?];
    let candidates = Lazy::new(volume, views)?;
    drop(writers);
    work(views, candidates)
}

/// All the candidates at once. The caller keeps both versions from changing meanwhile.
pub(crate) fn between(volume: &Volume, old: &View, new: &View) -> Result<Candidates> {
    Lazy::new(volume, [old, new])?.iter().collect()
}
