//! Finding what a merged repository must gain so that all the commits of one side stay reachable.
//!
//! Each ref of the side is compared with the same ref in the result:
//!
//! | the result's ref | what happens |
//! |---|---|
//! | Has the same commit, or has it in its reflog | Nothing. |
//! | Is missing, and the ref is new since the base | It is made. |
//! | Is behind by the side's reflog, and is not checked out | It is fast-forwarded. |
//! | Anything else | The commit is saved as `refs/stratafs/VERSION/REF`, with its reflog. |

use std::collections::HashSet;

use stratafs_engine::Object;

use super::reflog;
use super::reflog::Reflog;
use super::refs::{GitDirectory, Oid, Refs};
use crate::Result;
use crate::ops::merge::types::Side;
use crate::volume::tree::Tree;

/// Files that change what the refs and objects mean, and that cannot be combined.
const INDIVISIBLE: [&[u8]; 3] = [b"reftable/tables.list", b"shallow", b"objects/info/alternates"];
/// How many names are tried for a saved ref.
const MAX_NAME_TRIES: u32 = 1000;

/// What to add to the result. Paths start at the repository.
#[derive(Default)]
pub(super) struct Rescue {
    /// Files to copy from the side, each with its inode there.
    pub(super) copies: Vec<(Vec<u8>, Object)>,
    /// Files to make or replace, each with its bytes.
    pub(super) writes: Vec<(Vec<u8>, Vec<u8>)>,
    /// Each ref that was saved, with its new name.
    pub(super) saved: Vec<(Vec<u8>, Vec<u8>)>,
}

/// One repository in three versions.
#[derive(Clone, Copy)]
pub(super) struct Repositories<'a> {
    pub(super) base: Option<GitDirectory<'a>>,
    pub(super) side: GitDirectory<'a>,
    /// `None` if the merge deleted it.
    pub(super) result: Option<GitDirectory<'a>>,
}

/// What keeps the commits of `side`, whose version has that name. `None` if nothing can.
pub(super) fn plan(repositories: Repositories<'_>, side: Side, version_name: &[u8]) -> Result<Option<Rescue>> {
    let Repositories { base, side: own, result } = repositories;
    let base_refs = base.map(|base| base.refs()).transpose()?.flatten().unwrap_or_default();
    let Some(own_refs) = own.refs()? else { return Ok(None) };
    for path in INDIVISIBLE {
        let read = |repository: Option<GitDirectory<'_>>| repository.map_or(Ok(None), |it| it.read(path));
        if ![read(result)?, read(base)?].contains(&own.read(path)?) {
            return Ok(None);
        }
    }
    let Some(result) = result else { return Ok((own_refs.tips == base_refs.tips).then(Rescue::default)) };
    let Some(refs) = result.refs()? else { return Ok(None) };

    let mut rescuer = Rescuer { own, result, refs, version_name, rescue: Rescue::default() };
    for (name, tip) in &own_refs.tips {
        let in_base = base_refs.tips.get(name);
        // What the target did to a ref that the source left alone is not the merge's doing.
        if (side == Side::Target || in_base != Some(tip)) && !rescuer.keep_ref(name, tip, in_base.is_none())? {
            return Ok(None);
        }
    }
    if !rescuer.keep_head_log(base.filter(|_| side == Side::Source))? {
        return Ok(None);
    }
    rescuer.keep_objects()?;
    Ok(Some(rescuer.rescue))
}

struct Rescuer<'a> {
    own: GitDirectory<'a>,
    result: GitDirectory<'a>,
    /// The result's, with those that `rescue` adds.
    refs: Refs,
    version_name: &'a [u8],
    rescue: Rescue,
}

fn reflog_of(repository: GitDirectory<'_>, name: &[u8]) -> Result<Reflog> {
    Ok(Reflog(repository.read(&reflog::path_of(name))?.unwrap_or_default()))
}

impl Rescuer<'_> {
    /// Returns false if no name is free for it.
    fn keep_ref(&mut self, name: &[u8], tip: &Oid, is_new: bool) -> Result<bool> {
        let present = self.refs.tips.get(name);
        if present == Some(tip) {
            return Ok(true);
        }
        let (log, is_head) = (reflog_of(self.own, name)?, !name.starts_with(b"refs/"));
        if is_head && self.refs.tips.values().any(|other| other == tip)
            || (is_head || present.is_some()) && reflog_of(self.result, name)?.commits().any(|commit| commit == tip)
            || !is_head && (is_new || present.is_some()) && self.try_set(name, tip, &log)?
        {
            return Ok(true);
        }
        self.save(name, tip, &log)
    }

    /// Makes a ref or fast-forwards it, if that loses nothing and disturbs no work tree.
    fn try_set(&mut self, name: &[u8], tip: &Oid, log: &Reflog) -> Result<bool> {
        let log_path = reflog::path_of(name);
        let is_inside =
            |outer: &[u8], inner: &[u8]| inner.strip_prefix(outer).is_some_and(|rest| rest.starts_with(b"/"));
        if self.refs.checked_out.contains(name)
            || self.refs.tips.keys().any(|other| is_inside(other, name) || is_inside(name, other))
            || !(self.result.can_hold_file(name)? && self.result.can_hold_file(&log_path)?)
        {
            return Ok(false);
        }
        let new_lines = match self.refs.tips.get(name) {
            Some(old) => log.fast_forward(old, tip),
            None => Some(&log.0[..]),
        };
        let (Some(new_lines), Some(old_lines)) = (new_lines, self.result.read(&log_path)?) else { return Ok(false) };
        self.rescue.writes.push((name.to_vec(), [tip, &b"\n"[..]].concat()));
        self.rescue.writes.extend((!new_lines.is_empty()).then(|| (log_path, [&old_lines, new_lines].concat())));
        self.refs.tips.insert(name.to_vec(), tip.clone());
        Ok(true)
    }

    fn save(&mut self, name: &[u8], tip: &Oid, log: &Reflog) -> Result<bool> {
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || byte == b'_';
        let version: Vec<_> =
            self.version_name.iter().take(200).map(|&byte| if is_plain(byte) { byte } else { b'-' }).collect();
        let short = name.strip_prefix(b"refs/heads/").or(name.strip_prefix(b"refs/")).unwrap_or(name);
        for attempt in 1..=MAX_NAME_TRIES {
            let suffix = if attempt == 1 { String::new() } else { format!("-{attempt}") };
            let saved_as = [b"refs/stratafs/", &version[..], suffix.as_bytes(), b"/", short].concat();
            if self.refs.tips.get(&saved_as) == Some(tip) {
                return Ok(true);
            }
            if self.try_set(&saved_as, tip, log)? {
                self.rescue.saved.push((name.to_vec(), saved_as));
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Saves the reflog of HEAD if it has a commit that nothing else names, such as one that `git reset` left behind.
    fn keep_head_log(&mut self, base: Option<GitDirectory<'_>>) -> Result<bool> {
        let log = reflog_of(self.own, b"HEAD")?;
        let mut unnamed: HashSet<_> = log.commits().collect();
        let mut cross_off = |other: Reflog| other.commits().for_each(|commit| _ = unnamed.remove(commit));
        for repository in base.into_iter().chain([self.result]) {
            cross_off(reflog_of(repository, b"HEAD")?);
        }
        self.rescue.writes.iter().for_each(|(_, bytes)| cross_off(Reflog(bytes.clone())));
        for (name, tip) in &self.refs.tips {
            unnamed.remove(&tip[..]);
            if !unnamed.is_empty() {
                reflog_of(self.result, name)?.commits().for_each(|commit| _ = unnamed.remove(commit));
            }
        }
        match log.commits().filter(|commit| unnamed.contains(commit)).last() {
            Some(latest) => self.save(b"HEAD", &latest.to_vec(), &log),
            None => Ok(true),
        }
    }

    /// An object never changes, so the result gets every object file that it lacks. That includes those which the other
    /// side's `git gc` removed: it may have pruned one that this side needs.
    fn keep_objects(&mut self) -> Result<()> {
        for top in [&b"objects"[..], b"lfs/objects"] {
            for (path, inode) in self.own.files_below(top)? {
                let name = path.rsplit(|&byte| byte == b'/').next().unwrap_or_default();
                let is_index = path.starts_with(b"objects/info/") || path.starts_with(b"objects/pack/multi-pack-index");
                let is_temporary = name.starts_with(b"tmp_") || name.starts_with(b".tmp") || name.ends_with(b".lock");
                if !is_index
                    && !is_temporary
                    && self.result.view.descend(self.result.id, &path)?.is_none()
                    && self.result.can_hold_file(&path)?
                {
                    self.rescue.copies.push((path, inode));
                }
            }
        }
        Ok(())
    }
}
