//! The names under which `mkfs`, `fsck`, `mount` and the daemon call the binary, and the arguments that they pass.

use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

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

/// Rewrites a helper's command line as that of the subcommand which does its work.
pub(crate) fn as_subcommand(words: Vec<OsString>) -> Vec<OsString> {
    let mut words = words.into_iter();
    let program = words.next().unwrap_or_default();
    let mut rewritten = vec!["stratafs".into()];
    match Path::new(&program).file_name().and_then(|name| name.to_str()) {
        Some("mkfs.stratafs") => rewritten.push("mkfs".into()),
        Some("fsck.stratafs") => rewritten.push("fsck".into()),
        Some("mount.stratafs" | "mount.fuse.stratafs") => {
            // As for any filesystem, root's mount honours set-id bits and devices unless fstab says otherwise.
            rewritten.extend(["mount", "-o", "suid,dev"].map(OsString::from));
            while let Some(word) = words.next() {
                match word.to_str() {
                    Some("-o") => rewritten.extend([word].into_iter().chain(words.next())),
                    Some("-t") => drop(words.next()),
                    Some("-n" | "-v") => {}
                    Some("-s") => rewritten.push("--sloppy".into()),
                    Some("-f") => rewritten.push("--fake".into()),
                    _ => rewritten.push(word),
                }
            }
        }
        _ => {}
    }
    rewritten.extend(words);
    rewritten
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
        ] {
            let words = |line: &str| line.split(' ').map(OsString::from).collect::<Vec<_>>();
            assert_eq!(as_subcommand(words(given)), words(meant));
        }
    }
}
