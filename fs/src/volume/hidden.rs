//! Hidden versions: those that the engine keeps alive although they have no name yet.
//!
//! Work that takes many transactions is done in a hidden version, which one last transaction then names. Each has a
//! [`GlobalKey::Hidden`], and is retired when it is dropped or, after a crash, at the next open. So the work appears
//! whole or leaves nothing behind.

use stratafs_engine::{Intent, Object, Transaction, Version};

use super::edit::METADATA;
use super::globals::{NamedVersion, NewName};
use super::records::GlobalKey;
use super::table::Writer;
use super::{Volume, names};
use crate::{Result, VersionKind};

/// A version that is being built, or a state of a branch that is being read.
pub(crate) struct Hidden<'a> {
    volume: &'a Volume,
    pub(crate) version: Version,
    /// The frozen state of a branch that this version is a cleaned-up copy of.
    pub(crate) anchor: Option<Version>,
    /// For a frozen state of a branch: what was on the branch's orphan list then.
    pub(crate) orphans: Vec<Object>,
    claimed: bool,
}

impl<'a> Hidden<'a> {
    /// Hides `version`, once `commit` has committed `transaction`.
    pub(crate) fn new(
        volume: &'a Volume,
        mut transaction: Transaction,
        version: Version,
        commit: impl FnOnce(Transaction) -> Result<()>,
    ) -> Result<Self> {
        transaction.put(Version::GLOBAL, &GlobalKey::Hidden(version).encode(), &[])?;
        commit(transaction)?;
        Ok(Self { volume, version, anchor: None, orphans: Vec::new(), claimed: false })
    }

    /// A new leaf that starts as a copy of `parent`, or else empty.
    pub(crate) fn leaf(volume: &'a Volume, parent: Option<Version>) -> Result<Self> {
        let mut transaction = volume.begin(METADATA)?;
        let version = match parent {
            Some(parent) => transaction.clone_version(parent)?,
            None => transaction.create_version(),
        };
        Self::new(volume, transaction, version, |transaction| Ok(transaction.commit()?))
    }

    /// Freezes the present state of a branch: that version becomes hidden, and the branch moves to a new child of it.
    pub(crate) fn freeze(volume: &'a Volume, mut transaction: Transaction, branch: &mut Writer<'_>) -> Result<Self> {
        let frozen = branch.version;
        let leaf = transaction.clone_version(frozen)?;
        let mut hidden = Self::new(volume, transaction, frozen, |transaction| branch.commit_move(transaction, leaf))?;
        hidden.orphans = volume.orphans.of_branch(branch.open.handle);
        Ok(hidden)
    }

    /// Leaves the version hidden, until [`reattach`](Self::reattach) or the next writable open.
    pub(crate) fn detach(mut self) -> Version {
        self.claimed = true;
        self.version
    }

    /// Takes charge again of a version that was [detached](Self::detach).
    pub(crate) fn reattach(volume: &'a Volume, version: Version) -> Self {
        Self { volume, version, anchor: None, orphans: Vec::new(), claimed: false }
    }

    /// Deletes the hidden mark in `transaction`. `commit` must give the version another owner in it, and commit it.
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
        let (volume, version) = (self.volume, self.version);
        let anchor = self.anchor.filter(|_| name.kind == VersionKind::Snapshot);
        self.claim(transaction, |mut transaction| {
            let _names = volume.names.lock();
            let named = names::add_name(volume, &mut transaction, name, version, anchor)?;
            commit(transaction).map(|()| named)
        })
    }

    /// Names the version, durably.
    pub(crate) fn publish(self, name: &NewName<'_>) -> Result<NamedVersion> {
        let volume = self.volume;
        let named = self.publish_with(volume.begin(Intent::Shrink)?, name, |transaction| Ok(transaction.commit()?))?;
        volume.sync().map(|()| named)
    }
}

impl Drop for Hidden<'_> {
    fn drop(&mut self) {
        if !self.claimed
            && let Err(error) = discard(self.volume, self.version)
        {
            log::warn!("an unnamed version keeps its space until the next mount: {error}");
        }
    }
}

fn discard(volume: &Volume, version: Version) -> Result<()> {
    let mut transaction = volume.begin(Intent::Retire)?;
    transaction.delete(Version::GLOBAL, &GlobalKey::Hidden(version).encode())?;
    transaction.retire(version);
    Ok(transaction.commit()?)
}

/// Retires the versions that a crash left hidden.
pub(crate) fn retire_hidden(volume: &Volume) -> Result<()> {
    let hidden = volume.globals()?.collect(GlobalKey::Hidden(Version::GLOBAL), |key| match key {
        GlobalKey::Hidden(version) => Some(version),
        _ => None,
    })?;
    hidden.into_iter().try_for_each(|version| discard(volume, version))
}
