//! Repeating in a draft what the branch's writers did while it was being built.
//!
//! The outcome is as if they had worked just after the switch. That holds only if their work is *independent* of the
//! builder's:
//!
//! - No inode was changed by both, except a directory of which the writers changed only the entries.
//! - No name was taken by both.
//! - The writers moved no directory, which together with a move by the builder could form a cycle.
//! - They changed no path that the builder says it [depends on](super::Built::depends_on).

use stratafs_engine::{Comparison, Object, Version, View};

use super::copy::copy_inode;
use crate::ops::diff::file::{File, Scope};
use crate::ops::diff::paths::Paths;
use crate::posix::cleanup;
use crate::volume::Volume;
use crate::volume::batch::Batch;
use crate::volume::tree::{Link, Tree};
use crate::{Error, Result};

/// Tells whether a build would have gone differently if the file at a path had been different.
pub(crate) type DependsOn<'a> = dyn Fn(&[u8]) -> bool + 'a;

/// A draft, and what its builder did.
pub(super) struct Target<'a> {
    pub(super) volume: &'a Volume,
    pub(super) draft: Version,
    pub(super) built: Comparison,
    pub(super) depends_on: Option<&'a DependsOn<'a>>,
}

/// What differs between a version and one that descends from it.
pub(super) fn changes_since(volume: &Volume, ancestor: Version, version: Version) -> Result<Comparison> {
    volume.engine.compare(ancestor, version)?.ok_or_else(|| Error::inconsistent("a version has lost its parent"))
}

/// The links of an inode, each with its place in its directory's listing.
fn entries(view: &View, id: Object) -> Result<Vec<(Link, u64)>> {
    let with_cookie = |link: Link| {
        let cookie = view.entry(link.parent, &link.name)?.ok_or_else(Error::file_gone)?.cookie;
        Ok((link, cookie))
    };
    view.links(id)?.into_iter().map(with_cookie).collect()
}

fn only_in([these, those]: [&View; 2], id: Object) -> Result<Vec<(Link, u64)>> {
    let (mut only, others) = (entries(these, id)?, entries(those, id)?);
    only.retain(|entry| others.binary_search(entry).is_err());
    Ok(only)
}

impl Target<'_> {
    /// Carries over the changes from one state of the branch to a later one, neither of which may change meanwhile.
    /// Returns false, perhaps with some of them made, if they are not independent.
    pub(super) fn carry_over(&self, from: Version, to: Version) -> Result<bool> {
        let changes = changes_since(self.volume, from, to)?;
        let (old, new) = (&self.volume.engine.view(from)?, &self.volume.engine.view(to)?);
        let (mut batch, mut erased) = (Batch::new(self.volume, self.draft, None), Vec::new());
        for change in &changes {
            let (id, change) = change?;
            if !self.is_independent([old, new], id)? {
                return Ok(false);
            }
            match new.find_inode(id)? {
                None => erased.push(id),
                Some(directory) if self.was_built(id)? => {
                    let edit = batch.edit(0)?;
                    let Some(mut node) = edit.find_node(id)?.filter(|node| node.links > 0) else { return Ok(false) };
                    (node.mtime, node.ctime) = (node.mtime.max(directory.mtime), node.ctime.max(directory.ctime));
                    edit.store(&mut node)?;
                }
                Some(_) if change.whole => copy_inode(&mut batch, new, id, &Scope::Everywhere)?,
                Some(_) => copy_inode(&mut batch, new, id, &Scope::Windows(change.windows))?,
            }
        }
        // Every link that goes must go before any comes, since it may free a name.
        for (views, comes) in [([old, new], false), ([new, old], true)] {
            for change in &changes {
                let (id, _) = change?;
                for (link, cookie) in only_in(views, id)? {
                    if !self.relink(&mut batch, id, &link, comes.then_some(cookie))? {
                        return Ok(false);
                    }
                }
            }
        }
        batch.commit()?;
        cleanup::clean_up_hidden(self.volume, self.draft, &erased).map(|()| true)
    }

    fn was_built(&self, id: Object) -> Result<bool> {
        Ok(self.built.get(id)?.is_some())
    }

    fn is_independent(&self, [old, new]: [&View; 2], id: Object) -> Result<bool> {
        if let (Some(before), Some(after)) = (File::find(old, id)?, File::find(new, id)?)
            && before.inode.is_directory()
        {
            if old.links(id)? != new.links(id)? {
                return Ok(false);
            }
            if !before.differs_from(&after, &Scope::Everywhere)? {
                return Ok(true);
            }
        }
        if let Some(depends_on) = self.depends_on {
            for view in [old, new] {
                if Paths::new(view).all(id)?.iter().any(|path| depends_on(path)) {
                    return Ok(false);
                }
            }
        }
        Ok(!self.was_built(id)?)
    }

    /// Adds a link at `cookie`, or without one removes it. Returns false if the name stands for another file.
    fn relink(&self, batch: &mut Batch<'_>, id: Object, link: &Link, cookie: Option<u64>) -> Result<bool> {
        let edit = batch.edit(0)?;
        let (mut directory, mut node) = (edit.node(link.parent)?, edit.node(id)?);
        match (edit.entry(link.parent, &link.name)?, cookie) {
            (None, Some(cookie)) => {
                // The builder may have given the same place in the listing to an entry of its own.
                let cookie = (!self.was_built(link.parent)?).then_some(cookie);
                edit.attach(&mut directory, &link.name, &mut node, cookie)?;
            }
            (Some(entry), None) if entry.inode == id => {
                edit.detach(&mut directory, &link.name, &mut node, entry.cookie)?
            }
            _ => return Ok(false),
        }
        edit.store(&mut node)?;
        edit.store(&mut directory).map(|()| true)
    }
}
