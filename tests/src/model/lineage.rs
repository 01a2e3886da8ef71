//! The history of the model's versions, as a graph like git's, from which the base of a merge is found by brute force.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use stratafs_fs::{Handle, VersionKind};

use super::{Model, Op, Tree};

/// States, by their place in [`Lineage::states`].
type States = BTreeSet<usize>;

/// What a version or a state contains.
#[derive(Clone, Default)]
struct Past {
    /// The states that it descends from.
    ancestors: States,
    /// Those, and all that was merged into it or into any of them, directly or not.
    contained: States,
}

/// The past of each version, as far as it is known.
#[derive(Clone, Default)]
pub struct Lineage {
    /// Every state in which a branch has been frozen, with all that it contains, itself too.
    states: Vec<Arc<(Tree, States)>>,
    versions: BTreeMap<Handle, Past>,
}

/// The one base of a merge.
pub struct Base<'a> {
    /// Its files.
    pub tree: &'a Tree,
    /// Whether the source has it by a merge, and not as an ancestor.
    pub is_merged_into_source: bool,
    /// Whether a side contains a state that the filesystem may have lost, so that it may doubt the base.
    pub may_be_doubted: bool,
}

impl Lineage {
    /// The lineage of a new filesystem.
    pub fn new(main: Handle) -> Self {
        Self { states: Vec::new(), versions: [(main, Past::default())].into() }
    }

    /// Follows an operation that succeeded in the state `before`, and made the handle `fresh` if any.
    pub fn follow(&mut self, op: &Op, before: &Model, fresh: Handle) {
        match *op {
            Op::Snapshot { source, .. } => self.snapshot(before, source, fresh),
            Op::Branch { source, .. } => self.fork(before, source, fresh),
            Op::Rollback { branch, snapshot, ref keep } => {
                if keep.is_some() {
                    self.snapshot(before, branch, fresh);
                }
                self.fork(before, snapshot, branch);
            }
            Op::Merge { source, target, .. } => match self.freeze(before, source) {
                Some(past) => drop(self.versions.entry(target).and_modify(|it| it.contained.extend(past.contained))),
                None => drop(self.versions.remove(&target)),
            },
            Op::DeleteVersion(version) => drop(self.versions.remove(&version)),
            _ => {}
        }
    }

    /// The latest state that both versions contain, if there is exactly one and some version still descends from it.
    pub fn base(&self, model: &Model, source: Handle, target: Handle) -> Option<Base<'_>> {
        let (theirs, ours) = (self.versions.get(&source)?, self.versions.get(&target)?);
        let common = &theirs.contained & &ours.contained;
        let base = *common.last().filter(|&&latest| common.is_subset(&self.states[latest].1))?;
        // Expiry and retention delete versions too, and only the model knows which.
        let living = || self.versions.iter().filter(|(handle, _)| model.versions.contains_key(handle));
        let is_alive = |state: &usize| living().any(|(_, past)| past.ancestors.contains(state));
        is_alive(&base).then(|| Base {
            tree: &self.states[base].0,
            is_merged_into_source: !theirs.ancestors.contains(&base),
            may_be_doubted: [theirs, ours].iter().all(|side| !side.contained.iter().all(is_alive)),
        })
    }

    /// A snapshot has no orphans. If the branch has any, the snapshot is a later state, and no ancestor of the branch.
    fn snapshot(&mut self, model: &Model, from: Handle, to: Handle) {
        self.fork(model, from, to);
        if model.tree(from).orphans().next().is_some() {
            self.add_state(to, model.tree(from));
        }
    }

    fn fork(&mut self, model: &Model, from: Handle, to: Handle) {
        match self.freeze(model, from) {
            Some(past) => self.versions.insert(to, past),
            None => self.versions.remove(&to),
        };
    }

    fn freeze(&mut self, model: &Model, version: Handle) -> Option<Past> {
        if model.versions[&version].kind == VersionKind::Branch {
            self.add_state(version, model.tree(version));
        }
        self.versions.get(&version).cloned()
    }

    fn add_state(&mut self, version: Handle, tree: &Tree) {
        let Some(past) = self.versions.get_mut(&version) else { return };
        past.ancestors.insert(self.states.len());
        past.contained.insert(self.states.len());
        self.states.push(Arc::new((tree.without_orphans(), past.contained.clone())));
    }
}
