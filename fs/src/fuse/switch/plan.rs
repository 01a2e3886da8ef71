//! Works out the steps by which the kernel catches up with a switch, and has them taken a batch at a time.
//!
//! 1. Cached directories that have moved are put in their places, since all paths depend on them.
//! 2. Each inode in the change log gets its new names and contents.
//! 3. Cached directories that have gone are removed, the deepest first.
//! 4. Outdated inodes that the kernel has kept even without a name, for a watch or a bind mount, are refreshed.
//!
//! A change that someone may be watching is replayed as a system call. Any other only has its names dropped, which is
//! many times cheaper. Nothing is kept beyond a batch for an inode that the kernel does not know.

use std::cmp::Reverse;
use std::collections::HashSet;
use std::sync::Arc;

use stratafs_engine::Object;

use super::layout::Layout;
use super::replay;
use super::steps::Step;
use crate::fuse::catch_up::CatchUp;
use crate::fuse::nodes::Freshness;
use crate::fuse::notifier::log_failure;
use crate::fuse::processes;
use crate::fuse::stand_ins::Name;
use crate::fuse::state::MountState;
use crate::ops::switch::transition::{Effect, Links, Transition};
use crate::types::ROOT_INODE;
use crate::volume::tree::Link;
use crate::{Kind, NodeId};

const BATCH_STEPS: usize = 2048;
/// Up to this many changes are replayed without asking who watches, which would take longer.
const FEW_CHANGES: u64 = 256;

struct Planner<'a> {
    mount: &'a MountState,
    catch_up: &'a Arc<CatchUp>,
    transition: &'a Transition,
    layout: Layout<'a>,
    /// `None` if every cached node counts as watched.
    watched: Option<HashSet<NodeId>>,
    steps: Vec<Step>,
}

/// Returns once the kernel's caches hold nothing of the old state. It must run as a task.
pub(super) fn catch_up(mount: &MountState, catch_up: &Arc<CatchUp>) {
    let transition = &catch_up.transition;
    let watched = mount.device_number().filter(|_| transition.max_len() > FEW_CHANGES).map(processes::watched);
    let layout = Layout::new(mount, transition);
    let mut planner = Planner { mount, catch_up, transition, layout, watched, steps: Vec::new() };
    planner.move_directories();
    planner.for_each_candidate(Planner::update);
    planner.remove_directories();
    planner.finish();
}

fn all(links: &Links) -> impl Iterator<Item = &Link> {
    links.kept.iter().chain(&links.removed).chain(&links.added)
}

impl Planner<'_> {
    fn node(&self, id: Object) -> NodeId {
        self.transition.branch.node(id)
    }

    fn is_cached(&self, id: Object) -> bool {
        self.node(id) == self.mount.ids.mounted.root() || self.mount.nodes.is_cached(self.node(id))
    }

    fn is_watched(&self, id: Object) -> bool {
        self.watched.as_ref().map_or_else(|| self.is_cached(id), |watched| watched.contains(&self.node(id)))
    }

    /// Whether a program would notice if the kernel merely dropped the file's names.
    fn is_in_use(&self, id: Object) -> bool {
        self.is_watched(id) || self.mount.nodes.is_open(self.node(id))
    }

    fn take_steps(&mut self, at_least: usize) {
        if self.steps.len() >= at_least {
            log_failure(replay::take_steps(self.mount, self.catch_up, &self.steps));
            self.steps.clear();
        }
    }

    fn for_each_candidate(&mut self, visit: impl Fn(&mut Self, Object)) {
        let (mount, transition) = (self.mount, self.transition);
        let mut visit = |id| {
            visit(self, id);
            self.take_steps(BATCH_STEPS);
        };
        if let Err(error) = transition.for_each_candidate(&mut visit) {
            log::warn!("cannot list what has changed, so all that the kernel has cached is checked: {error}");
            visit(ROOT_INODE);
            mount.nodes.cached_in(transition.branch).into_iter().for_each(|node| visit(node.object()));
        }
    }

    fn move_directories(&mut self) {
        self.for_each_candidate(|this, id| {
            if this.is_cached(id) && this.transition.kind(id).is_none_or(|kind| kind == Kind::Directory) {
                this.steps.push(Step::DropPages(this.node(id)));
                this.layout.add_cached(id);
            }
        });
        for (id, _) in self.layout.outdated() {
            self.layout.settle(id, &mut self.steps);
            self.take_steps(BATCH_STEPS);
        }
        // What remains has gone, but stays until its entries have. Its name may be needed before then.
        for (id, link) in self.layout.outdated() {
            if self.transition.new_entry(&link).is_some() {
                self.layout.park(id, &link, &mut self.steps);
            }
        }
        self.take_steps(1);
    }

    fn update(&mut self, id: Object) {
        let links = self.transition.links(id);
        if !self.is_cached(id) && !all(&links).any(|link| self.is_cached(link.parent)) {
            return;
        }
        // Comparing is the costly part, and matters only to someone who can see the outcome.
        let is_seen = self.is_cached(id) || links.kept.iter().chain(&links.added).any(|it| self.is_watched(it.parent));
        let effect = if is_seen { self.transition.effect(id) } else { Effect::None };
        if self.is_cached(id) {
            self.catch_up.mark(&self.mount.nodes, self.node(id), || effect);
        }
        // An inode that cannot be read is no reason to keep its names.
        match self.transition.kind(id).unwrap_or(Kind::File) {
            Kind::Directory => self.update_directory(id, &links, effect),
            kind => self.update_file(id, kind, &links, effect),
        }
        for link in links.kept.iter().chain(&links.added).filter(|_| effect >= Effect::Attributes) {
            if self.is_announced(id, link) {
                let (place, has_new_contents) = (self.layout.place(link), effect == Effect::Contents);
                self.steps.push(Step::Touch { place, node: self.node(id), has_new_contents });
            }
        }
    }

    /// Whether a change of the inode `id` at `link` is replayed.
    fn is_announced(&self, id: Object, link: &Link) -> bool {
        self.is_in_use(id) || self.is_watched(link.parent) && self.transition.was_linked(link.parent)
    }

    fn drop_name(&mut self, link: &Link) {
        if self.is_cached(link.parent) {
            self.steps.push(Step::DropName(self.layout.name(link)));
        }
    }

    fn update_directory(&mut self, id: Object, links: &Links, effect: Effect) {
        if self.is_cached(id) && effect == Effect::Attributes {
            self.expire(id, links);
        }
        if self.layout.is_taken_care_of(id) {
            return;
        }
        match (links.removed.first(), links.added.first()) {
            (Some(link), None) => self.remove(id, Kind::Directory, link),
            (from, Some(to)) => {
                let is_replaced_in_use = self.transition.old_entry(to).is_some_and(|old| self.is_in_use(old.inode));
                let is_announced = from.into_iter().chain([to]).any(|link| self.is_announced(id, link));
                if is_announced || is_replaced_in_use || self.is_cached(id) && self.is_cached(to.parent) {
                    self.layout.settle(id, &mut self.steps);
                } else {
                    self.drop_name(to);
                }
            }
            (None, None) => {}
        }
    }

    fn update_file(&mut self, id: Object, kind: Kind, links: &Links, effect: Effect) {
        let (node, freshness) = (self.node(id), self.mount.nodes.freshness(self.node(id)));
        let is_outdated = matches!(freshness, Freshness::Outdated { .. });
        let is_refreshed = is_outdated && all(links).any(|link| self.is_announced(id, link));
        if is_refreshed {
            self.steps.push(Step::refresh(self.transition, node));
        } else if freshness != Freshness::Current && effect != Effect::None {
            links.kept.iter().for_each(|link| self.drop_name(link));
        }

        let mut removed = links.removed.iter();
        for to in &links.added {
            self.add(id, kind, removed.next(), to);
        }
        removed.for_each(|link| self.remove(id, kind, link));

        if freshness == Freshness::Stale {
            self.steps.push(Step::DropPages(node));
        } else if self.is_cached(id) && (is_refreshed || !is_outdated) {
            self.expire(id, links);
        }
    }

    fn expire(&mut self, id: Object, links: &Links) {
        self.steps.extend(links.kept.iter().map(|link| Step::AwaitLookups(self.transition.branch.node(link.parent))));
        self.steps.push(Step::ExpireAttributes(self.node(id)));
    }

    /// Gives a file a new name, in exchange for `from` if that is given.
    fn add(&mut self, id: Object, kind: Kind, from: Option<&Link>, to: &Link) {
        let previous = self.transition.old_entry(to).filter(|entry| entry.kind != Kind::Directory).map(|it| it.inode);
        // Where a directory has taken the old name, it has removed the file from there.
        let from = from.filter(|from| self.transition.new_entry(from).is_none_or(|it| it.kind != Kind::Directory));
        if !from.into_iter().chain([to]).any(|link| self.is_announced(id, link))
            && !previous.is_some_and(|previous| self.is_in_use(previous))
        {
            return from.into_iter().chain([to]).for_each(|link| self.drop_name(link));
        }
        self.layout.settle(to.parent, &mut self.steps);
        let (node, place) = (self.node(id), self.layout.place(to));
        if from.is_none() && previous.is_none() {
            self.steps.push(Step::Create { place: place.clone(), node, kind });
            if kind == Kind::File && !self.transition.was_linked(id) {
                self.steps.push(Step::Touch { place, node, has_new_contents: true });
            }
        } else {
            let replaced = previous.filter(|&previous| !self.transition.is_linked(previous)).map(|it| self.node(it));
            let from = from.map(|from| self.layout.place(from));
            self.steps.push(Step::MoveFile { from, to: place, node, kind, replaced });
        }
    }

    fn remove(&mut self, id: Object, kind: Kind, link: &Link) {
        if self.transition.new_entry(link).is_some() {
            // Whatever takes the name sees to it.
        } else if self.is_announced(id, link) {
            self.steps.push(Step::Remove {
                place: self.layout.place(link),
                node: self.node(id),
                kind,
                successor: None,
            });
        } else {
            self.drop_name(link);
        }
    }

    fn remove_directories(&mut self) {
        let mut gone = self.layout.outdated();
        gone.sort_by_cached_key(|(_, link)| Reverse(self.layout.place(link).path.map(|path| path.len())));
        for (id, link) in gone {
            self.remove(id, Kind::Directory, &link);
            self.steps.push(Step::DropPages(self.node(id)));
            self.take_steps(BATCH_STEPS);
        }
        self.take_steps(1);
    }

    fn finish(&mut self) {
        let doubtful = std::mem::take(&mut *self.catch_up.doubtful_names.lock()).into_iter();
        self.steps.extend(doubtful.map(|(directory, name)| Step::DropName(Name { directory, name })));
        for node in self.mount.nodes.outdated_in(self.transition.branch) {
            self.steps.push(Step::refresh(self.transition, node));
            self.take_steps(BATCH_STEPS);
        }
        self.take_steps(1);
    }
}
