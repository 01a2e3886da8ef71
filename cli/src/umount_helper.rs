//! Makes sure that umount(8) calls our helper, which commits and waits.
//!
//! When root gives umount(8) an absolute path, it takes the filesystem's type from `statfs` to save reading the table
//! of mounts. That says only `fuse`, so it would look for `umount.fuse`. It does read the table for a mount point that
//! has an entry in `utab`, its file of user-space options, so we have one made. umount(8) removes it again.

use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::process::{Command, Stdio};

const HELPER: &str = "/sbin/umount.fuse.stratafs";
const UTAB: &str = "/run/mount/utab";

/// The source in the entry. It is not the image, so that the entry does not displace one that mount(8) makes for fstab.
const SOURCE: &str = "stratafs";

pub(crate) fn register(mount_point: &Path) {
    if !rustix::process::geteuid().is_root() || !Path::new(HELPER).exists() || is_registered(mount_point) {
        return;
    }
    let mut mount = Command::new("mount");
    mount.args(["--fake", "--internal-only", "--no-canonicalize", "-t", "fuse.stratafs", "-o", "x-stratafs", SOURCE]);
    let status = mount.arg(mount_point).stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null()).status();
    if !status.as_ref().is_ok_and(|status| status.success()) {
        log::debug!("cannot add the mount to {UTAB}: {status:?}");
    }
}

/// An entry is left behind when something other than umount(8) unmounts.
fn is_registered(mount_point: &Path) -> bool {
    let mut wanted = format!("SRC={SOURCE} TARGET=").into_bytes();
    for &byte in mount_point.as_os_str().as_bytes() {
        match byte {
            b' ' | b'\t' | b'\n' | b'\\' => wanted.extend(format!("\\{byte:03o}").bytes()),
            _ => wanted.push(byte),
        }
    }
    wanted.push(b' ');
    fs::read(UTAB).is_ok_and(|table| table.windows(wanted.len()).any(|text| text == wanted))
}
