//! Generates random operations that are valid in the model's current state, and a few that must be refused.
//!
//! This is swarm testing: each run leaves out some kinds of operation and favours others. That reaches states that an
//! even mix does not, such as deep chains of versions, directories that only grow, and logs that are never synced.
//! Names and offsets come from small sets, so that operations collide. Offsets cluster at the edges of blocks and
//! windows, where off-by-one errors are.

use fastrand::Rng;
use stratafs_fs::{Handle, Kind, NodeId, Rule, Settings, Side, Timestamp, VersionKind};

use crate::model::{MergeChoices, Model, Name, Node, Op, PathRule, Pattern, Place, RenameMode};

const BLOCK: u64 = stratafs_engine::BLOCK_BYTES as u64;
const WINDOW: u64 = stratafs_engine::WINDOW_BYTES;

/// Limits on the size of the filesystem in a run.
#[derive(Clone, Copy, Debug)]
#[allow(missing_docs)]
pub struct Scale {
    pub versions: usize,
    pub nodes: usize,
    pub write_bytes: u64,
    /// Whether to take nearly all free space now and then.
    pub fills: bool,
}

impl Scale {
    /// Small enough to read whole after every power cut.
    pub const SMALL: Self = Self { versions: 4, nodes: 10, write_bytes: 40 << 10, fills: false };
    /// For runs that are checked only now and then.
    pub const LARGE: Self = Self { versions: 12, nodes: 120, write_bytes: 1400 << 10, fills: false };
}

type Draw = fn(&mut Dice) -> Option<Op>;

/// Each kind of operation with its default weight. Those of weight 20 and more are never left out.
const KINDS: &[(u32, Draw)] = &[
    (24, |dice| dice.make()),
    (30, |dice| dice.write()),
    (2, |dice| Some(Op::MakeUnnamed { directory: dice.branch()?.root() })),
    (4, |dice| Some(Op::Link { node: dice.node(|node| !node.is_directory())?, at: dice.place()? })),
    (9, |dice| Some(Op::Unlink(dice.entry(|node| !node.is_directory())?))),
    (3, |dice| Some(Op::RemoveDirectory(dice.entry(Node::is_directory)?))),
    (10, |dice| dice.rename()),
    (20, |dice| Some(Op::Forget(dice.node(|node| node.links == 0)?))),
    (4, |dice| dice.set_attributes()),
    (6, |dice| dice.file().map(|(node, size)| Op::Truncate { node, size: dice.offset(size) })),
    (4, |dice| dice.allocate()),
    (4, |dice| dice.file().map(|(node, size)| Op::Punch { node, offset: dice.offset(size), length: dice.span() })),
    (8, |dice| dice.copy_range()),
    (4, |dice| dice.xattr()),
    (4, |dice| dice.read()),
    (2, |dice| dice.fill()),
    (5, |dice| dice.has_room().then_some(Op::Snapshot { source: dice.version, name: dice.version_name() })),
    (3, |dice| dice.new_branch()),
    (1, |dice| dice.rename_version()),
    (5, |dice| dice.delete_version()),
    (2, |dice| dice.rollback()),
    (3, |dice| Some(Op::Diff { old: dice.any_version(None)?, new: dice.any_version(None)? })),
    (1, |dice| dice.set_retention()),
    (3, |dice| dice.has_room().then_some(Op::Retain)),
    (4, |dice| dice.merge()),
    (2, |dice| dice.round_trip()),
    (3, |dice| dice.restore()),
    (1, |dice| dice.import()),
    (2, |dice| dice.update_settings()),
    (1, |dice| Some(Op::Expire { in_use: dice.branch()? })),
    (3, |_| Some(Op::Dedup)),
    (1, |_| Some(Op::Scrub)),
    (7, |_| Some(Op::Sync)),
    (3, |_| Some(Op::Checkpoint)),
    (8, |dice| Some(Op::Maintain(dice.rng.u32(1..8)))),
    (1, |_| Some(Op::Reclaim)),
    (1, |dice| dice.one_in(4).then(|| Op::Grow(dice.size(4 << 20).next_multiple_of(BLOCK)))),
    (1, |_| Some(Op::Reopen)),
];

/// The mix of operations of one run.
#[derive(Clone, Debug)]
pub struct Workload {
    scale: Scale,
    weights: Vec<u32>,
    /// Whether to merge so often that branches stay close. Otherwise most merges end in a conflict.
    merges_often: bool,
}

impl Workload {
    /// Every kind of operation, with its default weight.
    pub fn even(scale: Scale) -> Self {
        Self { scale, weights: KINDS.iter().map(|&(weight, _)| weight).collect(), merges_often: false }
    }

    /// A random mix.
    pub fn random(scale: Scale, rng: &mut Rng) -> Self {
        let weigh = |&(weight, _): &(u32, Draw)| (weight * [0, 1, 1, 1, 3][rng.usize(..5)]).max(weight / 20 * 10);
        Self { scale, weights: KINDS.iter().map(weigh).collect(), merges_often: rng.u8(..4) == 0 }
    }

    /// Its limits on the size of the filesystem.
    pub fn scale(&self) -> Scale {
        self.scale
    }

    /// The operation that `seed` selects in this state.
    pub fn draw(&self, seed: u64, model: &Model, available_bytes: u64) -> Op {
        let mut dice =
            Dice { rng: Rng::with_seed(seed), model, scale: self.scale, available_bytes, version: Handle(0) };
        for _ in 0..100 {
            let mut ticket = dice.rng.u32(..self.weights.iter().sum::<u32>());
            let kind =
                self.weights.iter().position(|&weight| ticket.checked_sub(weight).map(|it| ticket = it).is_none());
            let wanted = (!dice.one_in(40)).then_some(VersionKind::Branch);
            dice.version = dice.any_version(wanted).expect("a branch always remains");
            let op = match dice.rng.u8(..24) {
                0..4 if self.merges_often => dice.merge(),
                4 if self.merges_often => dice.new_branch(),
                _ => kind.and_then(|kind| KINDS[kind].1(&mut dice)),
            };
            if let Some(op) = op {
                return op;
            }
        }
        Op::Sync
    }
}

struct Dice<'a> {
    rng: Rng,
    model: &'a Model,
    scale: Scale,
    available_bytes: u64,
    /// Where the operation takes place: nearly always a branch.
    version: Handle,
}

impl Dice<'_> {
    fn one_in(&mut self, count: u32) -> bool {
        self.rng.u32(..count) == 0
    }

    fn pick<T>(&mut self, all: impl Iterator<Item = T>) -> Option<T> {
        self.rng.choice(all.collect::<Vec<_>>())
    }

    fn any_version(&mut self, kind: Option<VersionKind>) -> Option<Handle> {
        let versions = self.model.versions.iter().filter(|(_, version)| kind.is_none_or(|kind| kind == version.kind));
        self.pick(versions.map(|(&handle, _)| handle))
    }

    fn branch(&mut self) -> Option<Handle> {
        self.any_version(Some(VersionKind::Branch))
    }

    fn has_room(&self) -> bool {
        self.model.versions.len() < self.scale.versions
    }

    fn node(&mut self, wanted: impl Fn(&Node) -> bool) -> Option<NodeId> {
        let nodes = self.model.tree(self.version).0.iter().filter(|(_, node)| wanted(node));
        Some(NodeId::new(self.version, *self.pick(nodes)?.0))
    }

    /// A file and its size.
    fn file(&mut self) -> Option<(NodeId, u64)> {
        let node = self.node(|node| node.kind == Kind::File)?;
        Some((node, self.model.node(node)?.contents.size_bytes()))
    }

    fn name(&mut self) -> Name {
        const ODD: [&[u8]; 8] =
            [b"\xff", b"__pycache__", b"a\x01", b"a-", b"a.b", b".snapshots", &[b'l'; 255], &[b'l'; 256]];
        match self.rng.u8(..8) {
            0 => Name::new(ODD[self.rng.usize(..ODD.len())]),
            1..5 => Name::new([self.rng.char('a'..='d') as u8]),
            _ => Name::new(format!("file-{}", self.rng.usize(..self.scale.nodes))),
        }
    }

    fn place(&mut self) -> Option<Place> {
        let any_kind = self.one_in(50);
        Some(Place { directory: self.node(|node| node.is_directory() || any_kind)?, name: self.name() })
    }

    /// A directory entry, which nearly always exists and is of the wanted kind.
    fn entry(&mut self, wanted: impl Fn(&Node) -> bool) -> Option<Place> {
        if self.one_in(20) {
            return self.place();
        }
        let tree = self.model.tree(self.version);
        let entries =
            tree.0.iter().flat_map(|(directory, node)| node.entries.iter().map(move |entry| (directory, entry)));
        let (&directory, (name, _)) = self.pick(entries.filter(|(_, (_, inode))| wanted(&tree.0[*inode])))?;
        Some(Place { directory: NodeId::new(self.version, directory), name: name.clone() })
    }

    /// From 1 to `limit`, with each order of magnitude about as likely as any other.
    fn size(&mut self, limit: u64) -> u64 {
        let bound = limit >> self.rng.u32(..=limit.ilog2().saturating_sub(6));
        self.rng.u64(1..=bound)
    }

    fn near_edge(&mut self, position: u64) -> u64 {
        match self.rng.u8(..8) {
            0..3 => position.next_multiple_of(BLOCK),
            3 => position.next_multiple_of(BLOCK) + 1,
            4 => position.next_multiple_of(BLOCK).saturating_sub(1),
            _ => position,
        }
    }

    fn length(&mut self) -> u64 {
        let length = self.size(self.scale.write_bytes);
        self.near_edge(length)
    }

    /// A length for operations such as punching, which are cheap even when it is huge.
    fn span(&mut self) -> u64 {
        if self.one_in(6) { self.size(1 << 42) } else { self.length() }
    }

    fn offset(&mut self, size: u64) -> u64 {
        let position = match self.rng.u8(..32) {
            0..8 => 0,
            8..12 => return size,
            12..15 => (self.rng.u64(1..4) * WINDOW).saturating_sub(self.length()),
            15 => (1 << self.rng.u32(20..41)) - self.size(2 * BLOCK),
            16..20 => self.length(),
            20..24 => size.saturating_sub(self.length()),
            _ => self.rng.u64(..=size.min(4 * self.scale.write_bytes)),
        };
        self.near_edge(position)
    }

    fn pattern(&mut self, length: u64) -> Pattern {
        // A few patterns recur, so that dedup finds equal blocks.
        Pattern {
            seed: if self.one_in(4) { self.rng.u64(..3) } else { self.rng.u32(..).into() },
            length: length as usize,
        }
    }

    fn make(&mut self) -> Option<Op> {
        use Kind::*;
        let kind = match self.rng.u8(..16) {
            0..10 => File,
            10..14 => Directory,
            14 => Symlink,
            _ => [CharDevice, BlockDevice, Fifo, Socket][self.rng.usize(..4)],
        };
        let (mode, owner, detail) = (self.rng.u16(..0o2000), self.rng.u32(..3) * 1000, self.size(4095) as u32);
        let has_room = self.model.tree(self.version).0.len() < self.scale.nodes;
        has_room.then_some(Op::Make { at: self.place()?, kind, mode, owner, detail })
    }

    fn rename(&mut self) -> Option<Op> {
        use RenameMode::*;
        let from = self.entry(|_| true)?;
        if self.one_in(50) {
            self.version = self.branch()?;
        }
        let to = if self.one_in(3) { self.entry(|_| true) } else { self.place() }?;
        Some(Op::Rename {
            from,
            to,
            mode: [Replace, Replace, Replace, NoReplace, Exchange, Whiteout][self.rng.usize(..6)],
        })
    }

    fn set_attributes(&mut self) -> Option<Op> {
        let node = self.node(|_| true)?;
        let mode = (self.model.node(node)?.kind != Kind::Symlink && self.rng.bool()).then(|| self.rng.u16(..0o2000));
        let time = Timestamp { seconds: self.rng.i64(-1 << 34..1 << 34), nanos: self.rng.u32(..1_000_000_000) };
        let owner = self.one_in(3).then(|| self.rng.u32(..u32::MAX));
        Some(Op::SetAttributes { node, mode, owner, times: self.one_in(3).then_some(time) })
    }

    fn write(&mut self) -> Option<Op> {
        let ((node, size), length) = (self.file()?, self.length());
        // A file that starts as this text mostly stays one, with another line changed each time, for merges by lines.
        const TEXT_BYTES: u64 = 5000;
        if size == 0 && self.one_in(4) || size == TEXT_BYTES && !self.one_in(8) {
            let data = Pattern { seed: Pattern::TEXT + self.rng.u64(..8), length: TEXT_BYTES as usize };
            return Some(Op::Write { node, offset: 0, data, delayed: false });
        }
        Some(Op::Write { node, offset: self.offset(size), data: self.pattern(length), delayed: self.one_in(3) })
    }

    fn read(&mut self) -> Option<Op> {
        self.version = self.any_version(None)?;
        let (node, size) = self.file()?;
        Some(Op::Read { node, offset: self.offset(size), length: self.length() as usize })
    }

    fn allocate(&mut self) -> Option<Op> {
        let (node, size) = self.file()?;
        let (offset, length) = (self.offset(size), self.length());
        Some(Op::Allocate { node, offset, length, zero: self.rng.bool(), keep_size: self.rng.bool() })
    }

    /// Preallocates nearly all free space, far past the end of a file. That fills the image without writing data.
    fn fill(&mut self) -> Option<Op> {
        let length = self.available_bytes.saturating_sub(self.size(1 << 20));
        let (node, offset) = (self.file()?.0, (1 << 43) + (self.rng.u64(..1000) << 30));
        (self.scale.fills && length > 0).then_some(Op::Allocate { node, offset, length, zero: false, keep_size: true })
    }

    fn copy_range(&mut self) -> Option<Op> {
        let (node, size) = self.file()?;
        if self.rng.bool() {
            self.version = self.any_version(None)?;
        }
        let (from, from_size) = self.file()?;
        let (from_offset, mut offset) = (self.offset(from_size), self.offset(size));
        // Blocks can be shared only between ranges that are aligned alike, and only then are holes cheap to copy.
        let is_alike = !self.one_in(4);
        if is_alike {
            offset = offset / BLOCK * BLOCK + from_offset % BLOCK;
        }
        let length = if is_alike { self.span() } else { self.length() };
        (offset.max(from_size) < 1 << 42).then_some(Op::CopyRange { from, from_offset, node, offset, length })
    }

    fn xattr(&mut self) -> Option<Op> {
        let node = self.node(|_| true)?;
        let name = Name::new(["trusted.a", "trusted.ab", "security.c"][self.rng.usize(..3)]);
        let length = if self.one_in(4) { self.rng.u64(..3) * BLOCK + self.rng.u64(..2) } else { self.size(200) };
        Some(if self.one_in(3) {
            Op::RemoveXattr { node, name }
        } else {
            Op::SetXattr { node, name, value: self.pattern(length) }
        })
    }

    fn version_name(&mut self) -> Name {
        if self.one_in(20) { self.name() } else { Name::new(format!("v{}", self.rng.usize(..8 * self.scale.versions))) }
    }

    fn new_branch(&mut self) -> Option<Op> {
        self.has_room().then_some(Op::Branch { source: self.any_version(None)?, name: self.version_name() })
    }

    fn rename_version(&mut self) -> Option<Op> {
        let (version, name) = (self.any_version(None)?, self.version_name());
        (self.model.versions[&version].name != name).then_some(Op::RenameVersion { version, name })
    }

    fn delete_version(&mut self) -> Option<Op> {
        let (victim, survivor) = (self.any_version(None)?, self.branch()?);
        let is_due = self.rng.usize(..self.scale.versions) < self.model.versions.len();
        (is_due && victim != survivor).then_some(Op::DeleteVersion(victim))
    }

    fn update_settings(&mut self) -> Option<Op> {
        let mut settings = Settings::default();
        settings.quota_bytes = self.one_in(3).then(|| self.size(8 * self.scale.write_bytes));
        settings.expires = self.one_in(3).then(|| Timestamp { seconds: self.rng.i64(0..40), nanos: 0 });
        settings.protected = self.one_in(4);
        Some(Op::UpdateSettings { version: self.any_version(None)?, settings })
    }

    fn set_retention(&mut self) -> Option<Op> {
        let rules = (0..self.rng.u8(..3)).map(|_| Rule::new(self.rng.u64(1..100), self.rng.u32(1..3)));
        Some(Op::SetRetention { rules: rules.collect(), branch: self.branch()? })
    }

    fn merge(&mut self) -> Option<Op> {
        // The newest version is favoured, because it is the least likely to conflict with its origin.
        let other = if self.rng.bool() { *self.model.versions.keys().next_back()? } else { self.any_version(None)? };
        let is_reversed = self.model.versions[&other].kind == VersionKind::Branch && self.rng.bool();
        let (source, target) = if is_reversed { (self.branch()?, other) } else { (other, self.branch()?) };
        let prefer = [None, None, None, Some(Side::Source), Some(Side::Target)][self.rng.usize(..5)];
        let rules =
            [PathRule::Prefer(Side::Source), PathRule::Prefer(Side::Target), PathRule::Exclude, PathRule::Whole];
        let rule = self.one_in(4).then(|| (rules[self.rng.usize(..4)], Name::new([self.rng.char('a'..='d') as u8])));
        let (auto, keep_times) = (self.one_in(3), self.one_in(4));
        let choices = MergeChoices { prefer, auto, markers: auto && self.rng.bool(), keep_times, rule };
        (source != target).then_some(Op::Merge { source, target, choices })
    }

    /// The path of anything in a version, even of its root.
    fn path(&mut self, version: Handle) -> Option<Name> {
        let paths = self.model.tree(version).links().into_iter().map(|link| link.path);
        self.pick(paths.chain([Vec::new()])).map(Name::new)
    }

    /// A path in a branch that is probably free.
    fn new_path(&mut self, branch: Handle) -> Option<Name> {
        let (above, name) = (self.path(branch)?, self.name());
        let slash: &[u8] = if above.0.is_empty() { b"" } else { b"/" };
        (name.0.len() <= 255).then(|| Name::new([&above.0, slash, &name.0].concat()))
    }

    /// A branch, and a version that it has room for.
    fn source_and_branch(&mut self) -> Option<(Handle, Handle)> {
        let (source, branch) = (self.any_version(None)?, self.branch()?);
        let nodes = self.model.tree(source).0.len() + self.model.tree(branch).0.len();
        (nodes <= 2 * self.scale.nodes).then_some((source, branch))
    }

    fn restore(&mut self) -> Option<Op> {
        let (source, branch) = self.source_and_branch()?;
        let from = self.path(source)?;
        let grafts = match self.rng.u8(..8) {
            0 => vec![(from, self.new_path(branch)?)],
            1 => vec![(from, self.path(branch).filter(|path| !path.0.is_empty())?)],
            2 => vec![self.path(branch).map(|path| (path.clone(), path))?],
            3 | 4 => [from, self.path(source)?].map(|path| (path.clone(), path)).into(),
            5 => vec![(Name::new(""), Name::new(""))],
            _ => vec![(from.clone(), from)],
        };
        Some(Op::Restore { source, branch, grafts, keep_times: self.one_in(3) })
    }

    fn import(&mut self) -> Option<Op> {
        let (source, branch) = self.source_and_branch()?;
        Some(Op::Import { source, branch, path: self.new_path(branch)? })
    }

    fn round_trip(&mut self) -> Option<Op> {
        let snapshot = self.any_version(Some(VersionKind::Snapshot))?;
        let base = self.any_version(Some(VersionKind::Snapshot)).filter(|&base| base != snapshot);
        let name = Name::new(format!("received-{}", self.rng.u32(..)));
        self.has_room().then_some(Op::RoundTrip { snapshot, base, name })
    }

    fn rollback(&mut self) -> Option<Op> {
        let keep = (self.has_room() && self.rng.bool()).then(|| self.version_name());
        Some(Op::Rollback { branch: self.branch()?, snapshot: self.any_version(Some(VersionKind::Snapshot))?, keep })
    }
}
