//! Merging the lines of a text that both sides edited, as git does.

use similar::{MergeResolution, TextMerge};

use super::types::TextConflict;
use crate::ops::diff::file::File;
use crate::{Escaped, Result};

/// The largest file that is merged by lines. The engine keeps the base's bytes of files up to this size.
const MAX_TEXT_BYTES: u64 = 1 << 20;

/// The outcome of merging three texts.
pub(super) struct MergedText {
    pub(super) bytes: Vec<u8>,
    /// Whether `bytes` has conflict markers.
    pub(super) is_marked: bool,
}

/// The bytes of a file, unless they have been freed. That happens only in a base that has lost its name.
pub(super) fn read_if_kept(file: &File<'_>) -> Result<Option<Vec<u8>>> {
    Ok(file.view.read_if_kept(file.id, 0, file.inode.size as usize)?.map(|bytes| bytes.to_vec()))
}

/// Merges the regular files of the source and the target. Without a base, both are taken to have started empty.
/// `labels` are the names of the source and the target, for the markers.
pub(super) fn merge_files(
    base: Option<&File<'_>>,
    sides: [&File<'_>; 2],
    labels: [&[u8]; 2],
) -> Result<Result<MergedText, TextConflict>> {
    if base.into_iter().chain(sides).any(|file| file.inode.size > MAX_TEXT_BYTES) {
        return Ok(Err(TextConflict::TooLarge));
    }
    let [source, target] = sides.map(|file| file.view.read(file.id, 0, file.inode.size as usize));
    let (source, target, base) = (source?, target?, base.map_or(Ok(Some(Vec::new())), read_if_kept)?);
    if [&source[..], &target[..], base.as_deref().unwrap_or_default()].iter().any(|bytes| bytes.contains(&0)) {
        return Ok(Err(TextConflict::Binary));
    }
    Ok(base.map(|base| merge_lines(&base, [&source, &target], labels)).ok_or(TextConflict::BaseFreed))
}

fn merge_lines(base: &[u8], [source, target]: [&[u8]; 2], labels: [&[u8]; 2]) -> MergedText {
    let merge = TextMerge::from_lines(base, target, source);
    let mut merged = MergedText { bytes: Vec::new(), is_marked: false };
    let is_unchanged = |region: &similar::MergeRegion| region.resolution() == MergeResolution::Unchanged;
    // For git, edits conflict unless an unchanged line separates them. So regions that touch are judged together.
    for run in merge.regions().chunk_by(|a, b| is_unchanged(a) == is_unchanged(b)) {
        let ours: Vec<_> = run.iter().flat_map(|it| it.ours_range()).filter_map(|line| merge.ours_line(line)).collect();
        let theirs: Vec<_> =
            run.iter().flat_map(|it| it.theirs_range()).filter_map(|line| merge.theirs_line(line)).collect();
        let is_only = |side| run.iter().all(|region| region.resolution() == side);
        if ours == theirs || is_only(MergeResolution::Ours) {
            merged.bytes.extend(ours.concat());
        } else if is_only(MergeResolution::Theirs) {
            merged.bytes.extend(theirs.concat());
        } else {
            let newline: &[u8] =
                if merge.ours_line(0).is_some_and(|line| line.ends_with(b"\r\n")) { b"\r\n" } else { b"\n" };
            write_conflict(&mut merged.bytes, [&theirs, &ours], labels, newline);
            merged.is_marked = true;
        }
    }
    merged
}

/// Writes the lines of both sides between markers, but for those with which both start or end.
fn write_conflict(out: &mut Vec<u8>, [source, target]: [&[&[u8]]; 2], labels: [&[u8]; 2], newline: &[u8]) {
    let before = source.iter().zip(target).take_while(|(a, b)| a == b).count();
    let after = source[before..].iter().rev().zip(target[before..].iter().rev()).take_while(|(a, b)| a == b).count();
    let own = |lines: &[&[u8]]| lines[before..lines.len() - after].concat();
    let [source_label, target_label] = labels.map(Escaped);
    let parts = [
        (target[..before].concat(), format!("<<<<<<< {target_label}")),
        (own(target), "=======".into()),
        (own(source), format!(">>>>>>> {source_label}")),
    ];
    for (lines, marker) in parts {
        out.extend(lines);
        if out.last().is_some_and(|&last| last != b'\n') {
            out.extend(newline);
        }
        out.extend(marker.bytes().chain(newline.iter().copied()));
    }
    out.extend(target[target.len() - after..].concat());
}
