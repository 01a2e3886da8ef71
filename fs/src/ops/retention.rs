//! Taking and thinning out automatic snapshots.
//!
//! A rule such as `1h:24` cuts time into *periods* of an hour, counted from 1970. A snapshot is taken when some rule
//! has none in its present period, unless the branch is the same as in the last snapshot. The rule keeps the first
//! snapshot of each of the latest 24 periods that have one, so an idle branch loses no history. Snapshots that no rule
//! keeps are deleted.

use std::collections::BTreeSet;

use parking_lot::Mutex;
use stratafs_engine::{Intent, Version};

use crate::error::require;
use crate::ops::diff::differences;
use crate::ops::lifecycle;
use crate::ops::lifecycle::time_as_name;
use crate::rule::{MAX_KEPT, Rule};
use crate::volume::Volume;
use crate::volume::globals::{Globals, NamedVersion, NewName};
use crate::volume::records::{GlobalKey, RetentionRecord};
use crate::{Handle, Result, Timestamp, VersionKind};

const MAX_RULES: usize = 16;
/// How much of a branch's name goes into the names of its snapshots.
const NAME_PREFIX_BYTES: usize = 200;

/// What one pass over the retention rules did.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Retained {
    /// The snapshots that it took.
    pub taken: Vec<NamedVersion>,
    /// The snapshots that it deleted.
    pub deleted: Vec<NamedVersion>,
}

/// The handles of the snapshots that some rule keeps, out of `snapshots`, which are in the order they were taken.
fn kept(rules: &[Rule], snapshots: &[NamedVersion]) -> BTreeSet<Handle> {
    let of_rule = |rule: &Rule| {
        let periods = snapshots.chunk_by(|a, b| rule.period(a.created) == rule.period(b.created));
        periods.rev().take(rule.count as usize).map(|period| period[0].handle).collect::<Vec<_>>()
    };
    rules.iter().flat_map(of_rule).collect()
}

pub(crate) fn retention(volume: &Volume, branch: Handle) -> Result<Vec<Rule>> {
    volume.open_branch(branch)?;
    let Some(bytes) = volume.globals()?.get(GlobalKey::Retention(branch))? else { return Ok(Vec::new()) };
    Ok(RetentionRecord::decode(&bytes)?.0)
}

/// Takes and deletes automatic snapshots.
#[derive(Default)]
pub(crate) struct Retention {
    /// When the rules were last applied, or `None` if any has been set since. It is locked during a pass.
    last_pass: Mutex<Option<Timestamp>>,
}

impl Retention {
    pub(crate) fn set_rules(&self, volume: &Volume, branch: Handle, rules: &[Rule]) -> Result<()> {
        require(rules.len() <= MAX_RULES, libc::EINVAL, "a branch can have at most 16 rules")?;
        require(rules.iter().all(Rule::is_valid), libc::EINVAL, "a rule's interval or count is out of range")?;
        let total: u32 = rules.iter().map(|rule| rule.count).sum();
        require(total <= MAX_KEPT, libc::EINVAL, "the rules of a branch can keep at most 4,000 snapshots")?;
        let (open, key) = (volume.open_branch(branch)?, GlobalKey::Retention(branch).encode());
        let mut transaction = volume.begin(Intent::Shrink)?;
        if rules.is_empty() {
            transaction.delete(Version::GLOBAL, &key)?;
        } else {
            transaction.put(Version::GLOBAL, &key, &RetentionRecord(rules.to_vec()).encode())?;
        }
        open.lock().and_then(|_writer| Ok(transaction.commit()?))?;
        *self.last_pass.lock() = None;
        volume.sync()
    }

    pub(crate) fn next_due(&self, volume: &Volume) -> Result<Option<Timestamp>> {
        let last_pass = *self.last_pass.lock();
        let now = volume.now();
        let due = |rule: Rule| match last_pass.filter(|&last| last <= now) {
            Some(last) => {
                let seconds = rule.period(last).saturating_add(1).saturating_mul(rule.interval_seconds as i64);
                Timestamp { seconds, nanos: 0 }
            }
            None => now,
        };
        let rules = if volume.options.read_only { Vec::new() } else { all_rules(&volume.globals()?)? };
        Ok(rules.into_iter().flat_map(|(_, rules)| rules).map(due).min())
    }

    pub(crate) fn apply(&self, volume: &Volume) -> Result<Retained> {
        let mut last_pass = self.last_pass.lock();
        let now = *last_pass.insert(volume.now());
        let mut done = Retained::default();
        let branches = all_rules(&volume.globals()?)?;
        for (branch, rules) in branches {
            // Deleting old snapshots frees space, so it goes ahead even if the image was too full for a new one.
            let taken = take_if_due(volume, branch, &rules, now).map(|taken| done.taken.extend(taken));
            if let Err(error) = taken.and(thin(volume, branch, &rules, &mut done.deleted)) {
                log::warn!("cannot apply the retention rules of branch {}: {error}", branch.0);
            }
        }
        if !done.deleted.is_empty() {
            volume.sync()?;
        }
        Ok(done)
    }
}

/// The snapshots that the rules of a branch took, in that order, whatever the clock did meanwhile.
fn automatic_history(globals: &Globals, branch: Handle) -> Result<Vec<NamedVersion>> {
    let mut history = Vec::new();
    for handle in globals.automatic_snapshots(branch)? {
        let Some((kind, record)) = globals.record(handle)? else { continue };
        // A cleaned-up copy is made after the branch has moved on, so its own number does not tell the order.
        history.push((record.anchor.unwrap_or(record.version), NamedVersion::new(handle, kind, record)));
    }
    history.sort_by_key(|(version, _)| *version);
    Ok(history.into_iter().map(|(_, snapshot)| snapshot).collect())
}

fn all_rules(globals: &Globals) -> Result<Vec<(Handle, Vec<Rule>)>> {
    let mut all = Vec::new();
    globals.scan(GlobalKey::Retention(Handle(0)), |key, value| {
        let GlobalKey::Retention(branch) = key else { return Ok(false) };
        all.push((branch, RetentionRecord::decode(value)?.0));
        Ok(true)
    })?;
    Ok(all)
}

fn take_if_due(volume: &Volume, branch: Handle, rules: &[Rule], now: Timestamp) -> Result<Option<NamedVersion>> {
    let last = automatic_history(&volume.globals()?, branch)?.pop();
    if let Some(last) = last
        && (rules.iter().all(|rule| rule.period(last.created) == rule.period(now))
            || differences::are_equal(volume, last.handle, branch)?)
    {
        return Ok(None);
    }
    let mut name = volume.version(branch)?.name;
    name.truncate(NAME_PREFIX_BYTES);
    name.extend(format!("-auto-{}", time_as_name(now)).bytes());
    let new = NewName { generated: true, automatic_for: Some(branch), ..NewName::new(VersionKind::Snapshot, &name) };
    lifecycle::create_from(volume, branch, &new).map(Some)
}

fn thin(volume: &Volume, branch: Handle, rules: &[Rule], deleted: &mut Vec<NamedVersion>) -> Result<()> {
    let history = automatic_history(&volume.globals()?, branch)?;
    let kept = kept(rules, &history);
    for snapshot in history.into_iter().filter(|snapshot| !kept.contains(&snapshot.handle)) {
        if volume.open_version(snapshot.handle)?.settings().protected {
            continue;
        }
        lifecycle::delete_checked(volume, snapshot.handle, |record| {
            require(record.automatic_for == Some(branch), libc::EBUSY, "a snapshot was renamed meanwhile")
        })?;
        deleted.push(snapshot);
    }
    Ok(())
}
