//! The commands whose output is a list of changes: `diff`, `log` and `merge`.

use std::fmt;
use std::io::{self, Write};
use std::path::Path;

use serde_json::{Value, json};
use stratafs_fs::Escaped;
use stratafs_fs::control::{Bytes, Change, Command, Logged, Merged};

use crate::arguments::Side;
use crate::failure::{Failure, Outcome};
use crate::locate::Mounted;
use crate::output::{self, set_name};

/// A change as a line of `diff`.
struct Line<'a>(&'a Change);

impl fmt::Display for Line<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}", self.0.letter)?;
        paths(self.0).try_for_each(|path| write!(f, "\t{}", Escaped(path)))
    }
}

fn paths(change: &Change) -> impl Iterator<Item = &Bytes> {
    [&change.path].into_iter().chain(&change.new_path)
}

fn write_lines(out: &mut dyn Write, changes: &[Change]) -> io::Result<()> {
    changes.iter().try_for_each(|change| writeln!(out, "{}", Line(change)))
}

fn write_raw(out: &mut dyn Write, change: &Change) -> io::Result<()> {
    write!(out, "{}\0", change.letter)?;
    paths(change).try_for_each(|path| out.write_all(path).and_then(|()| out.write_all(b"\0")))
}

fn to_json(change: &Change) -> Value {
    let mut object = json!({ "change": change.letter });
    for (key, path) in ["path", "new_path"].into_iter().zip(paths(change)) {
        set_name(&mut object, key, path);
    }
    object
}

pub(crate) fn diff(old: &Path, new: &Path, nul: bool, json: bool) -> Outcome {
    let (mount, old) = Mounted::version(old)?;
    let changes: Vec<Change> = mount.ask("comparing", &Command::Diff { old, new: mount.other_version(new)? })?;
    if json {
        output::print_json_array(changes.iter().map(to_json))
    } else if nul {
        output::print(|out| changes.iter().try_for_each(|change| write_raw(out, change)))
    } else {
        output::print(|out| write_lines(out, &changes))
    }
}

pub(crate) fn log(path: &Path, json: bool) -> Outcome {
    let (mount, version, within) = Mounted::file(path)?;
    let entries: Vec<Logged> = mount.ask("searching", &Command::Log { version, path: Bytes(within) })?;
    if json {
        return output::print_json_array(entries.iter().map(|Logged { snapshot, change }| {
            let mut object = to_json(change);
            set_name(&mut object, "snapshot", &snapshot.name);
            object["created"] = output::time(snapshot.created_seconds).into();
            object
        }));
    }
    output::print(|out| {
        entries.iter().try_for_each(|Logged { snapshot, change }| {
            writeln!(out, "{}\t{}\t{}", Escaped(&snapshot.name), output::time(snapshot.created_seconds), Line(change))
        })
    })
}

pub(crate) fn merge(source: &Path, target: &Path, dry_run: bool, prefer: Option<Side>) -> Outcome {
    let (mount, branch) = Mounted::version(target)?;
    let (source, prefer_source) = (mount.other_version(source)?, prefer.map(|side| side == Side::Source));
    let merged: Merged = mount.ask("merging", &Command::Merge { source, branch, dry_run, prefer_source })?;
    if merged.conflicts.is_empty() {
        return output::print(|out| write_lines(out, &merged.changes));
    }
    output::print(|out| {
        merged.conflicts.iter().try_for_each(|(path, cause)| writeln!(out, "C\t{}\t{cause}", Escaped(path)))
    })?;
    let count = merged.conflicts.len();
    let plural = if count == 1 { "" } else { "s" };
    let remedy = if prefer.is_none() { ", or use --prefer" } else { "" };
    Err(Failure::about(
        target,
        format!("{count} conflict{plural}, so nothing changed; make the two sides agree{remedy}"),
    ))
}
