//! Running a merge, printing its outcome, and finding the command that would settle its conflicts.

use std::io::{self, Write};

use serde_json::{Value, json};
use stratafs_fs::Escaped;
use stratafs_fs::control::{Bytes, MergeRequest, Merged};

use crate::changes::{to_json, write_lines};
use crate::failure::{Failure, Outcome};
use crate::locate::Mounted;
use crate::{disturbed, output};

/// With more conflicts than this, the advice prefers a side for all of them at once.
const MAX_PATTERNS: usize = 4;
const MARKED: &str = "edited on both sides, and has conflict markers";

/// Merges and prints what happened. `words` are the arguments of a `stratafs` command that asks for this merge.
pub(crate) fn merge(mount: &Mounted, request: &MergeRequest, words: &[Vec<u8>], as_json: bool) -> Outcome {
    let merged: Merged = mount.ask("merging", &request.clone().into())?;
    disturbed::warn_of_mounts(&merged.disturbed);
    if as_json {
        output::print(|out| writeln!(out, "{}", as_object(&merged, request)))?;
    } else {
        output::print(|out| write_outcome(out, &merged, request))?;
    }
    let plural = |count| if count == 1 { "" } else { "s" };
    let cause = match (merged.conflicts.len(), merged.marked.len()) {
        (0, 0) => return Ok(()),
        (0, count) => {
            let verb = if request.dry_run { "would get" } else { "got" };
            format!("{count} file{} {verb} conflict markers", plural(count))
        }
        (count, _) => {
            let command = advice(mount, request, merged, words);
            format!(
                "{count} conflict{}, so nothing changed; make the two sides agree, or run: {command}",
                plural(count)
            )
        }
    };
    Err(Failure::about(mount.given(), cause))
}

fn write_outcome(out: &mut dyn Write, merged: &Merged, request: &MergeRequest) -> io::Result<()> {
    write_lines(out, &merged.changes)?;
    for (path, how) in &merged.settled {
        // Without `--auto`, scripts expect only changes and conflicts on standard output.
        if request.auto {
            writeln!(out, "S\t{}\t{how}", Escaped(path))?;
        } else {
            eprintln!("stratafs: {}: {how}", Escaped(path));
        }
    }
    conflicts(merged).try_for_each(|(path, cause)| writeln!(out, "C\t{}\t{cause}", Escaped(path)))
}

fn conflicts(merged: &Merged) -> impl Iterator<Item = (&Bytes, &str)> {
    let marked = merged.marked.iter().map(|path| (path, MARKED));
    merged.conflicts.iter().map(|(path, cause)| (path, &cause[..])).chain(marked)
}

fn as_object(merged: &Merged, request: &MergeRequest) -> Value {
    let entry = |key: &str, path: &Bytes, text: &str| {
        let mut object = json!({ key: text });
        output::set_name(&mut object, "path", path);
        object
    };
    json!({
        "applied": !request.dry_run && merged.conflicts.is_empty(),
        "changes": Value::from_iter(merged.changes.iter().map(to_json)),
        "conflicts": Value::from_iter(conflicts(merged).map(|(path, cause)| entry("reason", path, cause))),
        "settled": Value::from_iter(merged.settled.iter().map(|(path, how)| entry("how", path, how))),
    })
}

/// The command that would settle the conflicts.
fn advice(mount: &Mounted, request: &MergeRequest, mut merged: Merged, words: &[Vec<u8>]) -> String {
    let mut options = Vec::<Vec<u8>>::new();
    let with_auto = MergeRequest { auto: true, dry_run: true, ..request.clone() };
    if !request.auto
        && let Ok(left) = mount.ask::<Merged>("trying --auto", &with_auto.into())
        && left.conflicts.len() < merged.conflicts.len()
    {
        options.push(b"--auto".to_vec());
        merged = left;
    }
    for path in &merged.beyond_preference {
        options.extend([b"--exclude".to_vec(), pattern_for(path)]);
    }
    let paths: Vec<_> =
        merged.conflicts.iter().map(|(path, _)| path).filter(|path| !merged.beyond_preference.contains(path)).collect();
    let for_path = |path: &&Bytes| [&b"source:"[..], &pattern_for(path)].concat();
    let values =
        if paths.len() > MAX_PATTERNS { vec![b"source".to_vec()] } else { paths.iter().map(for_path).collect() };
    options.extend(values.into_iter().flat_map(|value| [b"--prefer".to_vec(), value]));
    let (before, after) = words.split_at(words.iter().position(|word| word == b"--").unwrap_or(words.len()));
    let command = before
        .iter()
        .chain(&options)
        .chain(after)
        .fold("stratafs".to_owned(), |line, word| line + " " + &output::quoted_word(word));
    if paths.is_empty() { command } else { command + "  # or with target for source" }
}

/// A pattern that matches just this path.
fn pattern_for(path: &[u8]) -> Vec<u8> {
    if path == b"." {
        return path.to_vec();
    }
    let escaped = |&byte: &u8| b"\\*?[ ".contains(&byte).then_some(b'\\').into_iter().chain([byte]);
    std::iter::once(b'/').chain(path.iter().flat_map(escaped)).collect()
}
