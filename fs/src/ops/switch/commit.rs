//! The switch itself: the only part for which anyone waits.
//!
//! A file that is open but not in the draft is copied into it as an orphan, so that it lives on as after an `unlink`.
//! Most of that is done while only writers wait. Readers wait for the files that they opened meanwhile, and for one
//! commit.

use std::collections::BTreeMap;

use stratafs_engine::{Intent, Object, Transaction, Version};

use super::copy::copy_inode;
use super::observer::{Access, ChangedOpenFile, Observer};
use super::transition::{Effect, Transition};
use crate::ops::diff::file::Scope;
use crate::volume::Volume;
use crate::volume::batch::Batch;
use crate::volume::globals::NewName;
use crate::volume::hidden::Hidden;
use crate::volume::records::GlobalKey;
use crate::volume::table::{OpenVersion, Writer};
use crate::volume::tree::Tree;
use crate::{NodeId, Result};

/// Gives programs their access back when it is dropped.
struct Restricted<'a>(&'a dyn Observer);

impl Drop for Restricted<'_> {
    fn drop(&mut self) {
        self.0.set_access(Access::Full);
    }
}

/// A branch whose writers wait.
pub(crate) struct Paused<'a> {
    volume: &'a Volume,
    pub(crate) writer: Writer<'a>,
    /// The inodes of the draft that belong on the orphan list.
    pub(crate) orphans: Vec<Object>,
    /// Whether open files that the draft lacks are copied into it.
    pub(crate) keeps_open_files: bool,
    /// Each open file that has been looked at, and what the switch does to it, if anything.
    examined: BTreeMap<NodeId, Option<ChangedOpenFile>>,
    observer: Restricted<'a>,
}

impl<'a> Paused<'a> {
    pub(crate) fn new(volume: &'a Volume, branch: &'a OpenVersion, observer: &'a dyn Observer) -> Result<Self> {
        let observer = Restricted(observer);
        observer.0.set_access(Access::Read);
        let (orphans, examined) = Default::default();
        Ok(Self { volume, writer: branch.lock()?, orphans, keeps_open_files: true, examined, observer })
    }

    fn transition(&self, draft: Version) -> Result<Transition> {
        Transition::capture(self.volume, self.writer.open.handle, self.writer.version, draft)
    }

    /// Returns the open files that the switch changes.
    fn examine_open_files(&mut self, draft: Version) -> Result<Vec<ChangedOpenFile>> {
        let (open_files, transition) = (self.observer.0.open_files(), self.transition(draft)?);
        let mut batch = Batch::new(self.volume, draft, None);
        for &node in &open_files {
            if self.examined.contains_key(&node) {
                continue;
            }
            let (id, effect, links) =
                (node.object(), transition.effect(node.object()), transition.links(node.object()));
            if effect == Effect::Removed && self.keeps_open_files && transition.new.find_inode(id)?.is_none() {
                copy_inode(&mut batch, &transition.old, id, &Scope::Everywhere)?;
                self.orphans.push(id);
            }
            let is_unnamed = links.kept.is_empty() && links.added.is_empty();
            // Gaining or losing one of several links changes nothing for the file itself.
            let loses_name = !links.removed.is_empty() && (is_unnamed || !links.added.is_empty());
            let stays_orphan = is_unnamed && !loses_name && self.keeps_open_files;
            let is_rewritten = effect == Effect::Contents;
            let is_changed = !stays_orphan && (loses_name || effect != Effect::None);
            self.examined.insert(node, is_changed.then_some(ChangedOpenFile { node, is_rewritten, is_unnamed }));
        }
        batch.commit()?;
        Ok(open_files.iter().filter_map(|node| *self.examined.get(node)?).collect())
    }

    /// Switches the branch to `draft`, and then has the observer catch up. The same transaction names `snapshot`.
    pub(crate) fn switch(
        mut self,
        draft: Hidden<'_>,
        intent: Intent,
        snapshot: Option<(Hidden<'_>, &NewName<'_>)>,
    ) -> Result<()> {
        let (volume, observer, branch, version) =
            (self.volume, self.observer.0, self.writer.open.handle, draft.version);
        self.examine_open_files(version)?;
        let mut transaction = volume.begin(intent)?;

        observer.set_access(Access::None);
        observer.approve(&self.examine_open_files(version)?)?;
        let transition = self.transition(version)?;
        volume.orphans.delete_keys(branch, &mut transaction)?;
        for &id in &self.orphans {
            transaction.put(Version::GLOBAL, &GlobalKey::OrphanList(branch, id).encode(), &[])?;
        }
        transaction.retire(self.writer.version);
        // The scan for unused merge parents holds the lock on names, and must see the draft as hidden or as the branch.
        let mut commit = |transaction: Transaction| self.writer.commit_move(transaction, version);
        draft.claim(transaction, |transaction| match snapshot {
            Some((hidden, name)) => hidden.publish_with(transaction, name, commit).map(drop),
            None => {
                let _names = volume.names.lock();
                commit(transaction)
            }
        })?;
        volume.orphans.replace(branch, &self.orphans);
        observer.switched(transition);

        drop(self);
        observer.catch_up();
        Ok(())
    }
}
