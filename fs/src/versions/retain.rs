//! Automatic snapshots.
//!
//! A rule cuts time into *periods* of its interval, counted from 1970. A snapshot is taken when some rule has none in
//! its present period and the branch differs from the last one. Each rule keeps the first snapshot of each of its
//! latest periods that have one, so a branch that lies idle loses no history. The rest are deleted.

use std::collections::BTreeSet;
use std::fmt;
use std::str::FromStr;

use stratafs_engine::{Intent, Version};

use super::lifecycle::time_as_name;
use super::{Globals, NamedVersion, NewName};
use crate::error::require;
use crate::records::{GlobalKey, RetentionRecord};
use crate::{Error, Filesystem, Handle, Result, Timestamp, VersionKind};

const UNITS: [(char, u64); 5] = [('w', 7 * 86_400), ('d', 86_400), ('h', 3600), ('m', 60), ('s', 1)];
/// Other ways to write a unit, each also with an `s`.
const UNIT_WORDS: [&str; 9] = ["week", "wk", "day", "hour", "hr", "minute", "min", "second", "sec"];
const MAX_RULES: usize = 16;
/// How many snapshots the rules of one branch may keep together.
const MAX_KEPT: u32 = 4000;
/// How much of a branch's name goes into the names of its snapshots.
const NAME_PREFIX_BYTES: usize = 200;

/// Keeps `count` snapshots, `interval_seconds` apart. It is written like `5m:12`, with a unit of s, m, h, d or w.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
#[non_exhaustive]
pub struct Rule {
    /// The time between snapshots.
    pub interval_seconds: u64,
    /// How many are kept.
    pub count: u32,
}

impl Rule {
    /// Whether the numbers are in range shows when the rule is [set](Filesystem::set_retention).
    pub const fn new(interval_seconds: u64, count: u32) -> Self {
        Self { interval_seconds, count }
    }

    pub(crate) fn is_valid(&self) -> bool {
        (1..=u32::MAX.into()).contains(&self.interval_seconds) && (1..=MAX_KEPT).contains(&self.count)
    }

    fn period(&self, time: Timestamp) -> i64 {
        time.seconds.div_euclid(self.interval_seconds as i64)
    }
}

impl FromStr for Rule {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let parse = || {
            let (interval, count) = text.split_once(':')?;
            let (number, word) = interval.split_at(interval.find(|it: char| !it.is_ascii_digit())?);
            // A capital M could as well mean months.
            let word = Some(word).filter(|&word| word != "M")?.to_ascii_lowercase();
            let is_known = word.len() == 1 || UNIT_WORDS.contains(&word.strip_suffix('s').unwrap_or(&word));
            let &(_, unit) = UNITS.iter().find(|&&(letter, _)| is_known && word.starts_with(letter))?;
            Some(Self { interval_seconds: number.parse::<u64>().ok()?.checked_mul(unit)?, count: count.parse().ok()? })
        };
        parse().filter(Self::is_valid).ok_or_else(|| {
            let form = format!("an interval in s, m, h, d or w, a colon and a count from 1 to {MAX_KEPT}");
            Error::new(libc::EINVAL, format!("{text:?} is not a rule: write {form}, such as 5m:12"))
        })
    }
}

impl fmt::Display for Rule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (unit, size) =
            UNITS.into_iter().find(|&(_, size)| self.interval_seconds.is_multiple_of(size)).unwrap_or(UNITS[4]);
        write!(f, "{}{unit}:{}", self.interval_seconds / size, self.count)
    }
}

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

impl Globals {
    pub(super) fn automatic_snapshots(&self, of: Handle) -> Result<Vec<Handle>> {
        self.collect(GlobalKey::Automatic { branch: of, snapshot: Handle(0) }, |key| match key {
            GlobalKey::Automatic { branch, snapshot } if branch == of => Some(snapshot),
            _ => None,
        })
    }

    /// The snapshots that the rules of a branch took, in that order, whatever the clock did meanwhile.
    fn automatic_history(&self, branch: Handle) -> Result<Vec<NamedVersion>> {
        let mut history = Vec::new();
        for handle in self.automatic_snapshots(branch)? {
            let Some((kind, record)) = self.record(handle)? else { continue };
            // A snapshot's own leaf is made after the branch has moved on, so only its anchor tells the order.
            history.push((record.anchor.unwrap_or(record.version), NamedVersion::new(handle, kind, record)));
        }
        history.sort_by_key(|(version, _)| *version);
        Ok(history.into_iter().map(|(_, snapshot)| snapshot).collect())
    }

    fn all_rules(&self) -> Result<Vec<(Handle, Vec<Rule>)>> {
        let mut all = Vec::new();
        self.scan(GlobalKey::Retention(Handle(0)), |key, value| {
            let GlobalKey::Retention(branch) = key else { return Ok(false) };
            all.push((branch, RetentionRecord::decode(value)?.0));
            Ok(true)
        })?;
        Ok(all)
    }
}

impl Filesystem {
    /// The rules by which a branch is snapshotted.
    pub fn retention(&self, branch: Handle) -> Result<Vec<Rule>> {
        self.open_branch(branch)?;
        let Some(bytes) = self.globals()?.get(GlobalKey::Retention(branch))? else { return Ok(Vec::new()) };
        Ok(RetentionRecord::decode(&bytes)?.0)
    }

    /// Replaces the rules of a branch, durably. Without any, no more snapshots are taken, and those there are stay.
    pub fn set_retention(&self, branch: Handle, rules: &[Rule]) -> Result<()> {
        require(rules.len() <= MAX_RULES, libc::EINVAL, "a branch can have at most 16 rules")?;
        require(rules.iter().all(Rule::is_valid), libc::EINVAL, "a rule's interval or count is out of range")?;
        let total: u32 = rules.iter().map(|rule| rule.count).sum();
        require(total <= MAX_KEPT, libc::EINVAL, "the rules of a branch can keep at most 4,000 snapshots")?;
        let (open, key) = (self.open_branch(branch)?, GlobalKey::Retention(branch).encode());
        let mut transaction = self.begin(Intent::Shrink)?;
        if rules.is_empty() {
            transaction.delete(Version::GLOBAL, &key)?;
        } else {
            transaction.put(Version::GLOBAL, &key, &RetentionRecord(rules.to_vec()).encode())?;
        }
        open.lock().and_then(|_writer| Ok(transaction.commit()?))?;
        *self.retaining.lock() = None;
        self.sync()
    }

    /// When [`apply_retention`](Self::apply_retention) next has work, unless no branch has rules.
    #[doc(hidden)]
    pub fn retention_due(&self) -> Result<Option<Timestamp>> {
        let last_pass = *self.retaining.lock();
        let now = self.now();
        let due = |rule: Rule| match last_pass.filter(|&last| last <= now) {
            Some(last) => {
                let seconds = rule.period(last).saturating_add(1).saturating_mul(rule.interval_seconds as i64);
                Timestamp { seconds, nanos: 0 }
            }
            None => now,
        };
        let rules = if self.options.read_only { Vec::new() } else { self.globals()?.all_rules()? };
        Ok(rules.into_iter().flat_map(|(_, rules)| rules).map(due).min())
    }

    /// Takes the snapshots that are due, and deletes the automatic ones that no rule keeps. A mount does this by
    /// itself. A branch that it fails for is logged, and tried again at the next pass.
    pub fn apply_retention(&self) -> Result<Retained> {
        let mut last_pass = self.retaining.lock();
        let now = *last_pass.insert(self.now());
        let mut done = Retained::default();
        let all_rules = self.globals()?.all_rules()?;
        for (branch, rules) in all_rules {
            // Thinning makes room, so it goes on when taking failed for want of any.
            let taken = self.take_if_due(branch, &rules, now).map(|taken| done.taken.extend(taken));
            if let Err(error) = taken.and(self.thin(branch, &rules, &mut done.deleted)) {
                log::warn!("cannot apply the retention rules of branch {}: {error}", branch.0);
            }
        }
        if !done.deleted.is_empty() {
            self.sync()?;
        }
        Ok(done)
    }

    fn take_if_due(&self, branch: Handle, rules: &[Rule], now: Timestamp) -> Result<Option<NamedVersion>> {
        let last = self.globals()?.automatic_history(branch)?.pop();
        if let Some(last) = last
            && (rules.iter().all(|rule| rule.period(last.created) == rule.period(now))
                || self.are_alike(last.handle, branch)?)
        {
            return Ok(None);
        }
        let mut name = self.version(branch)?.name;
        name.truncate(NAME_PREFIX_BYTES);
        name.extend(format!("-auto-{}", time_as_name(now)).bytes());
        let new =
            NewName { generated: true, automatic_for: Some(branch), ..NewName::new(VersionKind::Snapshot, &name) };
        self.derive(branch, &new).map(Some)
    }

    fn thin(&self, branch: Handle, rules: &[Rule], deleted: &mut Vec<NamedVersion>) -> Result<()> {
        let history = self.globals()?.automatic_history(branch)?;
        let kept = kept(rules, &history);
        for snapshot in history.into_iter().filter(|snapshot| !kept.contains(&snapshot.handle)) {
            self.delete_checked(snapshot.handle, |record| {
                require(record.automatic_for == Some(branch), libc::EBUSY, "a snapshot was renamed meanwhile")
            })?;
            deleted.push(snapshot);
        }
        Ok(())
    }
}
