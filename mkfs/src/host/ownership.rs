//! Whose the files of an imported tree become. The rules are those of `cp -a`.

use rustix::process::{getegid, geteuid, getgroups};
use stratafs_fs::transfer::Item;

/// What the calling user could give a file that they made.
#[derive(Debug)]
pub struct Ownership {
    uid: u32,
    gid: u32,
    groups: Vec<u32>,
}

impl Ownership {
    /// That of this process.
    pub fn of_caller() -> Self {
        let groups = getgroups().unwrap_or_default().into_iter().map(|gid| gid.as_raw()).collect();
        Self { uid: geteuid().as_raw(), gid: getegid().as_raw(), groups }
    }

    /// Root keeps everything. Anyone else becomes the owner, and keeps a group only as its member. A file loses the
    /// set-id bit of an owner or group that changes, and the attributes that only root may set.
    pub fn apply(&self, item: &mut Item) {
        const SET_UID: u16 = 0o4000;
        const SET_GID: u16 = 0o2000;
        match item {
            _ if self.uid == 0 => {}
            Item::Begin { header, .. } => {
                if header.uid != self.uid {
                    (header.uid, header.mode) = (self.uid, header.mode & !SET_UID);
                }
                if header.gid != self.gid && !self.groups.contains(&header.gid) {
                    (header.gid, header.mode) = (self.gid, header.mode & !SET_GID);
                }
            }
            Item::End { xattrs } => {
                xattrs.retain(|(name, _)| name.starts_with(b"user.") || name.starts_with(b"system."));
            }
            _ => {}
        }
    }
}
