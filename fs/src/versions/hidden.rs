//! Versions that are held but have no name yet.
//!
//! Each has a key that says so, and is retired when it is dropped or, after a crash, at the next open. So whatever is
//! built in one appears whole, when a transaction claims it, or leaves nothing behind.

use stratafs_engine::{Intent, Object, Transaction, Version};

use super::{NamedVersion, NewName, Writer};
use crate::edit::METADATA;
use crate::records::GlobalKey;
use crate::{Filesystem, Result, VersionKind};

/// A version that is being built, or a state of a branch that is being read.
pub(crate) struct Hidden<'a> {
    fs: &'a Filesystem,
    pub(crate) version: Version,
    /// The state of a branch that this version is a tidied copy of.
    anchor: Option<Version>,
    /// What the branch had left unfinished in that state.
    unfinished: Vec<Object>,
    claimed: bool,
}

impl<'a> Hidden<'a> {
    /// Hides `version`, once `commit` has committed `transaction`.
    pub(crate) fn new(
        fs: &'a Filesystem,
        mut transaction: Transaction,
        version: Version,
        commit: impl FnOnce(Transaction) -> Result<()>,
    ) -> Result<Self> {
        transaction.put(Version::GLOBAL, &GlobalKey::Hidden(version).encode(), &[])?;
        commit(transaction)?;
        Ok(Self { fs, version, anchor: None, unfinished: Vec::new(), claimed: false })
    }

    /// A new leaf that starts as a copy of `parent`, or else empty.
    pub(crate) fn leaf(fs: &'a Filesystem, parent: Option<Version>) -> Result<Self> {
        let mut transaction = fs.begin(METADATA)?;
        let version = match parent {
            Some(parent) => transaction.clone_version(parent)?,
            None => transaction.create_version(),
        };
        Self::new(fs, transaction, version, |transaction| Ok(transaction.commit()?))
    }

    /// The present state of a branch, which moves on to a new leaf.
    pub(crate) fn freeze(fs: &'a Filesystem, mut transaction: Transaction, branch: &mut Writer<'_>) -> Result<Self> {
        let frozen = branch.version;
        let leaf = transaction.clone_version(frozen)?;
        let mut hidden = Self::new(fs, transaction, frozen, |transaction| branch.commit_move(transaction, leaf))?;
        hidden.unfinished = fs.unfinished.of_branch(branch.open.handle);
        Ok(hidden)
    }

    /// Turns a frozen state into a writable leaf without its orphans and half-done truncations.
    pub(crate) fn into_leaf(self) -> Result<Self> {
        let mut leaf = Self::leaf(self.fs, Some(self.version))?;
        leaf.anchor = Some(self.version);
        self.fs.finish_hidden(leaf.version, &self.unfinished)?;
        Ok(leaf)
    }

    /// Turns a frozen state into one that a snapshot may name.
    pub(crate) fn into_tidy(self) -> Result<Self> {
        if self.unfinished.is_empty() { Ok(self) } else { self.into_leaf() }
    }

    /// Ends the hiding with `transaction`, which `commit` completes and commits.
    pub(crate) fn claim<T>(
        mut self,
        mut transaction: Transaction,
        commit: impl FnOnce(Transaction) -> Result<T>,
    ) -> Result<T> {
        transaction.delete(Version::GLOBAL, &GlobalKey::Hidden(self.version).encode())?;
        let result = commit(transaction)?;
        self.claimed = true;
        Ok(result)
    }

    /// Names the version with `transaction`, which `commit` commits.
    pub(crate) fn publish_with(
        self,
        transaction: Transaction,
        name: &NewName<'_>,
        commit: impl FnOnce(Transaction) -> Result<()>,
    ) -> Result<NamedVersion> {
        let (fs, version) = (self.fs, self.version);
        let anchor = self.anchor.filter(|_| name.kind == VersionKind::Snapshot);
        self.claim(transaction, |mut transaction| {
            let _names = fs.names.lock();
            let named = fs.add_name(&mut transaction, name, version, anchor)?;
            commit(transaction).map(|()| named)
        })
    }

    /// Names the version, durably.
    pub(crate) fn publish(self, name: &NewName<'_>) -> Result<NamedVersion> {
        let fs = self.fs;
        let named = self.publish_with(fs.begin(Intent::Shrink)?, name, |transaction| Ok(transaction.commit()?))?;
        fs.sync().map(|()| named)
    }
}

impl Drop for Hidden<'_> {
    fn drop(&mut self) {
        if !self.claimed
            && let Err(error) = self.fs.discard(self.version)
        {
            log::warn!("an unnamed version keeps its space until the next mount: {error}");
        }
    }
}

impl Filesystem {
    fn discard(&self, version: Version) -> Result<()> {
        let mut transaction = self.begin(Intent::Retire)?;
        transaction.delete(Version::GLOBAL, &GlobalKey::Hidden(version).encode())?;
        transaction.retire(version);
        Ok(transaction.commit()?)
    }

    /// Retires the versions that a crash left hidden.
    pub(crate) fn retire_hidden(&self) -> Result<()> {
        let hidden = self.globals()?.collect(GlobalKey::Hidden(Version::GLOBAL), |key| match key {
            GlobalKey::Hidden(version) => Some(version),
            _ => None,
        })?;
        hidden.into_iter().try_for_each(|version| self.discard(version))
    }
}
