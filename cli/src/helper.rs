//! The names under which `mkfs`, `fsck`, `mount`, `umount` and the daemon call the binary, and the arguments that they
//! pass.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::os::fd::AsFd;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};

use crate::failure::{About, Failure, Outcome};

/// The name under which the daemon starts a copy of the binary as its rescuer.
pub(crate) const RESCUER: &str = "fuse-rescue";

/// Starts this very binary, even if its file has been replaced or covered by a mount.
pub(crate) fn this_program() -> Command {
    let mut command = Command::new("/proc/self/exe");
    command.arg0("stratafs");
    command
}

pub(crate) fn rescuer() -> Command {
    let mut command = this_program();
    command.arg0(RESCUER);
    command
}

/// What mount(8) and umount(8) exit with when the operation fails.
pub(crate) const MOUNT_FAILURE: u8 = 32;

/// A command line, with that of a helper rewritten for the subcommand which does its work.
pub(crate) struct Invocation {
    pub(crate) words: Vec<OsString>,
    /// The mount namespace to work in, from `-N`.
    namespace: Option<OsString>,
    is_for_mount_tools: bool,
}

impl Invocation {
    pub(crate) fn new(words: Vec<OsString>) -> Self {
        let mut words = words.into_iter();
        let program = words.next().unwrap_or_default();
        let mut this = Self { words: vec!["stratafs".into()], namespace: None, is_for_mount_tools: false };
        match Path::new(&program).file_name().and_then(|name| name.to_str()) {
            Some("mkfs.stratafs") => this.words.push("mkfs".into()),
            Some("fsck.stratafs") => this.words.push("fsck".into()),
            Some("mount.stratafs" | "mount.fuse.stratafs") => {
                // As for any filesystem, root's mount honours set-id bits and devices unless fstab says otherwise.
                this.translate(&["mount", "-o", "suid,dev"], &[("-s", "--sloppy"), ("-f", "--fake")], &mut words);
            }
            Some("umount.fuse.stratafs") => {
                this.translate(&["umount", "--helper"], &[("-l", "--lazy"), ("-f", "--force")], &mut words);
            }
            _ => {}
        }
        this.words.extend(words);
        this
    }

    /// Takes all the arguments that mount(8) or umount(8) gives to a helper.
    fn translate(&mut self, command: &[&str], flags: &[(&str, &str)], words: &mut impl Iterator<Item = OsString>) {
        self.is_for_mount_tools = true;
        self.words.extend(command.iter().map(OsString::from));
        while let Some(word) = words.next() {
            match word.to_str() {
                Some("-o") => self.words.extend([word].into_iter().chain(words.next())),
                Some("-N") => self.namespace = words.next(),
                Some("-t") => drop(words.next()),
                Some("-n" | "-v" | "-r") => {}
                _ => self
                    .words
                    .push(flags.iter().find(|(short, _)| word == *short).map_or(word, |(_, long)| long.into())),
            }
        }
    }

    /// Runs `command` in the right namespace, and gives its failure the status that the caller expects. The process
    /// must still have only one thread.
    pub(crate) fn run(&self, command: impl FnOnce() -> Outcome) -> Outcome {
        let outcome = self.namespace.as_deref().map_or(Ok(()), enter_namespace).and_then(|()| command());
        if self.is_for_mount_tools { outcome.map_err(|failure| failure.with_status(MOUNT_FAILURE)) } else { outcome }
    }
}

/// `namespace` is a file such as `/proc/PID/ns/mnt`, or just the PID.
fn enter_namespace(namespace: &OsStr) -> Outcome {
    let pid = namespace.to_str().and_then(|text| text.parse::<u32>().ok());
    let path = pid.map_or_else(|| PathBuf::from(namespace), |pid| format!("/proc/{pid}/ns/mnt").into());
    let file = File::open(&path).about(&path)?;
    move_into_link_name_space(file.as_fd(), Some(LinkNameSpaceType::Mount))
        .map_err(|error| Failure::about(&path, format!("cannot enter this mount namespace: {error}")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_helper_s_name_selects_its_subcommand() {
        for (given, meant) in [
            ("/usr/bin/stratafs list -n", "stratafs list -n"),
            ("/sbin/fsck.stratafs -n i", "stratafs fsck -n i"),
            ("mkfs.stratafs -f i", "stratafs mkfs -f i"),
            ("mount.fuse.stratafs i d -n -s -o ro -t fuse.stratafs", "stratafs mount -o suid,dev i d --sloppy -o ro"),
            ("umount.fuse.stratafs d -n -l -N 1 -t fuse.stratafs", "stratafs umount --helper d --lazy"),
        ] {
            let words = |line: &str| line.split(' ').map(OsString::from).collect::<Vec<_>>();
            assert_eq!(Invocation::new(words(given)).words, words(meant));
        }
    }
}
