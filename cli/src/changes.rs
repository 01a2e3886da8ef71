//! How `diff`, `log` and `merge` print a change: as a line, as NUL-terminated fields, or as JSON.

use std::fmt;
use std::io::{self, Write};

use serde_json::{Value, json};
use stratafs_fs::Escaped;
use stratafs_fs::control::{Bytes, Change};

use crate::output::set_name;

/// A change as a line of `diff`.
pub(crate) struct Line<'a>(pub(crate) &'a Change);

impl fmt::Display for Line<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}", self.0.letter)?;
        paths(self.0).try_for_each(|path| write!(f, "\t{}", Escaped(path)))
    }
}

fn paths(change: &Change) -> impl Iterator<Item = &Bytes> {
    [&change.path].into_iter().chain(&change.new_path)
}

pub(crate) fn write_lines(out: &mut dyn Write, changes: &[Change]) -> io::Result<()> {
    changes.iter().try_for_each(|change| writeln!(out, "{}", Line(change)))
}

pub(crate) fn write_raw(out: &mut dyn Write, change: &Change) -> io::Result<()> {
    write!(out, "{}\0", change.letter)?;
    paths(change).try_for_each(|path| out.write_all(path).and_then(|()| out.write_all(b"\0")))
}

pub(crate) fn to_json(change: &Change) -> Value {
    let mut object = json!({ "change": change.letter });
    for (key, path) in ["path", "new_path"].into_iter().zip(paths(change)) {
        set_name(&mut object, key, path);
    }
    object
}
