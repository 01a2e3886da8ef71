//! The methods that act on snapshots and branches.

use std::io::{Read, Write};

use crate::ops::diff::differences;
use crate::ops::diff::list::{Difference, DifferenceList};
use crate::ops::history::LogEntry;
use crate::ops::listing::TreeEntry;
use crate::ops::merge::{Merge, MergeOptions, MergeRules};
use crate::ops::retention::Retained;
use crate::ops::stream::patches::Granularity;
use crate::ops::stream::{receive, send};
use crate::ops::switch::Observer;
use crate::ops::{history, lifecycle, listing, merge, retention, rollback};
use crate::rule::Rule;
use crate::volume::globals::NamedVersion;
use crate::volume::names;
use crate::{Filesystem, Handle, Result, Timestamp, VersionKind};

impl Filesystem {
    /// The snapshot or branch that has a handle.
    pub fn version(&self, handle: Handle) -> Result<NamedVersion> {
        self.volume.version(handle)
    }

    /// The snapshot or branch that has a name.
    pub fn version_named(&self, name: &[u8]) -> Result<Option<NamedVersion>> {
        self.volume.version_named(name)
    }

    /// Gives a version another name. A snapshot that retention rules took is the user's from then on.
    pub fn rename_version(&self, handle: Handle, new_name: &[u8]) -> Result<()> {
        names::rename_version(&self.volume, handle, new_name)
    }

    /// The snapshots, among a version and those it descends from, in which the file at `path` changed, oldest first.
    /// The path starts at the version's root, and need not exist any more.
    pub fn log(&self, version: Handle, path: &[u8]) -> Result<Vec<LogEntry>> {
        history::log(&self.volume, version, path, history::Depth::File)
    }

    /// Takes a snapshot of a branch or of another snapshot, durably. Without a name it is called after the UTC time.
    pub fn snapshot(&self, source: Handle, name: Option<&[u8]>) -> Result<NamedVersion> {
        lifecycle::snapshot(&self.volume, source, name)
    }

    /// Makes a branch that starts as a copy of a snapshot or of another branch, durably.
    pub fn branch(&self, source: Handle, name: &[u8]) -> Result<NamedVersion> {
        lifecycle::branch(&self.volume, source, name, Default::default())
    }

    /// Shows `visit` the snapshots or the branches whose handles follow `after`, in order, until it returns false.
    pub fn read_versions(
        &self,
        kind: VersionKind,
        after: Handle,
        visit: impl FnMut(&NamedVersion) -> bool,
    ) -> Result<()> {
        listing::read_versions(&self.volume, kind, after, visit)
    }

    /// Every named version, each after its parent.
    pub fn version_tree(&self) -> Result<Vec<TreeEntry>> {
        listing::version_tree(&self.volume)
    }

    /// The rules by which a branch is snapshotted.
    pub fn retention(&self, branch: Handle) -> Result<Vec<Rule>> {
        retention::retention(&self.volume, branch)
    }

    /// What differs between any two versions, sorted by path.
    pub fn diff(&self, old: Handle, new: Handle) -> Result<Vec<Difference>> {
        Ok(self.diff_compact(old, new)?.iter().collect())
    }

    /// As [`diff`](Self::diff), in less memory.
    #[doc(hidden)]
    pub fn diff_compact(&self, old: Handle, new: Handle) -> Result<DifferenceList> {
        differences::diff(&self.volume, old, new)
    }

    /// Reads a stream that [`send`](Self::send) wrote, to the end of `input`. The snapshot appears under its own name,
    /// whole and durable, or not at all.
    pub fn receive(&self, input: &mut dyn Read) -> Result<NamedVersion> {
        receive::receive(&self.volume, input)
    }

    /// Writes a snapshot to `out`, as a stream for [`receive`](Self::receive). With a `base`, which may be any other
    /// snapshot, the stream holds only what differs from that, and the receiver must have it.
    pub fn send(&self, snapshot: Handle, base: Option<Handle>, out: &mut dyn Write) -> Result<()> {
        send::send(&self.volume, snapshot, base, Granularity::Bytes, out)
    }

    /// Replaces the rules of a branch, durably. Without any, no more snapshots are taken, and those there are stay.
    pub fn set_retention(&self, branch: Handle, rules: &[Rule]) -> Result<()> {
        self.retention.set_rules(&self.volume, branch, rules)
    }

    /// When [`apply_retention`](Self::apply_retention) next has work, unless no branch has rules.
    #[doc(hidden)]
    pub fn retention_due(&self) -> Result<Option<Timestamp>> {
        self.retention.next_due(&self.volume)
    }

    /// Takes the snapshots that are due, and deletes the automatic ones that no rule keeps. A mount does this by
    /// itself. A branch that it fails for is logged, and tried again at the next pass.
    pub fn apply_retention(&self) -> Result<Retained> {
        let retained = self.retention.apply(&self.volume)?;
        retained.deleted.iter().for_each(|_| self.merge_pins.count_event(&self.volume));
        Ok(retained)
    }

    /// Deletes a snapshot or a branch, durably, whatever descends from it. Its space returns in the background.
    pub fn delete_version(&self, handle: Handle) -> Result<()> {
        lifecycle::delete_checked(&self.volume, handle, |_| Ok(()))?;
        self.finish_version_change()
    }

    /// As [`delete_version`](Self::delete_version), but gives `ENOTEMPTY` if the version has any file.
    #[doc(hidden)]
    pub fn delete_if_empty(&self, handle: Handle) -> Result<()> {
        lifecycle::delete_checked(&self.volume, handle, |record| lifecycle::require_empty(&self.volume, record))?;
        self.finish_version_change()
    }

    /// Resets a branch to any snapshot, atomically and durably. With `keep`, the abandoned state becomes a snapshot of
    /// that name. The branch's orphans are gone afterwards.
    pub fn rollback(&self, branch: Handle, snapshot: Handle, keep: Option<&[u8]>) -> Result<()> {
        self.rollback_observed(branch, snapshot, keep, &())
    }

    /// As [`rollback`](Self::rollback), for a branch that programs are using. The files that they have open stay.
    #[doc(hidden)]
    pub fn rollback_observed(
        &self,
        branch: Handle,
        snapshot: Handle,
        keep: Option<&[u8]>,
        observer: &dyn Observer,
    ) -> Result<()> {
        rollback::rollback(&self.volume, branch, snapshot, keep, observer)?;
        self.finish_version_change()
    }

    /// Brings into a branch what any other version has changed since their common ancestor, or since they were last
    /// merged. It is atomic and durable, and shares data without copying it. Writers of the branch go on meanwhile,
    /// unless they keep changing what the merge changes.
    pub fn merge(&self, source: Handle, target: Handle, options: &MergeOptions) -> Result<Merge> {
        self.merge_with(source, target, options, &MergeRules::default())
    }

    /// As [`merge`](Self::merge), with rules for particular paths.
    pub fn merge_with(
        &self,
        source: Handle,
        target: Handle,
        options: &MergeOptions,
        rules: &MergeRules,
    ) -> Result<Merge> {
        let (merge, changes) = self.merge_observed(source, target, options, rules, &())?;
        Ok(Merge { changes: changes.iter().collect(), ..merge })
    }

    /// As [`merge_with`](Self::merge_with), for a branch that programs are using. The changes are returned apart.
    #[doc(hidden)]
    pub fn merge_observed(
        &self,
        source: Handle,
        target: Handle,
        options: &MergeOptions,
        rules: &MergeRules,
        observer: &dyn Observer,
    ) -> Result<(Merge, DifferenceList)> {
        let (merge, changes) = merge::merge(&self.volume, (source, target), options, rules, observer)?;
        if !options.dry_run && merge.conflicts.is_empty() {
            self.finish_version_change()?;
        }
        Ok((merge, changes))
    }

    /// Ends a merge, a rollback or a deletion. Each may leave a merge parent unused, and must be durable.
    fn finish_version_change(&self) -> Result<()> {
        self.merge_pins.count_event(&self.volume);
        self.sync()
    }
}
