//! The text of a patch in git's format, as a pure function of two files.

use std::io::{self, Write};
use std::ops::Range;

use similar::{Algorithm, DiffTag, capture_diff_slices};

const CONTEXT_LINES: usize = 3;

/// One side of a change.
#[derive(PartialEq)]
pub(super) struct Blob<'a> {
    pub(super) path: &'a [u8],
    /// As git records it: 100644, 100755 or 120000, in octal.
    pub(super) mode: u32,
}

/// How the bytes of a file differ.
pub(super) enum Contents {
    Same,
    Binary,
    /// Before and after. A file that is absent is empty.
    Text([Vec<u8>; 2]),
}

/// The lines of two texts, and which of them changed.
pub(super) struct Lines<'a> {
    before: Vec<&'a [u8]>,
    after: Vec<&'a [u8]>,
    edits: Vec<Replacement>,
}

/// Lines of the old text, and the lines of the new that take their place. Either may be empty.
struct Replacement {
    before: Range<usize>,
    after: Range<usize>,
}

impl<'a> Lines<'a> {
    pub(super) fn compare(texts: &'a [Vec<u8>; 2]) -> Self {
        // Only a newline ends a line for git, and a carriage return does not.
        let [before, after] = texts.each_ref().map(|text| Vec::from_iter(text.split_inclusive(|&byte| byte == b'\n')));
        let (mut edits, mut old, mut new) = (Vec::new(), 0, 0);
        for op in capture_diff_slices(Algorithm::Myers, &before, &after) {
            let edit = Replacement { before: old..old + op.old_range().len(), after: new..new + op.new_range().len() };
            (old, new) = (edit.before.end, edit.after.end);
            edits.extend((op.tag() != DiffTag::Equal).then_some(edit));
        }
        Self { before, after, edits }
    }

    /// How many lines were added, and how many removed.
    pub(super) fn counts(&self) -> (u64, u64) {
        let sum = |length: fn(&Replacement) -> usize| self.edits.iter().map(length).sum::<usize>() as u64;
        (sum(|edit| edit.after.len()), sum(|edit| edit.before.len()))
    }

    fn write_hunks(&self, out: &mut dyn Write) -> io::Result<()> {
        for hunk in self.edits.chunk_by(|a, b| b.before.start - a.before.end <= 2 * CONTEXT_LINES) {
            let (first, last) = (&hunk[0], &hunk[hunk.len() - 1]);
            let leading = first.before.start.min(CONTEXT_LINES);
            let trailing = (self.before.len() - last.before.end).min(CONTEXT_LINES);
            let old = first.before.start - leading..last.before.end + trailing;
            let new = first.after.start - leading..last.after.end + trailing;
            writeln!(out, "@@ -{} +{} @@", span(&old), span(&new))?;
            let mut position = old.start;
            for edit in hunk {
                write_lines(out, b' ', &self.before[position..edit.before.start])?;
                write_lines(out, b'-', &self.before[edit.before.clone()])?;
                write_lines(out, b'+', &self.after[edit.after.clone()])?;
                position = edit.before.end;
            }
            write_lines(out, b' ', &self.before[position..old.end])?;
        }
        Ok(())
    }
}

fn write_lines(out: &mut dyn Write, sign: u8, lines: &[&[u8]]) -> io::Result<()> {
    for line in lines {
        out.write_all(&[sign])?;
        out.write_all(line)?;
        if !line.ends_with(b"\n") {
            out.write_all(b"\n\\ No newline at end of file\n")?;
        }
    }
    Ok(())
}

/// Lines are counted from 1, and an empty range is named by the line before it.
fn span(lines: &Range<usize>) -> String {
    match lines.len() {
        0 => format!("{},0", lines.start),
        1 => format!("{}", lines.end),
        count => format!("{},{count}", lines.start + 1),
    }
}

/// Writes the part of a patch that turns `old` into `new`, of which at least one exists.
pub(super) fn write_file(out: &mut dyn Write, [old, new]: [Option<&Blob>; 2], contents: &Contents) -> io::Result<()> {
    let (Some(from), Some(to)) = (old.or(new), new.or(old)) else { return Ok(()) };
    let (a, b) = (quoted("a/", from.path), quoted("b/", to.path));
    writeln!(out, "diff --git {a} {b}")?;
    match (old, new) {
        (None, _) => writeln!(out, "new file mode {:o}", to.mode)?,
        (_, None) => writeln!(out, "deleted file mode {:o}", from.mode)?,
        _ if from.mode != to.mode => writeln!(out, "old mode {:o}\nnew mode {:o}", from.mode, to.mode)?,
        _ => {}
    }
    if from.path != to.path {
        writeln!(out, "rename from {}\nrename to {}", quoted("", from.path), quoted("", to.path))?;
    }
    let [a, b] = [old.and(Some(&a[..])), new.and(Some(&b[..]))].map(|name| name.unwrap_or("/dev/null"));
    match contents {
        Contents::Binary => writeln!(out, "Binary files {a} and {b} differ"),
        Contents::Text(texts) if texts[0] != texts[1] => {
            // A tab shows where a name with spaces ends.
            let end = |name: &str| if name.contains(' ') { "\t" } else { "" };
            writeln!(out, "--- {a}{}\n+++ {b}{}", end(a), end(b))?;
            Lines::compare(texts).write_hunks(out)
        }
        Contents::Text(_) | Contents::Same => Ok(()),
    }
}

/// A path as git writes it: as it is, or as a C string if it has a quote, a backslash, a control character or bytes
/// that are not UTF-8.
fn quoted(prefix: &str, path: &[u8]) -> String {
    let is_special = |character: char| character.is_control() || character == '"' || character == '\\';
    if let Ok(text) = str::from_utf8(path)
        && !text.contains(is_special)
    {
        return format!("{prefix}{text}");
    }
    let escape = |&byte: &u8| match byte {
        b'\t' | b'\n' | b'\r' | b'"' | b'\\' => byte.escape_ascii().to_string(),
        b' '..=b'~' => char::from(byte).to_string(),
        _ => format!("\\{byte:03o}"),
    };
    format!("\"{prefix}{}\"", path.iter().map(escape).collect::<String>())
}
