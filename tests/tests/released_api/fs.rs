//! The public items of `stratafs-fs` 0.1.0.

use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::Arc;
use std::time::SystemTime;

use stratafs_engine::{Engine, Uuid};
use stratafs_fs::fuse::{Mount, MountOptions, Stopper};
use stratafs_fs::{
    Allocate, Attributes, BRANCHES_FOLDER, Caller, Clock, Conflict, ConflictKind, Content, DamagedFile, DedupReport,
    Difference, Entry, Error, Escaped, FileData, Filesystem, Handle, Kind, LogEntry, MAIN_BRANCH, MAX_FILE_BYTES,
    MAX_NAME_BYTES, Merge, MergeOptions, NamedVersion, NodeId, Options, Rename, Result, Retained, Rule,
    SNAPSHOTS_FOLDER, ScrubReport, SetAttributes, Side, StatFs, Timestamp, TreeEntry, VersionKind, WriteOptions,
    XattrOptions,
};

use crate::AutoTraits;

fields!(Attributes {
    node: NodeId,
    kind: Kind,
    mode: u16,
    links: u32,
    uid: u32,
    gid: u32,
    rdev: u32,
    size: u64,
    blocks: u64,
    atime: Timestamp,
    mtime: Timestamp,
    ctime: Timestamp,
    btime: Timestamp,
});
implements!(Attributes: Debug, Copy, Eq, AutoTraits);

fields!(Caller { uid: u32, gid: u32, umask: u16 });
implements!(Caller: Debug, Default, Copy, Eq, AutoTraits);
const _: fn(u32, u32) -> Caller = Caller::new;
const _: fn(Caller, u16) -> Caller = Caller::with_umask;

fields!(Conflict { path: Vec<u8>, kind: ConflictKind });
implements!(Conflict: Clone, Debug, Eq, AutoTraits);

fields!(DamagedFile { path: Vec<u8>, versions: Vec<Vec<u8>> });
implements!(DamagedFile: Clone, Debug, Eq, AutoTraits);

fields!(DedupReport {
    examined_bytes: u64,
    shared_bytes: u64,
    freed_bytes: u64,
    held_bytes: u64,
    small_files: u64,
    cancelled: bool,
});
implements!(DedupReport: Debug, Default, Display, Copy, Eq, AutoTraits);

fields!(Entry<'static> { name: &'static [u8], node: NodeId, kind: Kind, offset: u64 });
implements!(Entry<'static>: Debug, Copy, Eq, AutoTraits);

implements!(Error: Clone, Debug, Display, std::error::Error, From<stratafs_engine::Error>, From<io::Error>, AutoTraits);
const _: fn(&Error) -> i32 = Error::errno;

implements!(Escaped<'static>: Debug, Display, Copy, AutoTraits);

implements!(FileData: Debug, AutoTraits);

implements!(Filesystem: Send, Sync, Unpin);
const _: fn(&Filesystem, Handle, Handle) -> Result<Vec<Difference>> = Filesystem::diff;
const _: fn(&Filesystem, NodeId) -> Result<Vec<Vec<u8>>> = Filesystem::paths;
const _: fn(&Filesystem, &dyn Fn(u64, u64) -> bool) -> Result<DedupReport> = Filesystem::dedup;
const _: fn(Engine, Caller, Options) -> Result<Filesystem> = Filesystem::create;
const _: fn(Engine, Options) -> Result<Filesystem> = Filesystem::open;
const _: fn(&Filesystem) -> Result<()> = Filesystem::sync;
const _: fn(&Filesystem) -> Result<()> = Filesystem::reclaim;
const _: fn(&Filesystem, u64) -> Result<()> = Filesystem::grow;
const _: fn(&Filesystem) -> Result<()> = Filesystem::close;
const _: fn(&Filesystem) -> StatFs = Filesystem::statfs;
const _: fn(&Filesystem, Handle, Handle, &MergeOptions) -> Result<Merge> = Filesystem::merge;
const _: fn(&Filesystem, NodeId, &SetAttributes) -> Result<Attributes> = Filesystem::set_attributes;
const _: fn(&Filesystem, NodeId, u64, NodeId, u64, u64) -> Result<u64> = Filesystem::copy_range;
const _: fn(&Filesystem, NodeId, &[u8], Content<'_>, u16, Caller) -> Result<Attributes> = Filesystem::make;
const _: fn(&Filesystem, NodeId, u16, Caller) -> Result<Attributes> = Filesystem::make_unnamed;
const _: fn(&Filesystem, NodeId, NodeId, &[u8]) -> Result<Attributes> = Filesystem::link;
const _: fn(&Filesystem, NodeId, u64, usize) -> Result<FileData> = Filesystem::read;
const _: fn(&Filesystem, NodeId, u64, &[u8], WriteOptions) -> Result<usize> = Filesystem::write;
const _: fn(&Filesystem, NodeId, &[u8]) -> Result<Option<Attributes>> = Filesystem::lookup;
const _: fn(&Filesystem, NodeId) -> Result<Attributes> = Filesystem::attributes;
const _: fn(&Filesystem, NodeId) -> Result<Vec<u8>> = Filesystem::read_link;
const _: fn(&Filesystem, NodeId, u64, &'static mut dyn FnMut(Entry<'_>) -> bool) -> Result<()> =
    Filesystem::read_folder;
const _: fn(&Filesystem, NodeId, &[u8]) -> Result<Option<NodeId>> = Filesystem::unlink;
const _: fn(&Filesystem, NodeId, &[u8]) -> Result<Option<NodeId>> = Filesystem::remove_folder;
const _: fn(&Filesystem, NodeId, &[u8], NodeId, &[u8], Rename) -> Result<Option<NodeId>> = Filesystem::rename;
const _: fn(&Filesystem, NodeId, u64, u64, Allocate) -> Result<()> = Filesystem::allocate;
const _: fn(&Filesystem, NodeId, u64) -> Result<u64> = Filesystem::seek_data;
const _: fn(&Filesystem, NodeId, u64) -> Result<u64> = Filesystem::seek_hole;
const _: fn(&Filesystem, NodeId) -> Result<()> = Filesystem::forget;
const _: fn(&Filesystem, NodeId, &[u8]) -> Result<Option<Vec<u8>>> = Filesystem::xattr;
const _: fn(&Filesystem, NodeId) -> Result<Vec<Vec<u8>>> = Filesystem::xattr_names;
const _: fn(&Filesystem, NodeId, &[u8], &[u8], XattrOptions) -> Result<()> = Filesystem::set_xattr;
const _: fn(&Filesystem, NodeId, &[u8]) -> Result<()> = Filesystem::remove_xattr;
const _: fn(&Filesystem, &dyn Fn(u64, u64) -> bool) -> Result<ScrubReport> = Filesystem::scrub;
const _: fn(&Filesystem, &mut dyn Read) -> Result<NamedVersion> = Filesystem::receive;
const _: fn(&Filesystem, Handle, Option<Handle>, &mut dyn Write) -> Result<()> = Filesystem::send;
const _: fn(&Filesystem, Handle, &[u8]) -> Result<Vec<LogEntry>> = Filesystem::log;
const _: fn(&Filesystem, Handle, Option<&[u8]>) -> Result<NamedVersion> = Filesystem::snapshot;
const _: fn(&Filesystem, Handle, &[u8]) -> Result<NamedVersion> = Filesystem::branch;
const _: fn(&Filesystem, Handle) -> Result<()> = Filesystem::delete_version;
const _: fn(&Filesystem, VersionKind, Handle, &'static mut dyn FnMut(&NamedVersion) -> bool) -> Result<()> =
    Filesystem::read_versions;
const _: fn(&Filesystem) -> Result<Vec<TreeEntry>> = Filesystem::version_tree;
const _: fn(&Filesystem, Handle) -> Result<NamedVersion> = Filesystem::version;
const _: fn(&Filesystem, &[u8]) -> Result<Option<NamedVersion>> = Filesystem::version_named;
const _: fn(&Filesystem, Handle, &[u8]) -> Result<()> = Filesystem::rename_version;
const _: fn(&Filesystem, Handle) -> Result<Vec<Rule>> = Filesystem::retention;
const _: fn(&Filesystem, Handle, &[Rule]) -> Result<()> = Filesystem::set_retention;
const _: fn(&Filesystem) -> Result<Retained> = Filesystem::apply_retention;
const _: fn(&Filesystem, Handle, Handle, Option<&[u8]>) -> Result<()> = Filesystem::rollback;

implements!(Handle: Debug, Hash, Ord, Copy, AutoTraits);
const _: fn(Handle) -> NodeId = Handle::root;

fields!(LogEntry { snapshot: NamedVersion, change: Difference });
implements!(LogEntry: Clone, Debug, Eq, AutoTraits);

fields!(Merge { changes: Vec<Difference>, conflicts: Vec<Conflict> });
implements!(Merge: Clone, Debug, Default, AutoTraits);

fields!(MergeOptions { dry_run: bool, prefer: Option<Side> });
implements!(MergeOptions: Debug, Default, Copy, AutoTraits);

fields!(NamedVersion {
    handle: Handle,
    name: Vec<u8>,
    kind: VersionKind,
    uuid: Uuid,
    created: Timestamp,
    automatic: bool,
});
implements!(NamedVersion: Clone, Debug, Eq, AutoTraits);

implements!(NodeId: Debug, Hash, Ord, Copy, AutoTraits);
const _: fn(Handle, u64) -> NodeId = NodeId::new;
const _: fn(NodeId) -> Handle = NodeId::handle;
const _: fn(NodeId) -> u64 = NodeId::inode;

fields!(Options { clock: Arc<dyn Clock>, read_only: bool });
implements!(Options: Clone, Default, Send, Sync, Unpin);

fields!(Retained { taken: Vec<NamedVersion>, deleted: Vec<NamedVersion> });
implements!(Retained: Clone, Debug, Default, AutoTraits);

fields!(Rule { interval_seconds: u64, count: u32 });
implements!(Rule: Debug, Display, FromStr, Ord, Copy, AutoTraits);
const _: fn(u64, u32) -> Rule = Rule::new;

fields!(ScrubReport {
    checked_bytes: u64,
    healed: Vec<String>,
    problems: Vec<String>,
    damaged: Vec<DamagedFile>,
    cancelled: bool,
});
implements!(ScrubReport: Clone, Debug, Default, Display, AutoTraits);
const _: fn(&ScrubReport) -> bool = ScrubReport::is_clean;

fields!(SetAttributes {
    mode: Option<u16>,
    uid: Option<u32>,
    gid: Option<u32>,
    size: Option<u64>,
    atime: Option<Timestamp>,
    mtime: Option<Timestamp>,
    ctime: Option<Timestamp>,
    clear_set_id: bool,
});
implements!(SetAttributes: Debug, Default, Copy, AutoTraits);

fields!(StatFs {
    block_bytes: u32,
    blocks: u64,
    free_blocks: u64,
    available_blocks: u64,
    files: u64,
    free_files: u64,
    name_bytes: u32,
});
implements!(StatFs: Debug, Copy, Eq, AutoTraits);

fields!(Timestamp { seconds: i64, nanos: u32 });
implements!(Timestamp: Debug, Default, From<SystemTime>, Hash, Ord, Copy, AutoTraits);

fields!(TreeEntry { version: NamedVersion, parent: Option<Handle>, logical_bytes: u64, exclusive_bytes: u64 });
implements!(TreeEntry: Clone, Debug, Eq, AutoTraits);

fields!(WriteOptions { clear_set_id: bool });
implements!(WriteOptions: Debug, Default, Copy, AutoTraits);

fields!(XattrOptions { create_only: bool, replace_only: bool, clear_set_gid: bool });
implements!(XattrOptions: Debug, Default, Copy, AutoTraits);

implements!(Mount: Send, Unpin);
const _: fn(Filesystem, &Path, MountOptions) -> Result<Mount> = Mount::start;
const _: fn(&Mount) -> Stopper = Mount::stopper;
const _: fn(Mount, Box<dyn FnOnce()>) -> Result<()> = Mount::wait;

fields!(MountOptions { source: PathBuf, version: Vec<u8>, allow_other: bool });
implements!(MountOptions: Clone, Debug, Default, AutoTraits);
const _: fn(&mut MountOptions, &str) -> bool = MountOptions::set_flag;
const _: fn(&MountOptions) -> bool = MountOptions::is_read_only;

implements!(Stopper: Clone, Send, Sync, Unpin);
const _: fn(&Stopper) = Stopper::stop;

implements!(Allocate: Debug, Copy, Eq, AutoTraits);

implements!(ConflictKind: Debug, Display, Copy, Eq, AutoTraits);

implements!(Content<'static>: Debug, Copy, Eq, AutoTraits);

implements!(Difference: Clone, Debug, Eq, AutoTraits);

implements!(Kind: Debug, Hash, Ord, Copy, AutoTraits);
const _: fn(u32) -> Option<Kind> = Kind::from_mode;
const _: fn(Kind) -> u32 = Kind::mode_bits;

implements!(Rename: Debug, Copy, Eq, AutoTraits);

implements!(Side: Debug, Copy, Eq, AutoTraits);

implements!(VersionKind: Debug, Hash, Ord, Copy, AutoTraits);

const _: &[u8] = BRANCHES_FOLDER;
const _: () = assert!(matches!(BRANCHES_FOLDER, b".branches"));

const _: &[u8] = MAIN_BRANCH;
const _: () = assert!(matches!(MAIN_BRANCH, b"main"));

const _: u64 = MAX_FILE_BYTES;
const _: () = assert!(matches!(MAX_FILE_BYTES, 9_223_372_036_854_775_807));

const _: usize = MAX_NAME_BYTES;
const _: () = assert!(matches!(MAX_NAME_BYTES, 255));

const _: &[u8] = SNAPSHOTS_FOLDER;
const _: () = assert!(matches!(SNAPSHOTS_FOLDER, b".snapshots"));

implements!(FileData: std::ops::Deref<Target = [u8]>);
implements!(SystemTime: From<Timestamp>);
const _: fn(&str) -> Result<Rule, Error> = Rule::from_str;
const _: fn(Result<u8>) -> std::result::Result<u8, Error> = |result| result;
const _: [Caller; 1] = [Caller::new(0, 0).with_umask(0o22)];
const _: Rule = Rule::new(60, 1);

const _: fn(u32) -> Handle = Handle;
const _: fn(u64) -> NodeId = NodeId;
const _: fn(&'static [u8]) -> Escaped<'static> = Escaped;

const _: fn(Kind) = |(Kind::File
                     | Kind::Directory
                     | Kind::Symlink
                     | Kind::CharDevice
                     | Kind::BlockDevice
                     | Kind::Fifo
                     | Kind::Socket)| ();
const _: fn(Side) = |(Side::Source | Side::Target)| ();
const _: fn(VersionKind) = |(VersionKind::Snapshot | VersionKind::Branch)| ();

const _: [Allocate; 3] = [Allocate::Reserve { keep_size: true }, Allocate::Zero { keep_size: true }, Allocate::Punch];
const _: [Rename; 4] = [
    Rename::Replace,
    Rename::NoReplace,
    Rename::Exchange,
    Rename::Whiteout { replace: true, caller: Caller::new(0, 0) },
];
const _: [Content<'static>; 4] = [Content::File, Content::Directory, Content::Fifo, Content::Socket];
const _: fn(&'static [u8]) -> Content<'static> = Content::Symlink;
const _: [fn(u32) -> Content<'static>; 2] = [Content::CharDevice, Content::BlockDevice];
const _: [fn(Vec<u8>) -> Difference; 3] = [Difference::Added, Difference::Deleted, Difference::Modified];
const _: fn(Vec<u8>, Vec<u8>) -> Difference = |from, to| Difference::Renamed { from, to };
const _: [ConflictKind; 7] = [
    ConflictKind::BothEdited,
    ConflictKind::EditedAndDeleted,
    ConflictKind::BothRenamed,
    ConflictKind::NameTaken,
    ConflictKind::FolderDeleted,
    ConflictKind::Cycle,
    ConflictKind::BaseUnknown,
];

/// A clock with the method that the release required, and no other.
pub(crate) struct OwnClock;

impl Clock for OwnClock {
    fn now(&self) -> Timestamp {
        Timestamp { seconds: 1_000, nanos: 0 }
    }
}

implements!(fn() -> Timestamp: Clock);
