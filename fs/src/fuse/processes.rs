//! Finds, in `/proc`, the processes that use or watch the files of a mount.
//!
//! It sees only the processes that the daemon's user may inspect, in the daemon's PID namespace. Nothing here sends a
//! request to the mount.

use std::collections::HashSet;
use std::fs;
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, CWD, StatxFlags, statx};

use crate::NodeId;

/// The major and minor number of a mount's device.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(super) struct DeviceNumber(pub(super) u32, pub(super) u32);

impl DeviceNumber {
    /// Reads `major:minor`.
    pub(super) fn parse(text: &str, radix: u32) -> Option<Self> {
        let (major, minor) = text.split_once(':')?;
        Some(Self(u32::from_str_radix(major, radix).ok()?, u32::from_str_radix(minor, radix).ok()?))
    }
}

/// A process, and one of the files that it uses.
pub(super) struct Process {
    pub(super) pid: u32,
    pub(super) name: Vec<u8>,
    pub(super) node: NodeId,
}

/// The processes that have a `wanted` node open or mapped, or as their working directory or root, by process id.
pub(super) fn using(device: DeviceNumber, wanted: impl Fn(NodeId) -> bool) -> Vec<Process> {
    let examine = |(pid, directory): (u32, PathBuf)| {
        let links = ["cwd", "root"].map(|name| directory.join(name)).into_iter().chain(entries(&directory.join("fd")));
        let node = links.filter_map(|link| linked_node(&link, device)).find(|&node| wanted(node)).or_else(|| {
            read_text(&directory.join("maps")).lines().filter_map(|it| mapped_node(it, device)).find(|&it| wanted(it))
        })?;
        Some(Process { pid, name: fs::read(directory.join("comm")).ok()?.trim_ascii_end().to_vec(), node })
    };
    processes().filter_map(examine).collect()
}

/// The nodes that have an inotify watch.
pub(super) fn watched(device: DeviceNumber) -> HashSet<NodeId> {
    let mut nodes = HashSet::new();
    for (_, directory) in processes() {
        for link in entries(&directory.join("fd")) {
            if fs::read_link(&link).is_ok_and(|target| target == Path::new("anon_inode:inotify")) {
                nodes.extend(descriptor_info(&link).lines().filter_map(|line| watched_node(line, device)));
            }
        }
    }
    nodes
}

/// A process may exit at any moment, so whatever cannot be read counts as empty.
fn entries(directory: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    fs::read_dir(directory).into_iter().flatten().flatten().map(|entry| entry.path())
}

fn read_text(path: &Path) -> String {
    String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into_owned()
}

fn processes() -> impl Iterator<Item = (u32, PathBuf)> {
    entries(Path::new("/proc")).filter_map(|path| Some((path.file_name()?.to_str()?.parse().ok()?, path)))
}

/// What `/proc/PID/fdinfo/N` says, given `/proc/PID/fd/N`.
fn descriptor_info(link: &Path) -> String {
    let path = link.parent().zip(link.file_name()).map(|(list, number)| list.with_file_name("fdinfo").join(number));
    path.map(|path| read_text(&path)).unwrap_or_default()
}

fn linked_node(link: &Path, device: DeviceNumber) -> Option<NodeId> {
    match statx(CWD, link, AtFlags::STATX_DONT_SYNC, StatxFlags::INO) {
        Ok(file) => (DeviceNumber(file.stx_dev_major, file.stx_dev_minor) == device).then_some(NodeId(file.stx_ino)),
        // The descriptor of a file that was cut off still shows its inode number.
        Err(rustix::io::Errno::IO) => {
            descriptor_info(link).lines().find_map(|line| line.strip_prefix("ino:")?.trim().parse().ok()).map(NodeId)
        }
        Err(_) => None,
    }
}

/// A line of `maps` has an address range, permissions, an offset, a device, an inode and a path.
fn mapped_node(line: &str, device: DeviceNumber) -> Option<NodeId> {
    let mut fields = line.split_ascii_whitespace().skip(3);
    (DeviceNumber::parse(fields.next()?, 16)? == device).then_some(NodeId(fields.next()?.parse().ok()?))
}

fn watched_node(line: &str, device: DeviceNumber) -> Option<NodeId> {
    /// Of the kernel's own form of a device number.
    const MINOR_BITS: u32 = 20;
    let field = |label| line.split(' ').find_map(|field| u64::from_str_radix(field.strip_prefix(label)?, 16).ok());
    (field("sdev:")? == u64::from(device.0) << MINOR_BITS | u64::from(device.1)).then_some(NodeId(field("ino:")?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_lines_about_the_device_give_a_node() {
        let (ours, other) = (DeviceNumber(0, 300), DeviceNumber(8, 300));
        let mapping = "7f0c5000-7f0c6000 r-xp 00002000 00:12c 1099511627781      /mnt/a b (deleted)";
        let watch = "inotify wd:1 ino:10000000005 sdev:12c mask:fc6 ignored_mask:0 fhandle-bytes:c";
        let node = Some(NodeId(1 << 40 | 5));
        assert_eq!([mapped_node(mapping, ours), watched_node(watch, ours)], [node; 2]);
        assert_eq!([mapped_node(mapping, other), watched_node(watch, other)], [None; 2]);
        assert_eq!([mapped_node("", ours), watched_node("ino:\t1038", ours)], [None; 2]);
    }
}
