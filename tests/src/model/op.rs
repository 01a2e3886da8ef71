//! What can be asked of a filesystem, as data, so that the model and the real one are asked the same.

use std::fmt;
use std::sync::Arc;

use fastrand::Rng;
use stratafs_fs::{Escaped, Handle, Kind, NodeId, Rule, Settings, Timestamp};

use super::MergeChoices;

/// The name of a file, an attribute or a version.
#[derive(Clone, Eq, Ord, PartialEq, PartialOrd)]
pub struct Name(pub Arc<[u8]>);

impl Name {
    /// A copy of `bytes`.
    pub fn new(bytes: impl AsRef<[u8]>) -> Self {
        Self(bytes.as_ref().into())
    }
}

impl fmt::Debug for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.len() {
            ..=40 => write!(f, "\"{}\"", Escaped(&self.0)),
            length => write!(f, "\"{}\"..{length}", Escaped(&self.0[..8])),
        }
    }
}

/// A short description of some bytes.
#[derive(Clone, Copy, Debug)]
pub struct Pattern {
    /// Equal seeds give equal bytes.
    pub seed: u64,
    /// How many bytes there are.
    pub length: usize,
}

impl Pattern {
    /// The seed `TEXT + n` gives numbered lines, of which line `n` differs from the usual.
    pub const TEXT: u64 = u64::MAX - 1000;

    /// The bytes, of which a shorter pattern has the first. Depending on the seed they are noise, compress well, or are
    /// a mixture of both and of zeros.
    pub fn bytes(self) -> Vec<u8> {
        if let Some(variant) = self.seed.checked_sub(Self::TEXT) {
            let line =
                |number: u64| format!("line {number}{}\n", if number == variant { '!' } else { '.' }).into_bytes();
            return (0..).flat_map(line).take(self.length).collect();
        }
        let mut rng = Rng::with_seed(self.seed);
        let mut bytes = vec![0; self.length.next_multiple_of(600)];
        let textures = [0..1, 1..2, 0..3][rng.usize(..3)].clone();
        for stretch in bytes.chunks_mut(9000) {
            match rng.u8(textures.clone()) {
                0 => rng.fill(stretch),
                1 => stretch.chunks_mut(150).for_each(|run| run.fill(rng.u8(1..))),
                _ => {}
            }
        }
        bytes.truncate(self.length);
        bytes
    }
}

/// A name in a directory.
#[derive(Clone, Debug)]
#[allow(missing_docs)]
pub struct Place {
    pub directory: NodeId,
    pub name: Name,
}

/// The flags of `renameat2`.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
#[allow(missing_docs)]
pub enum RenameMode {
    Replace,
    NoReplace,
    Exchange,
    Whiteout,
}

/// One call of a filesystem. Each variant is named for the method that it stands for.
#[derive(Clone, Debug)]
#[allow(missing_docs)]
pub enum Op {
    /// `detail` is a device's number, or the length of a symlink's target.
    Make {
        at: Place,
        kind: Kind,
        mode: u16,
        owner: u32,
        detail: u32,
    },
    MakeUnnamed {
        directory: NodeId,
    },
    Link {
        node: NodeId,
        at: Place,
    },
    Unlink(Place),
    RemoveDirectory(Place),
    Rename {
        from: Place,
        to: Place,
        mode: RenameMode,
    },
    Forget(NodeId),
    SetAttributes {
        node: NodeId,
        mode: Option<u16>,
        owner: Option<u32>,
        times: Option<Timestamp>,
    },
    Truncate {
        node: NodeId,
        size: u64,
    },
    Write {
        node: NodeId,
        offset: u64,
        data: Pattern,
        delayed: bool,
    },
    Allocate {
        node: NodeId,
        offset: u64,
        length: u64,
        zero: bool,
        keep_size: bool,
    },
    Punch {
        node: NodeId,
        offset: u64,
        length: u64,
    },
    CopyRange {
        from: NodeId,
        from_offset: u64,
        node: NodeId,
        offset: u64,
        length: u64,
    },
    SetXattr {
        node: NodeId,
        name: Name,
        value: Pattern,
    },
    RemoveXattr {
        node: NodeId,
        name: Name,
    },
    Read {
        node: NodeId,
        offset: u64,
        length: usize,
    },

    Snapshot {
        source: Handle,
        name: Name,
    },
    Branch {
        source: Handle,
        name: Name,
    },
    RenameVersion {
        version: Handle,
        name: Name,
    },
    DeleteVersion(Handle),
    Rollback {
        branch: Handle,
        snapshot: Handle,
        keep: Option<Name>,
    },
    Diff {
        old: Handle,
        new: Handle,
    },
    SetRetention {
        branch: Handle,
        rules: Vec<Rule>,
    },
    Retain,
    /// An expiry counts from the time of the operation.
    UpdateSettings {
        version: Handle,
        settings: Settings,
    },
    /// Deletes what has expired, but for one version that is in use.
    Expire {
        in_use: Handle,
    },
    Merge {
        source: Handle,
        target: Handle,
        choices: MergeChoices,
    },
    Restore {
        source: Handle,
        branch: Handle,
        grafts: Vec<super::Graft>,
        keep_times: bool,
    },
    /// Exports a version, and imports it at a path.
    Import {
        source: Handle,
        branch: Handle,
        path: Name,
    },
    /// Sends a snapshot to another image, and receives a copy of it from there.
    RoundTrip {
        snapshot: Handle,
        base: Option<Handle>,
        name: Name,
    },

    Dedup,
    /// It must find nothing.
    Scrub,
    Sync,
    Checkpoint,
    /// Up to this many steps of background work.
    Maintain(u32),
    Reclaim,
    /// By this many bytes.
    Grow(u64),
    /// Closes the filesystem and opens it again.
    Reopen,
}

/// The settings that [`Op::UpdateSettings`] stands for at a time.
pub fn settings_at(mut settings: Settings, now: Timestamp) -> Settings {
    settings.expires = settings.expires.map(|delay| Timestamp { seconds: now.seconds + delay.seconds, ..delay });
    settings
}

/// The target of a symlink of this length.
pub fn symlink_target(length: u32) -> Vec<u8> {
    b"../target/".iter().cycle().take(length as usize).copied().collect()
}

impl Op {
    /// Whether its success promises that it and all earlier operations survive a power cut.
    pub fn is_durable(&self) -> bool {
        use Op::*;
        matches!(self, Snapshot { .. } | Branch { .. } | RenameVersion { .. } | DeleteVersion(_) | Rollback { .. })
            || matches!(self, Restore { .. } | Import { .. } | UpdateSettings { .. })
            || matches!(
                self,
                Merge { .. } | RoundTrip { .. } | SetRetention { .. } | Sync | Checkpoint | Reclaim | Reopen
            )
    }

    /// Whether it cannot be run by one of several threads that each have versions of their own.
    pub fn concerns_all_versions(&self) -> bool {
        matches!(self, Self::Reopen | Self::Grow(_) | Self::Retain | Self::Expire { .. } | Self::Dedup)
    }

    /// The branch whose quota may stop it.
    pub fn charged_branch(&self) -> Option<Handle> {
        use Op::*;
        match *self {
            Make { ref at, .. } | Rename { to: ref at, mode: RenameMode::Whiteout, .. } => Some(at.directory.handle()),
            MakeUnnamed { directory: node } | Write { node, .. } | Allocate { node, .. } | CopyRange { node, .. } => {
                Some(node.handle())
            }
            Merge { target: branch, .. } | Restore { branch, .. } | Import { branch, .. } => Some(branch),
            _ => None,
        }
    }

    /// The file that it may leave partly changed when it is interrupted. All other operations are atomic.
    pub fn divisible(&self) -> Option<NodeId> {
        match *self {
            Self::Write { node, data, .. } if data.length > 1 << 20 => Some(node),
            Self::Allocate { node, .. } | Self::Punch { node, .. } | Self::CopyRange { node, .. } => Some(node),
            _ => None,
        }
    }

    /// The same write or copy, of only `done_bytes`.
    pub fn cut_short(&self, done_bytes: u64) -> Self {
        let mut op = self.clone();
        match &mut op {
            Self::Write { data, .. } => data.length = done_bytes as usize,
            Self::CopyRange { length, .. } => *length = done_bytes,
            _ => {}
        }
        op
    }

    /// How many bytes of new data it may store. `None` if it must work even on a full image.
    pub fn needed_bytes(&self) -> Option<u64> {
        use Op::*;
        match *self {
            Write { data, .. } => Some(data.length as u64),
            Allocate { length, .. } => Some(length),
            CopyRange { length, .. } => Some(length.min(8 << 20)),
            Merge { .. } | RoundTrip { .. } | Restore { .. } | Import { .. } => Some(32 << 20),
            Unlink(_) | RemoveDirectory(_) | Forget(_) | DeleteVersion(_) | Read { .. } | Diff { .. } => None,
            Scrub | Sync | Checkpoint | Maintain(_) | Reclaim | Grow(_) | Reopen => None,
            UpdateSettings { .. } | Expire { .. } => None,
            _ => Some(0),
        }
    }
}
