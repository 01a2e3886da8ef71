//! Finds a version by its name, and suggests the nearest name for one that is mistyped.

use std::ffi::{OsStr, OsString};
use std::fs;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use stratafs_fs::control::{Command, Listed, Version};
use stratafs_fs::{BRANCHES_FOLDER, Escaped, MAX_NAME_BYTES, SNAPSHOTS_FOLDER};

use super::Mounted;
use crate::failure::{Failure, Outcome};
use crate::output::quoted;

/// A version's name as the user wrote it.
#[derive(Clone, Copy)]
pub(super) struct Name<'a> {
    text: &'a OsStr,
    /// Set if the name came after `.snapshots/` or `.branches/`.
    is_snapshot: Option<bool>,
}

/// Whether a word is one file name, with no slash.
pub(super) fn is_bare(word: &Path) -> bool {
    word.file_name() == Some(word.as_os_str())
}

/// Splits `NAME`, `DIR/.snapshots/NAME` or `DIR/.branches/NAME` into a directory of the mount and the name.
pub(super) fn split(word: &Path) -> Option<(&Path, Name<'_>)> {
    let (text, parent) = (word.file_name()?, word.parent()?);
    if is_bare(word) {
        return Some((Path::new("."), Name { text, is_snapshot: None }));
    }
    let is_snapshot = match parent.file_name()?.as_bytes() {
        SNAPSHOTS_FOLDER => true,
        BRANCHES_FOLDER => false,
        _ => return None,
    };
    let directory = parent.parent().filter(|directory| *directory != Path::new("")).unwrap_or(Path::new("."));
    Some((directory, Name { text, is_snapshot: Some(is_snapshot) }))
}

impl Mounted {
    /// The handle of the version of this mount that has a name, wherever the working directory is.
    pub(crate) fn handle_of(&self, name: &OsStr) -> Outcome<u32> {
        self.version_named(Name { text: name, is_snapshot: None })
    }

    pub(super) fn version_named(&self, name: Name) -> Outcome<u32> {
        let is_meant = |version: &Version| {
            *version.name == *name.text.as_bytes() && name.is_snapshot.is_none_or(|kind| kind == version.is_snapshot)
        };
        // A lookup costs the same however many versions there are, so the whole list comes last.
        let whole = self.whole();
        let in_directory = |directory| whole.join(OsStr::from_bytes(directory)).join(name.text);
        for path in [in_directory(BRANCHES_FOLDER), in_directory(SNAPSHOTS_FOLDER), whole.clone()] {
            if let Some(version) =
                self.handle_at(&path).map(|handle| self.describe(handle)).transpose()?.filter(is_meant)
            {
                return Ok(version.handle);
            }
        }
        let listed: Vec<Listed> = self.ask("listing", &Command::List)?;
        let versions: Vec<_> = listed.into_iter().map(|listed| listed.version).collect();
        if let Some(version) = versions.iter().find(|version| is_meant(version)) {
            return Ok(version.handle);
        }
        let nearest = nearest(name.text.as_bytes(), versions.iter().map(|version| &*version.name));
        let cause = match (nearest, name.is_snapshot) {
            (Some(same), Some(true)) if same == name.text.as_bytes() => "that version is a branch".into(),
            (Some(same), Some(false)) if same == name.text.as_bytes() => "that version is a snapshot".into(),
            (Some(nearest), _) => format!("no such version; did you mean {}?", Escaped(nearest)),
            (None, _) => format!("no such version; `stratafs list{}` shows them all", self.as_dir_argument()),
        };
        Err(Failure::about(&self.given, cause))
    }

    /// The path of the version that a path which does not exist was probably meant to be, as `mnt/before` for
    /// `mnt/.snapshots/before`.
    pub(super) fn path_meant_by(word: &Path) -> Option<PathBuf> {
        let absolute = std::path::absolute(word).ok()?;
        let mount = Self::open(absolute.ancestors().find(|above| above.is_dir())?).ok()?;
        let handle = mount.version_named(Name { text: word.file_name()?, is_snapshot: None }).ok()?;
        mount.directory_of(&mount.describe(handle).ok()?).ok()
    }

    /// The DIR that a suggested command needs in order to reach this mount from the working directory.
    fn as_dir_argument(&self) -> String {
        let is_inside = self.handle_at(Path::new(".")).is_some();
        if is_inside { String::new() } else { format!(" {}", quoted(&self.root)) }
    }

    /// The name of each version and whether it is a snapshot, without the cost of counting their space.
    pub(crate) fn names(&self) -> Vec<(OsString, bool)> {
        let whole = self.whole();
        let mounted = self.handle_at(&whole).and_then(|handle| self.describe(handle).ok());
        let mut names = Vec::from_iter(mounted.map(|it| (OsString::from_vec(it.name.0), it.is_snapshot)));
        for (directory, is_snapshot) in [(BRANCHES_FOLDER, false), (SNAPSHOTS_FOLDER, true)] {
            let entries = fs::read_dir(whole.join(OsStr::from_bytes(directory))).into_iter().flatten().flatten();
            names.extend(entries.map(|entry| (entry.file_name(), is_snapshot)));
        }
        names
    }
}

/// The name that `typed` is most likely a slip for: one that it begins, or that is a few edits away, ignoring case.
fn nearest<'a>(typed: &[u8], names: impl Iterator<Item = &'a [u8]>) -> Option<&'a [u8]> {
    let folded = |name: &[u8]| String::from_utf8_lossy(name).to_lowercase();
    let word = folded(typed.get(..MAX_NAME_BYTES).unwrap_or(typed));
    let most_edits = word.chars().count().div_ceil(3).min(word.chars().count().saturating_sub(1));
    let candidates = names.filter_map(|name| {
        let other = folded(name);
        let edits = strsim::osa_distance(&word, &other);
        (edits <= most_edits || other.starts_with(&word)).then_some((edits, name != typed, name))
    });
    candidates.min().map(|(.., name)| name)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slip_gets_the_nearest_name_and_a_stranger_gets_none() {
        let names = ["main", "before", "before-upgrade", "Idea"].map(str::as_bytes);
        let nearest = |typed: &str| nearest(typed.as_bytes(), names.into_iter()).map(|it| str::from_utf8(it).unwrap());
        for (typed, meant) in [("mian", "main"), ("befor", "before"), ("before-up", "before"), ("idea", "Idea")] {
            assert_eq!(nearest(typed), Some(meant), "{typed}");
        }
        assert_eq!(nearest("bef"), Some("before"));
        assert_eq!(nearest("tuesday"), None);
    }
}
