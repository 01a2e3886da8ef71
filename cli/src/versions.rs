//! The commands that make, reset, delete and carry versions.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, IsTerminal};
use std::os::fd::AsFd;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use stratafs_fs::Rule;
use stratafs_fs::control::{Bytes, Command, Version};

use crate::failure::{About, Failure, Outcome, shown};
use crate::locate::{Mounted, metered};
use crate::output;

fn bytes(name: OsString) -> Bytes {
    Bytes(name.into_vec())
}

/// A script gets the path exactly, to use it. A terminal is kept safe from control characters.
fn print_path(mount: &Mounted, version: &Version) -> Outcome {
    let path = mount.path_of(version);
    output::print(|out| match io::stdout().is_terminal() {
        true => writeln!(out, "{}", shown(&path)),
        false => out.write_all(&[path.as_os_str().as_bytes(), b"\n"].concat()),
    })
}

pub(crate) fn snapshot(path: &Path, name: Option<OsString>) -> Outcome {
    let (mount, version) = Mounted::version(path)?;
    print_path(&mount, &mount.ask("taking a snapshot", &Command::Snapshot { version, name: name.map(bytes) })?)
}

pub(crate) fn clone(path: &Path, name: OsString) -> Outcome {
    let (mount, version) = Mounted::version(path)?;
    print_path(&mount, &mount.ask("cloning", &Command::Clone { version, name: bytes(name) })?)
}

/// Like `rm`, goes on after a failure.
pub(crate) fn delete(paths: &[PathBuf]) -> Outcome {
    let delete = |path: &PathBuf| {
        let (mount, version) = Mounted::version(path)?;
        mount.ask::<()>("deleting", &Command::Delete { version })
    };
    let failures = paths.iter().filter_map(|path| delete(path).err()).map(Failure::report).count();
    if failures == 0 { Ok(()) } else { Err(Failure::silent()) }
}

pub(crate) fn rollback(branch_path: &Path, snapshot_path: &Path, keep: Option<OsString>) -> Outcome {
    let (mount, branch) = Mounted::version(branch_path)?;
    let snapshot = mount.other_version(snapshot_path)?;
    let usage = "the order is `stratafs rollback BRANCH SNAPSHOT`";
    if mount.is_snapshot(branch)? {
        return Err(Failure::about(branch_path, format!("is a snapshot, which cannot change; {usage}")));
    }
    if !mount.is_snapshot(snapshot)? {
        return Err(Failure::about(snapshot_path, "is a branch; take a snapshot of it, and roll back to that"));
    }
    mount.ask("rolling back", &Command::Rollback { branch, snapshot, keep: keep.map(bytes) })
}

pub(crate) fn send(path: &Path, from: Option<&Path>) -> Outcome {
    if io::stdout().is_terminal() {
        return Err(Failure::new("will not write a stream to a terminal; redirect it to a file or a pipe"));
    }
    let (mount, snapshot) = Mounted::version(path)?;
    let base = from.map(|from| mount.other_version(from)).transpose()?;
    // The standard handle would search the stream for newlines.
    let name = Path::new("standard output");
    let mut out = File::from(io::stdout().as_fd().try_clone_to_owned().about(name)?);
    match mount.client.stream(&Command::Send { snapshot, base }, None, &mut out, &metered("sending")) {
        // The reader has its own story to tell, but a stream cut short is no success.
        Err(error) if error.errno() == libc::EPIPE => Err(Failure::silent()),
        // The daemon's errors all come as `EIO`, so these are the output's.
        Err(error) if [libc::ENOSPC, libc::EDQUOT, libc::EFBIG, libc::EBADF].contains(&error.errno()) => {
            Err(Failure::about(name, error))
        }
        outcome => outcome.about(path),
    }
}

pub(crate) fn receive(dir: &Path) -> Outcome {
    if io::stdin().is_terminal() {
        return Err(Failure::new("will not read a stream from a terminal; pipe in the output of `stratafs send`"));
    }
    let mount = Mounted::holding(dir)?;
    print_path(&mount, &mount.feed("receiving", &Command::Receive, Some(&mut io::stdin().lock()))?)
}

pub(crate) fn retain(path: &Path, words: Vec<String>) -> Outcome {
    let is_separator = |it: char| it.is_whitespace() || it == ',';
    let rules = words.iter().flat_map(|word| word.split(is_separator)).filter(|word| !word.is_empty());
    let rules: Vec<_> = rules.map(String::from).collect();
    let rules = match &rules[..] {
        [] if words.is_empty() => None,
        [] => return Err(Failure::usage("the rule is empty; write one such as 5m:12, or none")),
        [word] if ["none", "off"].contains(&&*word.to_ascii_lowercase()) => Some(Vec::new()),
        _ => {
            rules.iter().try_for_each(|word| word.parse::<Rule>().map(drop)).map_err(Failure::usage)?;
            Some(rules)
        }
    };
    let (mount, branch) = Mounted::version(path)?;
    let rules: Vec<String> = mount.ask("setting rules", &Command::Retain { branch, rules })?;
    output::print_lines(&if rules.is_empty() { "none".into() } else { rules.join(" ") })
}
