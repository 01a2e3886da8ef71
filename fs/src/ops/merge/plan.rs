//! Deciding what becomes of each file that the source changed.
//!
//! Links are compared with each parent replaced by its [`Identity::id`], so they mean the same on every side. A file
//! keeps the target's links, less those that the source removed, plus those that it added.

use std::collections::{BTreeMap, BTreeSet};

use stratafs_engine::{Object, View};

use super::doubt::{Verdict, Verdicts};
use super::fields::{Contents, State, Update, merge_fields};
use super::identity::{BASE, Identities, Identity, SOURCE, TARGET};
use super::types::{Conflict, ConflictKind, Side};
use crate::ops::diff::candidates;
use crate::ops::diff::candidates::Candidates;
use crate::ops::diff::file::{File, SMALL_FILE_BYTES, Scope};
use crate::ops::diff::paths::Paths;
use crate::types::ROOT_INODE;
use crate::volume::Volume;
use crate::volume::tree::{Link, Tree};
use crate::{Error, Kind, Result};

pub(super) type Links = BTreeSet<Link>;

/// What becomes of one file.
#[derive(Debug)]
pub(super) struct Fate {
    pub(super) identity: Identity,
    pub(super) kind: Kind,
    /// Its links in the source and in the target.
    pub(super) source_links: Links,
    pub(super) target_links: Links,
    /// Its links in the result. Without any it is not there, unless it is the root.
    pub(super) links: Links,
    pub(super) update: Option<Update>,
}

impl Fate {
    pub(super) fn survives(&self) -> bool {
        !self.links.is_empty() || self.identity.id == ROOT_INODE
    }

    /// Puts the file where one side has it, or nowhere if that has not. Returns whether that moved it.
    pub(super) fn follow(&mut self, side: Side) -> bool {
        let links = if side == Side::Source { &self.source_links } else { &self.target_links };
        std::mem::replace(&mut self.links, links.clone()) != *links
    }
}

/// All that a merge does.
pub(super) struct Plan {
    /// By [`Identity::id`]. Other files stay as the target has them.
    pub(super) fates: BTreeMap<Object, Fate>,
    pub(super) conflicts: Vec<Conflict>,
}

pub(super) struct Planner<'a> {
    volume: &'a Volume,
    pub(super) views: [&'a View; 3],
    pub(super) prefer: Option<Side>,
    pub(super) identities: Identities<'a>,
    pub(super) fates: BTreeMap<Object, Fate>,
    paths: [Paths<'a>; 3],
    /// The candidates between the base and each side, once they have been needed.
    candidates: [Option<Candidates>; 3],
    /// The first reason found for each path.
    conflicts: BTreeMap<Vec<u8>, ConflictKind>,
}

impl<'a> Planner<'a> {
    pub(super) fn new(volume: &'a Volume, views: [&'a View; 3], prefer: Option<Side>) -> Self {
        let (identities, paths) = (Identities::new(volume, views), views.map(Paths::new));
        let (fates, candidates, conflicts) = Default::default();
        Self { volume, views, prefer, identities, fates, paths, candidates, conflicts }
    }

    pub(super) fn plan(mut self, verdicts: &Verdicts) -> Result<Plan> {
        let changed: Vec<_> = self.candidates(SOURCE)?.keys().chain(verdicts.keys()).copied().collect();
        let in_source = changed.into_iter().flat_map(|inode| [(BASE, inode), (SOURCE, inode)]);
        for (side, inode) in in_source.chain(verdicts.keys().map(|&inode| (TARGET, inode))) {
            if self.views[side].linked_inode(inode)?.is_none() {
                continue;
            }
            let identity = self.identities.of(side, inode)?;
            if !self.fates.contains_key(&identity.id) {
                let own = identity.inodes.iter().flatten().filter_map(|inode| verdicts.get(inode).copied());
                match own.reduce(|a, b| if a == b { a } else { Verdict::Open }) {
                    Some(verdict) => self.take_whole(identity, verdict)?,
                    None => self.merge_file(identity)?,
                }
            }
        }
        self.make_tree()?;
        let conflicts = self.conflicts.into_iter().map(|(path, kind)| Conflict { path, kind }).collect();
        Ok(Plan { fates: self.fates, conflicts })
    }

    fn candidates(&mut self, side: usize) -> Result<&Candidates> {
        let known = self.candidates[side].take();
        let candidates =
            known.map_or_else(|| candidates::between(self.volume, self.views[BASE], self.views[side]), Ok)?;
        Ok(self.candidates[side].insert(candidates))
    }

    pub(super) fn file(&self, side: usize, id: Object) -> Result<File<'a>> {
        Ok(File { view: self.views[side], id, inode: self.views[side].inode(id)? })
    }

    fn links(&mut self, identity: Identity, side: usize) -> Result<Links> {
        let mut links = identity.inodes[side].map_or(Ok(Vec::new()), |id| self.views[side].links(id))?;
        for link in links.iter_mut().filter(|_| side != TARGET) {
            link.parent = self.identities.of(side, link.parent)?.id;
        }
        Ok(links.into_iter().collect())
    }

    /// The fate of a file that stays as the target has it.
    pub(super) fn unchanged(&mut self, identity: Identity) -> Result<Fate> {
        let (side, id) = (0..3).find_map(|side| Some((side, identity.inodes[side]?))).unwrap_or((TARGET, identity.id));
        let (source_links, target_links) = (self.links(identity, SOURCE)?, self.links(identity, TARGET)?);
        let kind = self.views[side].inode(id)?.kind;
        Ok(Fate { identity, kind, source_links, links: target_links.clone(), target_links, update: None })
    }

    fn states(&mut self, Identity { inodes, .. }: Identity) -> Result<[Option<State<'a>>; 3]> {
        let mut states = [None, None, None];
        for (side, id) in (0..3).filter_map(|side| Some((side, inodes[side]?))) {
            let file = self.file(side, id)?;
            // The target's change record is read only if a large file calls for it.
            let scope = if side != BASE && inodes[BASE] == Some(id) && file.inode.size > SMALL_FILE_BYTES {
                self.candidates(side)?.get(&id).cloned().unwrap_or(Scope::Windows(Vec::new()))
            } else {
                Scope::Everywhere
            };
            states[side] = Some(State::new(file, states[BASE].as_ref(), scope)?);
        }
        Ok(states)
    }

    /// Takes a file as one side has it, whatever the base says.
    fn take_whole(&mut self, identity: Identity, verdict: Verdict) -> Result<()> {
        let mut fate = self.unchanged(identity)?;
        let mut inodes = identity.inodes;
        // Against the target as its base, all that differs is the source's change.
        inodes[BASE] = None;
        let [_, source, target] = self.states(Identity { inodes, ..identity })?;
        let like = |state: &State<'a>, base: Option<&State<'a>>| State::new(state.file, base, Scope::Everywhere);
        let base = target.as_ref().map(|target| like(target, None)).transpose()?;
        let [source, target] = [source, target].map(|state| state.map(|it| like(&it, base.as_ref())).transpose());
        let states = [base, source?, target?];
        let edited = matches!(&states, [Some(base), Some(source), _] if source.is_edited(base));
        let has_it = |&side: &Side| inodes[if side == Side::Source { SOURCE } else { TARGET }].is_some();
        let side = match verdict {
            Verdict::Follow(side) => Some(side),
            Verdict::Open => self.prefer,
            Verdict::MaybeNew => self.prefer.filter(has_it),
        };
        if side.is_none() && (edited || fate.source_links != fate.target_links) {
            self.list_conflict(fate.target_links.first().or(fate.source_links.first()), ConflictKind::BaseUnknown)?;
        }
        if side == Some(Side::Source) {
            fate.follow(Side::Source);
            fate.update = self.renumber(merge_fields(&states, Side::Source)?.0)?;
        }
        self.fates.insert(identity.id, fate);
        Ok(())
    }

    /// Gives an inode that replaces one of the target a number that the target does not use.
    fn renumber(&self, mut update: Option<Update>) -> Result<Option<Update>> {
        if let Some(Update { contents: Contents::Replaced(id), .. }) = &mut update {
            *id = self.identities.unused_number(*id)?;
        }
        Ok(update)
    }

    fn merge_file(&mut self, identity: Identity) -> Result<()> {
        let mut fate = self.unchanged(identity)?;
        let (base_links, states) = (self.links(identity, BASE)?, self.states(identity)?);
        let (update, clash) = merge_fields(&states, self.prefer.unwrap_or(Side::Target))?;
        fate.update = self.renumber(update)?;
        let kept =
            fate.target_links.iter().filter(|link| fate.source_links.contains(link) || !base_links.contains(link));
        fate.links = kept.chain(fate.source_links.difference(&base_links)).cloned().collect();

        let link_conflict = self.link_conflict(&fate, &base_links, &states)?;
        if link_conflict.is_some() {
            fate.follow(self.prefer.unwrap_or(Side::Target));
        }
        let field_conflict = if states[BASE].is_some() { ConflictKind::BothEdited } else { ConflictKind::NameTaken };
        let any_link = || fate.target_links.first().or(fate.source_links.first());
        if let Some((kind, link)) = link_conflict.or(clash.then_some((field_conflict, None))) {
            self.report(link.as_ref().or_else(any_link), kind)?;
        }
        self.fates.insert(identity.id, fate);
        Ok(())
    }

    /// Why the merged links of a file will not do, and at which link if that is one in particular.
    fn link_conflict(
        &mut self,
        fate: &Fate,
        base_links: &Links,
        states: &[Option<State<'_>>; 3],
    ) -> Result<Option<(ConflictKind, Option<Link>)>> {
        let Fate { source_links, target_links, links, .. } = fate;
        let Some(base) = &states[BASE] else {
            return Ok((fate.kind == Kind::Directory && links.len() > 1).then_some((ConflictKind::BothRenamed, None)));
        };
        let [source_added, target_added] = [source_links, target_links].map(|side| side - base_links);
        let edited = states[SOURCE..].iter().flatten().any(|state| state.is_edited(base));
        let deleted = states.iter().any(Option::is_none) || !fate.survives();
        if deleted && (edited || !links.is_empty()) {
            return Ok(Some((ConflictKind::EditedAndDeleted, None)));
        }
        let both_removed = base_links.iter().any(|link| !source_links.contains(link) && !target_links.contains(link));
        if both_removed && !source_added.is_subset(&target_added) && !target_added.is_subset(&source_added) {
            return Ok(Some((ConflictKind::BothRenamed, None)));
        }
        // An editor that keeps a backup moves the file away and writes a new one. The other side's edit must not just
        // follow the backup.
        for (saver, saver_links, editor, editor_links) in
            [(SOURCE, source_links, TARGET, target_links), (TARGET, target_links, SOURCE, source_links)]
        {
            let Some(edited) = states[editor].as_ref().filter(|state| state.is_edited(base)) else { continue };
            for link in base_links.intersection(editor_links).filter(|link| !saver_links.contains(link)) {
                if self.is_saved_over(saver, link, edited, base)? {
                    return Ok(Some((ConflictKind::BothEdited, Some(link.clone()))));
                }
            }
        }
        Ok(None)
    }

    /// Whether a side has a new file at `link`, of the kind of `edited` but without its edit.
    fn is_saved_over(&mut self, side: usize, link: &Link, edited: &State<'_>, base: &State<'_>) -> Result<bool> {
        let Some(parent) = self.identities.with_id(link.parent)?.inodes[side] else { return Ok(false) };
        let Some(entry) = self.views[side].entry(parent, &link.name)? else { return Ok(false) };
        if entry.kind != edited.file.inode.kind || self.identities.in_base(side, entry.inode)?.is_some() {
            return Ok(false);
        }
        let saved = State::new(self.file(side, entry.inode)?, None, Scope::Everywhere)?;
        Ok(!edited.has_attributes_of(base) && !saved.has_attributes_of(edited)
            || edited.rewritten && !saved.file.has_contents_of(&edited.file, &Scope::Everywhere, true)?)
    }

    /// Lists a conflict, unless a side is preferred.
    pub(super) fn report(&mut self, link: Option<&Link>, kind: ConflictKind) -> Result<()> {
        if self.prefer.is_some() { Ok(()) } else { self.list_conflict(link, kind) }
    }

    /// Without a link, the conflict is at the root.
    fn list_conflict(&mut self, link: Option<&Link>, kind: ConflictKind) -> Result<()> {
        let path = match link {
            None => b".".to_vec(),
            Some(link) if self.views[TARGET].linked_inode(link.parent)?.is_some() => self.paths[TARGET].of(link)?,
            Some(Link { parent, name }) => {
                let parent = self.identities.with_id(*parent)?.inodes[SOURCE].ok_or_else(Error::file_gone)?;
                self.paths[SOURCE].of(&Link { parent, name: name.clone() })?
            }
        };
        self.conflicts.entry(path).or_insert(kind);
        Ok(())
    }
}
