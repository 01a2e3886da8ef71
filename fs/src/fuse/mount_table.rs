//! The kernel's table of mounts, which can be read even when a mount no longer answers.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

pub(super) const TABLE_PATH: &str = "/proc/thread-self/mountinfo";

/// One mount of the calling thread's namespace.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct MountEntry {
    /// Identifies it for as long as it is mounted, even if it moves.
    pub id: u32,
    /// Where it is mounted.
    pub mount_point: PathBuf,
    /// What is mounted: for stratafs, the image.
    pub source: PathBuf,
    /// The filesystem type, such as `fuse.stratafs`.
    pub kind: String,
    /// The device number, as `major:minor`. Bind mounts have that of their origin.
    pub device: String,
    /// Whether the filesystem is read-only, and not just this one view of it.
    pub read_only: bool,
    /// Whether it has the option `sync`.
    pub synchronous: bool,
    /// For FUSE, the user who mounted it.
    pub owner: Option<u32>,
}

impl MountEntry {
    /// Every mount. Of those at one place, the last is on top.
    pub fn all() -> io::Result<Vec<Self>> {
        Self::listed_in(Path::new(TABLE_PATH))
    }

    /// Every mount of the process whose `mountinfo` this is.
    pub fn listed_in(mountinfo: &Path) -> io::Result<Vec<Self>> {
        Ok(fs::read(mountinfo)?.split(|&byte| byte == b'\n').filter_map(Self::parse).collect())
    }

    /// The mount that holds `path`, which must be absolute and free of symlinks.
    pub fn holding(path: &Path) -> io::Result<Option<Self>> {
        let above = Self::all()?.into_iter().filter(|entry| path.starts_with(&entry.mount_point));
        Ok(above.max_by_key(|entry| entry.mount_point.as_os_str().len()))
    }

    /// The name of those threads of this mount's daemon that wait in the kernel, and so can outlive `kill -9`.
    pub fn waiting_thread_name(&self) -> String {
        format!("wait {}", self.device)
    }

    fn parse(line: &[u8]) -> Option<Self> {
        let mut fields = line.split(|&byte| byte == b' ');
        let id = str::from_utf8(fields.next()?).ok()?.parse().ok()?;
        let device = String::from_utf8_lossy(fields.nth(1)?).into_owned();
        let mount_point = unescape(fields.nth(1)?);
        let mut fields = fields.skip_while(|&field| field != b"-");
        let kind = String::from_utf8_lossy(fields.nth(1)?).into_owned();
        let source = unescape(fields.next()?);
        let options = String::from_utf8_lossy(fields.next()?);
        let has = |wanted| options.split(',').any(|option| option == wanted);
        let owner = options.split(',').find_map(|option| option.strip_prefix("user_id=")?.parse().ok());
        Some(Self { id, mount_point, source, kind, device, read_only: has("ro"), synchronous: has("sync"), owner })
    }
}

/// The table writes spaces, tabs, newlines and backslashes as three octal digits.
fn unescape(mut field: &[u8]) -> PathBuf {
    let mut bytes = Vec::new();
    loop {
        let (byte, rest) = match field {
            [b'\\', high @ b'0'..=b'3', middle @ b'0'..=b'7', low @ b'0'..=b'7', rest @ ..] => {
                ((high - b'0') << 6 | (middle - b'0') << 3 | (low - b'0'), rest)
            }
            [byte, rest @ ..] => (*byte, rest),
            [] => return OsString::from_vec(bytes).into(),
        };
        bytes.push(byte);
        field = rest;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn paths_are_unescaped_and_optional_fields_skipped() {
        let line = br"61 25 0:52 / /mnt/a\040b rw shared:3 master:1 - fuse.stratafs /x,\134y\012.img rw,sync,user_id=7";
        let entry = MountEntry::parse(line).unwrap();
        assert_eq!((entry.mount_point, entry.source), ("/mnt/a b".into(), "/x,\\y\n.img".into()));
        assert_eq!((&*entry.kind, &*entry.device), ("fuse.stratafs", "0:52"));
        assert_eq!((entry.read_only, entry.synchronous, entry.owner), (false, true, Some(7)));
    }
}
