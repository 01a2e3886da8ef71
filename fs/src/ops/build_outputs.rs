//! Telling the outputs of a build from its sources, and giving both times that keep `make` and `cargo` right.
//!
//! A build tool rebuilds an output only if a source has a later mtime. So a source whose bytes come from another
//! version gets the present time, as it would from `git merge`. An output that comes along was built from other sources
//! than the ones it now lies beside, so it must stay older than those.
//!
//! An *output* is a file that git would ignore, or that lies in a cache directory or in `.git`.

use std::sync::Arc;

use stratafs_engine::{Object, View};

use super::diff::paths::Paths;
use super::inherited::Inherited;
use crate::glob::Glob;
use crate::time::NANOS_PER_SECOND;
use crate::volume::tree::{Link, Tree};
use crate::{Kind, Result, Timestamp};

/// How a `CACHEDIR.TAG` starts, by the Cache Directory Tagging Specification.
const CACHE_TAG: &[u8] = b"Signature: 8a477f597d28d172789f06886806bc55";
/// Cache directories that have no tag. `docs/merging.md` lists them too.
const CACHE_NAMES: [&[u8]; 5] = [b"__pycache__", b".pytest_cache", b".mypy_cache", b".parcel-cache", b".turbo"];
/// Likewise, each with the name of the directory that it must be in.
const NESTED_CACHE_NAMES: [(&[u8], &[u8]); 3] =
    [(b"node_modules", b".cache"), (b"node_modules", b".vite"), (b".next", b"cache")];
/// The most that is read of one ignore file.
const IGNORE_FILE_BYTES: usize = 1 << 20;

/// Whether a directory holds only what a tool can make again. The root has no `link`.
pub(crate) fn is_cache(view: &View, directory: Object, link: Option<&Link>) -> Result<bool> {
    if let Some(Link { parent, name }) = link {
        if CACHE_NAMES.contains(&&name[..]) {
            return Ok(true);
        }
        if let Some((outer, _)) = NESTED_CACHE_NAMES.iter().find(|(_, inner)| inner == name)
            && view.links(*parent)?.iter().any(|link| link.name == *outer)
        {
            return Ok(true);
        }
    }
    Ok(view.read_start(directory, b"CACHEDIR.TAG", CACHE_TAG.len())?.is_some_and(|start| start == CACHE_TAG))
}

/// The patterns of the ignore files in one directory.
struct IgnoreFiles {
    /// The length of that directory's path, with the slash that follows it.
    prefix_bytes: usize,
    globs: Vec<Glob>,
}

/// What holds for all the files in one directory.
#[derive(Clone, Default)]
struct Directory {
    in_cache: bool,
    ignored: bool,
    /// Its own and those above it in the same repository, outermost first.
    ignore_files: Arc<[Arc<IgnoreFiles>]>,
}

impl Directory {
    fn ignores(&self, paths: &mut Paths<'_>, link: &Link, is_directory: bool) -> Result<bool> {
        if self.ignored || self.ignore_files.is_empty() {
            return Ok(self.ignored);
        }
        let path = paths.of(link)?;
        let verdict =
            |files: &Arc<IgnoreFiles>| Glob::last_match(&files.globs, &path[files.prefix_bytes..], is_directory);
        Ok(self.ignore_files.iter().rev().find_map(verdict).unwrap_or(false))
    }

    fn new(view: &View, paths: &mut Paths<'_>, id: Object, above: Option<(&Link, &Self)>) -> Result<Self> {
        let link = above.map(|(link, _)| link);
        let mut directory = above.map(|(_, parent)| parent.clone()).unwrap_or_default();
        directory.in_cache =
            directory.in_cache || link.is_some_and(|link| link.name == b".git") || is_cache(view, id, link)?;
        if directory.in_cache {
            return Ok(directory);
        }
        if view.entry(id, b".git")?.is_some() {
            // A repository inside another one has its own rules.
            directory = Self::default();
        } else if let Some((link, parent)) = above {
            directory.ignored = parent.ignores(paths, link, true)?;
        }
        let mut globs = Vec::new();
        for path in [&b".git/info/exclude"[..], b".gitignore"].into_iter().filter(|_| !directory.ignored) {
            globs.extend(Glob::parse_file(&view.read_start(id, path, IGNORE_FILE_BYTES)?.unwrap_or_default()));
        }
        if !globs.is_empty() {
            let prefix_bytes = link.map(|link| paths.of(link)).transpose()?.map_or(0, |path| path.len() + 1);
            let own = Arc::new(IgnoreFiles { prefix_bytes, globs });
            directory.ignore_files = directory.ignore_files.iter().cloned().chain([own]).collect();
        }
        Ok(directory)
    }
}

/// Finds the outputs in one version, and remembers the directories on the way. It keeps no view.
#[derive(Default)]
pub(crate) struct BuildOutputs(Inherited<Directory>);

impl BuildOutputs {
    /// Whether the file at `link` is an output. `paths` is of the same version as `view`.
    pub(crate) fn contains(&mut self, view: &View, paths: &mut Paths<'_>, link: &Link, kind: Kind) -> Result<bool> {
        let directory = self.0.of(view, link.parent, |id, above| Directory::new(view, paths, id, above))?;
        Ok(directory.in_cache || directory.ignores(paths, link, kind == Kind::Directory)?)
    }
}

fn to_nanos(time: Timestamp) -> i128 {
    i128::from(time.seconds) * i128::from(NANOS_PER_SECOND) + i128::from(time.nanos)
}

fn from_nanos(nanos: i128) -> Timestamp {
    let second = i128::from(NANOS_PER_SECOND);
    let seconds = nanos.div_euclid(second).clamp(i64::MIN.into(), i64::MAX.into()) as i64;
    Timestamp { seconds, nanos: nanos.rem_euclid(second) as u32 }
}

/// The mtime for a source that arrives at `now`. A clock ticks, so an output that was built a moment ago may have the
/// time `now` too.
pub(crate) fn source_mtime(now: Timestamp) -> Timestamp {
    from_nanos(to_nanos(now) + 1)
}

/// The mtime for an output that has `own` and must be older than `limit`. Times from `limit` on are squeezed into the
/// second before it, a millisecond to a nanosecond, which keeps outputs in order among themselves.
pub(crate) fn output_mtime(own: Timestamp, limit: Timestamp) -> Timestamp {
    let second = i128::from(NANOS_PER_SECOND);
    match to_nanos(own) - to_nanos(limit) {
        ..0 => own,
        excess => from_nanos(to_nanos(limit) - second + (excess / 1_000_000).min(second - 1)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn outputs_that_are_too_new_move_before_the_limit_and_keep_their_order() {
        let at = |seconds| Timestamp { seconds, nanos: 0 };
        assert_eq!(output_mtime(at(99), at(100)), at(99));
        let moved = [100, 101, 5000, i64::MAX].map(|seconds| output_mtime(at(seconds), at(100)));
        assert!(moved.is_sorted_by(|a, b| a < b) && moved[3] < at(100), "{moved:?}");
    }
}
