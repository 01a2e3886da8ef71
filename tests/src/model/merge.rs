//! An oracle for `merge`, which works on whole trees and knows nothing of the change log.
//!
//! It gives a verdict only where there can be no doubt. If the two sides moved different things, the result is the base
//! with the moves of both, and each field of a file comes from the side that changed it. A field that both changed is a
//! conflict, or goes to the preferred side. In all other cases a merge that finds no conflict must at least keep every
//! new content of either side.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, SystemTime};

use stratafs_fs::{Kind, Side as MergeSide, Timestamp};

use super::{Base, MergeChoices, Name, Node, PathRule, ROOT, Tree};

/// What a merge must do.
pub enum Verdict {
    /// Find no conflict, and give this tree, but for the times that [`comparable`] leaves out.
    Clean(Tree),
    /// Find a conflict.
    Conflict,
    /// Either.
    Open,
}

type Places = BTreeSet<(u64, Name)>;

/// What one side did.
struct Side<'a> {
    tree: &'a Tree,
    /// Inodes of the base whose data or attributes changed.
    edited: BTreeSet<u64>,
    /// Inodes that gained or lost a name.
    moved: BTreeSet<u64>,
    /// The names that changed.
    places: Places,
    /// Their paths, before and after.
    paths: BTreeSet<Vec<u8>>,
}

impl<'a> Side<'a> {
    fn new(base: &Tree, tree: &'a Tree) -> Self {
        let is_edited = |inode: &u64| tree.get(*inode).is_some_and(|node| node.differs_from(&base.0[inode]));
        let edited = base.0.keys().copied().filter(is_edited).collect();
        let (moved, places, paths) = Default::default();
        let mut side = Self { tree, edited, moved, places, paths };
        for (one, other) in [(base, tree), (tree, base)] {
            for link in one.links().into_iter().filter(|it| other.entry(it.directory, &it.name) != Some(it.inode)) {
                side.moved.insert(link.inode);
                side.places.insert((link.directory, link.name));
                side.paths.insert(link.path);
            }
        }
        side
    }

    /// Whether nothing that it did depends on what `other` did.
    fn is_clear_of(&self, other: &Self, base: &Tree) -> bool {
        let survives = |inode: &u64| base.get(*inode).is_none() || other.tree.get(*inode).is_some();
        // A name that leads to a new inode may stand for the old one, as after saving by rename.
        let is_replaced = |inode: &u64| {
            let mut links = base.links().into_iter().filter(|link| link.inode == *inode);
            links.any(|link| other.tree.entry(link.directory, &link.name).is_some_and(|now| now != *inode))
        };
        self.moved.is_disjoint(&other.moved)
            && self.places.is_disjoint(&other.places)
            && self.paths.is_disjoint(&other.paths)
            && self.edited.iter().all(|inode| survives(inode) && !is_replaced(inode))
            && self.places.iter().all(|(directory, _)| survives(directory))
    }
}

/// The inputs of a merge. None of the trees has orphans.
#[allow(missing_docs)]
pub struct Merging<'a> {
    pub base: Base<'a>,
    pub source: &'a Tree,
    pub target: &'a Tree,
    pub choices: &'a MergeChoices,
    pub now: Timestamp,
}

/// All but the directories.
fn files_by_path(tree: &Tree) -> BTreeMap<Vec<u8>, &Node> {
    let files = tree.links().into_iter().map(|link| (link.path, &*tree.0[&link.inode]));
    files.filter(|(_, node)| !node.is_directory()).collect()
}

/// The value of the side that changed it, or of the preferred one if both did. `None` is a conflict.
fn three_way<T: PartialEq>([base, source, target]: [T; 3], prefer: Option<MergeSide>) -> Option<T> {
    match prefer {
        _ if source == base || source == target => Some(target),
        _ if target == base => Some(source),
        prefer => prefer.map(|side| if side == MergeSide::Source { source } else { target }),
    }
}

impl Merging<'_> {
    /// The three trees.
    pub fn trees(&self) -> [&Tree; 3] {
        [self.base.tree, self.source, self.target]
    }

    /// Whether the merge may treat some files by their paths, in ways that this oracle does not follow.
    pub fn has_special_paths(&self) -> bool {
        let is_special = |link: &super::Link| {
            link.name.0[..] == *b"__pycache__"
                || matches!(self.choices.rule_for(&link.path), Some(PathRule::Exclude | PathRule::Whole))
        };
        self.trees().iter().flat_map(|tree| tree.links()).any(|link| is_special(&link))
    }

    /// Whether every directory has the same parent and name in all the trees that have it.
    pub fn moves_no_directory(&self) -> bool {
        let directories = |tree: &Tree| -> Vec<_> {
            tree.links()
                .into_iter()
                .filter(|link| tree.0[&link.inode].is_directory())
                .map(|it| (it.inode, it.path))
                .collect()
        };
        let places: BTreeSet<_> = self.trees().into_iter().flat_map(directories).collect();
        places.len() == places.iter().map(|(inode, _)| inode).collect::<BTreeSet<_>>().len()
    }

    /// The mtime of a regular file whose bytes the merge brings.
    fn brought_at(&self, file: &Node) -> Timestamp {
        let is_renewed = file.kind == Kind::File && !self.choices.keep_times;
        if is_renewed { self.renewed() } else { file.mtime }
    }

    fn renewed(&self) -> Timestamp {
        (SystemTime::from(self.now) + Duration::from_nanos(1)).into()
    }

    /// A path of a regular file that has other bytes in `found` than in the target, and no new mtime.
    pub fn stale_path(&self, found: &Tree) -> Option<Vec<u8>> {
        let before = files_by_path(self.target);
        let is_stale = |(path, file): &(Vec<u8>, &Node)| {
            let is_rewritten = |old: &&Node| [old.kind, file.kind] == [Kind::File; 2] && old.contents != file.contents;
            file.mtime != self.renewed() && before.get(path).is_some_and(is_rewritten)
        };
        let is_checked = !self.choices.keep_times && !self.has_special_paths();
        files_by_path(found).into_iter().filter(|_| is_checked).find(is_stale).map(|(path, _)| path)
    }

    /// Gives `expected` the times in `found` where the merge may choose: for a file that moved, which it may renew, and
    /// for one that was saved over another with the same bytes, which it may leave alone.
    pub fn adopt_open_times(&self, expected: &mut Tree, found: &Tree) {
        let (before, found) = (files_by_path(self.target), files_by_path(found));
        let places: BTreeSet<_> = self.target.links().into_iter().map(|link| (link.path, link.inode)).collect();
        for link in expected.links().into_iter().filter(|link| !places.contains(&(link.path.clone(), link.inode))) {
            let Some(file) = found.get(&link.path) else { continue };
            let is_renewed = file.kind == Kind::File && file.mtime == self.renewed() && !self.choices.keep_times;
            let is_alike = |old: &&Node| (old.kind, &old.contents) == (file.kind, &file.contents);
            let is_resaved = self.target.get(link.inode).is_none() && before.values().any(is_alike);
            if is_renewed || is_resaved {
                let node = expected.edit(link.inode);
                (node.mtime, node.atime) = (file.mtime, if is_resaved { file.atime } else { node.atime });
            }
        }
    }

    /// Merges the fields of an inode that all three trees have. `None` is a conflict.
    fn merge_fields(&self, inode: u64) -> Option<Node> {
        let nodes @ [base, source, target] = self.trees().map(|tree| &*tree.0[&inode]);
        let links: Vec<_> =
            self.trees().iter().flat_map(|tree| tree.links()).filter(|link| link.inode == inode).collect();
        let prefer = self.choices.preference(links.iter().map(|link| &link.path[..]));
        let mut merged = Node {
            contents: three_way(nodes.map(|node| &node.contents), prefer)?.clone(),
            mode: three_way(nodes.map(|node| node.mode), prefer)?,
            uid: three_way(nodes.map(|node| node.uid), prefer)?,
            gid: three_way(nodes.map(|node| node.gid), prefer)?,
            xattrs: Default::default(),
            ..target.clone()
        };
        for name in source.xattrs.keys().chain(target.xattrs.keys()) {
            let value = three_way(nodes.map(|node| node.xattrs.get(name)), prefer)?;
            merged.xattrs.extend(value.map(|value| (name.clone(), value.clone())));
        }
        let is_merge_time = self.base.is_merged_into_source && source.atime == base.atime;
        if merged.contents != target.contents {
            (merged.atime, merged.mtime) = (source.atime, self.brought_at(source));
        } else if target.contents == base.contents && !is_merge_time {
            (merged.atime, merged.mtime) =
                three_way(nodes.map(|node| (node.atime, node.mtime)), Some(MergeSide::Target))?;
        }
        Some(merged)
    }

    /// What the merge must do.
    pub fn judge(&self) -> Verdict {
        let [base, source, target] = self.trees();
        let (theirs, ours) = (Side::new(base, source), Side::new(base, target));
        let may_merge_lines = |inode: &u64| {
            let is_text = |tree: &Tree| {
                let contents = &tree.0[inode].contents;
                contents.size_bytes() <= 1 << 20 && !contents.read(0..contents.size_bytes()).contains(&0)
            };
            self.choices.auto
                && three_way(self.trees().map(|tree| &tree.0[inode].contents), None).is_none()
                && self.trees().into_iter().all(is_text)
        };
        let mut edited_by_both = theirs.edited.intersection(&ours.edited);
        if self.has_special_paths() || edited_by_both.clone().any(may_merge_lines) {
            return Verdict::Open;
        }
        if edited_by_both.any(|&inode| self.merge_fields(inode).is_none()) {
            return Verdict::Conflict;
        }
        if !theirs.is_clear_of(&ours, base) || !ours.is_clear_of(&theirs, base) {
            return Verdict::Open;
        }
        let mut merged = target.clone();
        for (&inode, node) in &source.0 {
            if base.get(inode).is_none() {
                merged.0.insert(
                    inode,
                    Node { entries: Default::default(), mtime: self.brought_at(node), ..Node::clone(node) }.into(),
                );
            } else if theirs.edited.contains(&inode) {
                merged.0.extend(self.merge_fields(inode).map(|node| (inode, node)));
            }
        }
        for (directory, name) in &theirs.places {
            let entries = &mut merged.edit(*directory).entries;
            match source.entry(*directory, name) {
                Some(inode) => entries.insert(name.clone(), inode),
                None => entries.remove(name),
            };
        }
        merged.0 = merged
            .0
            .into_iter()
            .filter(|&(inode, _)| base.get(inode).is_none() || source.get(inode).is_some())
            .collect();
        // Directories that were moved into each other are cut off from the root.
        let reached: BTreeSet<_> = merged.links().iter().map(|link| link.inode).chain([ROOT]).collect();
        if reached.len() == merged.0.len() { Verdict::Clean(merged) } else { Verdict::Open }
    }
}

/// A file whose bytes are new on one side, and are nowhere in `merged`.
pub fn lost_file(base: &Tree, sides: [&Tree; 2], merged: &Tree) -> Option<u64> {
    let holds = |tree: &Tree, file: &Node| tree.0.values().any(|node| node.contents == file.contents);
    let files = sides.into_iter().flat_map(|side| &side.0).filter(|(_, node)| node.kind == Kind::File);
    files.filter(|(_, file)| !holds(base, file) && !holds(merged, file)).map(|(&inode, _)| inode).next()
}

/// The tree without what a merge is free to choose: inode numbers, the times of change and birth, and those of
/// directories. Link counts go too, since `fsck` checks them.
pub fn comparable(tree: &Tree) -> Tree {
    let mut tree = tree.renumbered();
    for inode in ROOT..ROOT + tree.0.len() as u64 {
        let (node, never) = (tree.edit(inode), Timestamp::default());
        (node.links, node.ctime, node.btime) = (1, never, never);
        if node.is_directory() {
            (node.atime, node.mtime) = (never, never);
        }
    }
    tree
}
