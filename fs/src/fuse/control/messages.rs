//! Commands and their answers, which travel as JSON. A version is named by its handle.
#![allow(missing_docs, reason = "the fields are those of the types that they carry across")]

use std::ops::Deref;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use super::frame::{PAGE_BYTES, malformed};
use super::pipe::PipeAddress;
use super::settings::{Setting, Settings};
use crate::{
    Difference, DifferenceList, Error, Handle, LogEntry, NamedVersion, PatchedFile, Result, TreeEntry, VersionKind,
};

/// A name or path. JSON has only text, so each byte travels as the character of that number.
#[derive(Clone, PartialEq)]
pub struct Bytes(pub Vec<u8>);

impl std::fmt::Debug for Bytes {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "\"{}\"", crate::Escaped(self))
    }
}

impl Deref for Bytes {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl Serialize for Bytes {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&self.iter().map(|&byte| char::from(byte)).collect::<String>())
    }
}

impl<'de> Deserialize<'de> for Bytes {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = String::deserialize(deserializer)?;
        text.chars().map(u8::try_from).collect::<Result<_, _>>().map(Self).map_err(de::Error::custom)
    }
}

/// What a client can ask. The answer is `()` unless stated.
#[derive(Clone, Debug, Deserialize, PartialEq, Serialize)]
pub enum Command {
    /// Answers a [`Version`].
    Snapshot {
        version: u32,
        name: Option<Bytes>,
    },
    /// Answers a [`Version`].
    Clone {
        version: u32,
        name: Bytes,
        settings: Vec<Setting>,
    },
    /// Answers a [`Version`]: a clone that is deleted when the client closes or starts another command.
    Throwaway {
        version: u32,
        settings: Vec<Setting>,
    },
    Delete {
        version: u32,
    },
    /// Answers [`Disturbed`].
    Rollback {
        branch: u32,
        snapshot: u32,
        keep: Option<Bytes>,
        if_idle: bool,
    },
    /// Answers a [`Version`].
    Describe {
        version: u32,
    },
    /// Answers a list of [`Listed`], parents first.
    List,
    /// Takes a list of paths as input, to which it is narrowed unless the list is empty.
    Diff {
        old: u32,
        new: u32,
        form: DiffForm,
    },
    /// Takes as input a list of pairs: a path in the source and one in the branch. Its progress counts files.
    Restore {
        source: u32,
        branch: u32,
        keep_times: bool,
    },
    /// Takes the [items](crate::transfer::Item) of a tree from `pipe`, or without one as input. Answers false if the
    /// daemon cannot open the pipe, and has then read nothing.
    Import {
        branch: u32,
        path: Bytes,
        pipe: Option<PipeAddress>,
    },
    /// The output is the items of the version's tree.
    Export {
        version: u32,
    },
    /// Answers a list of [`Logged`], oldest first.
    Log {
        version: u32,
        path: Bytes,
    },
    /// Answers [`Merged`].
    Merge {
        source: u32,
        branch: u32,
        dry_run: bool,
        prefer_source: Option<bool>,
    },
    /// As `Merge`. It is a command of its own, so that a daemon of an earlier release refuses the options that it
    /// lacks.
    MergeWith(MergeRequest),
    /// Answers a list of sections, each a title and an object.
    Status,
    Sync {
        reclaim: bool,
    },
    /// Follows `remount,dirsync`, which the kernel ignores.
    SetDirsync {
        enabled: bool,
    },
    /// Answers a [`Report`].
    Scrub,
    /// Answers a [`Report`].
    Dedup,
    /// The output is the stream itself.
    Send {
        snapshot: u32,
        base: Option<u32>,
    },
    /// Takes a stream as input, and answers a [`Version`].
    Receive,
    Remote(Remote),
    /// Sets the rules if there are any, and answers those in force.
    Retain {
        branch: u32,
        rules: Option<Vec<String>>,
    },
    /// Answers the [`Settings`] after the changes.
    Set {
        version: u32,
        changes: Vec<Setting>,
    },
    Grow {
        size_bytes: u64,
    },
}

/// The commands behind `push` and `pull`.
#[derive(Clone, Debug, Deserialize, PartialEq, Serialize)]
pub enum Remote {
    /// The output is the stream itself.
    Send {
        snapshot: u32,
        base: Option<u32>,
    },
    /// Answers a number of records.
    ResumePoint {
        token: u64,
    },
    /// Takes a stream as input, and answers a [`Version`].
    Receive {
        token: u64,
        skipped: u64,
    },
    Discard {
        token: u64,
    },
}

impl Command {
    /// Whether the command must see every write that has returned.
    pub(super) fn needs_writes(&self) -> bool {
        use Command::{Clone, Dedup, Diff, Export, Merge, Restore, Rollback, Snapshot, Sync, Throwaway};
        matches!(
            self,
            Snapshot { .. }
                | Clone { .. }
                | Throwaway { .. }
                | Rollback { .. }
                | Diff { .. }
                | Restore { .. }
                | Export { .. }
                | Merge { .. }
                | Self::MergeWith(_)
                | Sync { .. }
                | Dedup
        )
    }

    /// Whether a read-only mount refuses it.
    pub(crate) fn changes_image(&self) -> bool {
        use Command::*;
        match self {
            Snapshot { .. } | Clone { .. } | Delete { .. } | Rollback { .. } | Merge { .. } => true,
            Throwaway { .. } | MergeWith(_) => true,
            Dedup | Receive | Grow { .. } => true,
            Restore { .. } | Import { .. } => true,
            Export { .. } => false,
            Remote(command) => !matches!(command, self::Remote::Send { .. }),
            SetDirsync { .. } => false,
            Set { changes, .. } => !changes.is_empty(),
            Retain { rules, .. } => rules.is_some(),
            Describe { .. } | List | Diff { .. } | Log { .. } | Status | Sync { .. } | Scrub | Send { .. } => false,
        }
    }

    pub(super) fn encode(&self) -> Result<Vec<u8>> {
        let encoded = serde_json::to_vec(self).ok().filter(|encoded| encoded.len() <= PAGE_BYTES);
        encoded.ok_or_else(|| Error::new(libc::ENAMETOOLONG, "the name or argument is too long"))
    }

    pub(crate) fn decode(encoded: &[u8]) -> Result<Self> {
        serde_json::from_slice(encoded).map_err(|_| malformed())
    }
}

#[derive(Debug, Deserialize, Serialize)]
pub struct Version {
    pub handle: u32,
    pub name: Bytes,
    pub is_snapshot: bool,
    pub uuid: String,
    pub created_seconds: i64,
    pub automatic: bool,
}

impl From<&NamedVersion> for Version {
    fn from(version: &NamedVersion) -> Self {
        Self {
            handle: version.handle.0,
            name: Bytes(version.name.clone()),
            is_snapshot: version.kind == VersionKind::Snapshot,
            uuid: version.uuid.to_string(),
            created_seconds: version.created.seconds,
            automatic: version.automatic,
        }
    }
}

#[derive(Debug, Deserialize, Serialize)]
pub struct Listed {
    pub version: Version,
    pub parent: Option<u32>,
    pub mounted: bool,
    pub logical_bytes: u64,
    pub exclusive_bytes: u64,
    pub settings: Settings,
}

impl Listed {
    pub fn new(entry: &TreeEntry, mounted: Option<Handle>) -> Self {
        Self {
            version: (&entry.version).into(),
            parent: entry.parent.map(|parent| parent.0),
            mounted: Some(entry.version.handle) == mounted,
            logical_bytes: entry.logical_bytes,
            exclusive_bytes: entry.exclusive_bytes,
            settings: entry.settings.into(),
        }
    }
}

#[derive(Debug, Deserialize, Serialize)]
pub struct Change {
    /// `A`, `D`, `M` or `R`.
    pub letter: char,
    pub path: Bytes,
    /// Where a renamed file went.
    pub new_path: Option<Bytes>,
}

/// Serialises as a list of [`Change`], one at a time.
pub(crate) struct ChangeStream(pub(crate) DifferenceList);

impl Serialize for ChangeStream {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.0.iter().map(Change::from))
    }
}

impl From<Difference> for Change {
    fn from(difference: Difference) -> Self {
        let (letter, path, new_path) = match difference {
            Difference::Added(path) => ('A', path, None),
            Difference::Deleted(path) => ('D', path, None),
            Difference::Modified(path) => ('M', path, None),
            Difference::Renamed { from, to } => ('R', from, Some(Bytes(to))),
        };
        Self { letter, path: Bytes(path), new_path }
    }
}

/// What [`Command::Diff`] answers.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Serialize)]
pub enum DiffForm {
    /// A list of [`Change`].
    List,
    /// A list of [`FileStat`].
    Stat,
    /// The output is the patch itself.
    Patch,
}

#[derive(Debug, Deserialize, Serialize)]
pub struct FileStat {
    pub renamed_from: Option<Bytes>,
    pub path: Bytes,
    pub lines: Option<(u64, u64)>,
}

impl From<PatchedFile> for FileStat {
    fn from(PatchedFile { renamed_from, path, lines }: PatchedFile) -> Self {
        Self { renamed_from: renamed_from.map(Bytes), path: Bytes(path), lines }
    }
}

#[derive(Debug, Deserialize, Serialize)]
pub struct Logged {
    pub snapshot: Version,
    pub change: Change,
}

impl From<LogEntry> for Logged {
    fn from(entry: LogEntry) -> Self {
        Self { snapshot: (&entry.snapshot).into(), change: entry.change.into() }
    }
}

#[derive(Clone, Debug, Default, Deserialize, PartialEq, Serialize)]
#[serde(deny_unknown_fields)]
pub struct MergeRequest {
    pub source: u32,
    pub branch: u32,
    pub dry_run: bool,
    pub prefer_source: Option<bool>,
    pub auto: bool,
    pub markers: bool,
    pub keep_times: bool,
    /// Each pattern, after whether it is for the source.
    pub prefer: Vec<(bool, Bytes)>,
    pub exclude: Vec<Bytes>,
    pub whole: Vec<Bytes>,
}

impl From<MergeRequest> for Command {
    /// The older command if that will do, since a daemon may be running from before an upgrade.
    fn from(request: MergeRequest) -> Self {
        let MergeRequest { source, branch, dry_run, prefer_source, .. } = request;
        let is_plain = request == MergeRequest { source, branch, dry_run, prefer_source, ..MergeRequest::default() };
        if is_plain { Self::Merge { source, branch, dry_run, prefer_source } } else { Self::MergeWith(request) }
    }
}

#[derive(Debug, Deserialize, Serialize)]
pub struct Merged<Changes = Vec<Change>> {
    pub changes: Changes,
    /// Each path, with what is wrong there.
    pub conflicts: Vec<(Bytes, String)>,
    /// The paths of the conflicts that no preference settles.
    #[serde(default)]
    pub beyond_preference: Vec<Bytes>,
    /// Each path, with what was done there.
    #[serde(default)]
    pub settled: Vec<(Bytes, String)>,
    /// The files that got conflict markers.
    #[serde(default)]
    pub marked: Vec<Bytes>,
    pub disturbed: Disturbed,
}

/// What was using the files that a rollback, merge or restore changed.
#[derive(Debug, Default, Deserialize, Serialize)]
pub struct Disturbed {
    /// How many of them were open or mapped.
    pub file_count: usize,
    /// Those of their users that the daemon can see.
    pub processes: Vec<Process>,
    /// The mount points that it removed or replaced, and so unmounted.
    pub unmounted: Vec<Bytes>,
}

#[derive(Debug, Deserialize, Serialize)]
pub struct Process {
    pub pid: u32,
    pub name: Bytes,
    /// One of the files that it uses.
    pub path: Bytes,
}

#[derive(Debug, Deserialize, Serialize)]
pub struct Report {
    pub text: String,
    pub is_clean: bool,
}
