//! What a filesystem shows, as text. Listings are stored beside released images, so their form never changes.
//!
//! A version has a line, and then one for each path that differs from the version listed before it:
//!
//! ```text
//! KIND NAME [#HANDLE] UUID CREATED [automatic] [quota=BYTES] [expires=TIME] [protected] [RULE]...
//!   PATH: [#INODE] MODE LINKS UID:GID DEVICE CTIME MTIME BTIME ATIME CONTENTS [ATTRIBUTE=CONTENTS]...
//! ```
//!
//! Contents are a length and the XXH3 of each block that is not all zeros, padded and preceded by its offset.

use std::collections::BTreeMap;
use std::fmt::Write;

use stratafs_engine::BLOCK_BYTES;
use stratafs_fs::{Filesystem, Kind, NamedVersion, NodeId, Timestamp, VersionKind};
use stratafs_tests::model::Contents;
use stratafs_tests::sim::{observe_node, versions};
use xxhash_rust::xxh3::Xxh3;

/// What stands after the path of a file that gives `EIO`.
pub(super) const UNREADABLE: &str = " unreadable";

type Lines = BTreeMap<Vec<u8>, String>;

pub(super) fn of_image(filesystem: &Filesystem) -> String {
    let (info, size_bytes) = (filesystem.engine().info(), filesystem.engine().space().total_bytes);
    let heading = format!("image {} {size_bytes} {} \"{}\"\n", info.uuid, info.compression, info.label);
    heading + &Lister { filesystem, with_numbers: true }.list(&versions(filesystem).unwrap())
}

/// Without the numbers of the handle and the inodes, which each receiver chooses.
pub(super) fn of_snapshot(filesystem: &Filesystem, snapshot: &NamedVersion) -> String {
    Lister { filesystem, with_numbers: false }.list(std::slice::from_ref(snapshot))
}

struct Lister<'a> {
    filesystem: &'a Filesystem,
    with_numbers: bool,
}

impl Lister<'_> {
    fn list(&self, versions: &[NamedVersion]) -> String {
        let (mut text, mut previous) = (String::new(), Lines::new());
        for version in versions {
            writeln!(text, "{}", self.heading(version)).unwrap();
            let mut lines = Lines::new();
            self.walk(version.handle.root(), b".".to_vec(), &mut lines);
            for path in previous.keys().filter(|path| !lines.contains_key(*path)) {
                writeln!(text, "  {}: absent", path.escape_ascii()).unwrap();
            }
            for (path, line) in lines.iter().filter(|(path, line)| previous.get(*path) != Some(line)) {
                writeln!(text, "  {}:{line}", path.escape_ascii()).unwrap();
            }
            previous = lines;
        }
        text
    }

    fn heading(&self, version: &NamedVersion) -> String {
        let is_branch = version.kind == VersionKind::Branch;
        let mut text = format!("{} {}", if is_branch { "branch" } else { "snapshot" }, version.name.escape_ascii());
        text += &format!("{} {} {}", self.number(version.handle.0.into()), version.uuid, time(version.created));
        text += if version.automatic { " automatic" } else { "" };
        let settings = self.filesystem.settings(version.handle).unwrap();
        text.extend(settings.quota_bytes.map(|bytes| format!(" quota={bytes}")));
        text.extend(settings.expires.map(|expires| format!(" expires={}", time(expires))));
        text += if settings.protected { " protected" } else { "" };
        let rules = if is_branch { self.filesystem.retention(version.handle).unwrap() } else { Vec::new() };
        rules.iter().fold(text, |text, rule| format!("{text} {rule}"))
    }

    fn walk(&self, id: NodeId, path: Vec<u8>, lines: &mut Lines) {
        let attributes = self.filesystem.attributes(id).unwrap();
        let node = match observe_node(self.filesystem, &attributes) {
            Err(error) if error.errno() == libc::EIO => return drop(lines.insert(path, UNREADABLE.into())),
            node => node.unwrap(),
        };
        let mut children = Vec::new();
        if node.kind == Kind::Directory {
            let listed = self.filesystem.read_folder(id, 2, |entry| {
                children.push((entry.node, [&path, &b"/"[..], entry.name].concat()));
                true
            });
            listed.unwrap();
        }
        let (number, mode) = (self.number(id.inode()), node.kind.mode_bits() | u32::from(node.mode));
        let times = [node.ctime, node.mtime, node.btime, node.atime].map(time).join(" ");
        let mut line = format!("{number} {mode:o} {} {}:{} {} {times}", node.links, node.uid, node.gid, node.rdev);
        write!(line, " {}", digest(&node.contents)).unwrap();
        for (name, value) in &node.xattrs {
            write!(line, " {}={}", name.0.escape_ascii(), digest(value)).unwrap();
        }
        lines.insert(path, line);
        children.into_iter().for_each(|(child, path)| self.walk(child, path, lines));
    }

    fn number(&self, number: u64) -> String {
        if self.with_numbers { format!(" #{number}") } else { String::new() }
    }
}

fn time(Timestamp { seconds, nanos }: Timestamp) -> String {
    if nanos == 0 { seconds.to_string() } else { format!("{seconds}+{nanos}") }
}

fn digest(contents: &Contents) -> String {
    if contents.size_bytes() == 0 {
        return "0".into();
    }
    let mut hash = Xxh3::new();
    for range in contents.stored_ranges(0..u64::MAX) {
        hash.update(&range.start.to_le_bytes());
        let mut block = contents.read(range);
        block.resize(BLOCK_BYTES, 0);
        hash.update(&block);
    }
    format!("{}:{:016x}", contents.size_bytes(), hash.digest())
}
