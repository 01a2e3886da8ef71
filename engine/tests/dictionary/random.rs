//! One thread's random walk over everything that the dictionary can do.

use std::collections::BTreeMap;
use std::sync::Arc;

use fastrand::Rng;
use stratafs_engine::device::MemoryDevice;
use stratafs_engine::{Engine, Error, IndexKind, Intent, Transaction, Version, View};

use crate::model::{Contents, random_key, random_value};

const STEPS: usize = 1200;
const GROW: Intent = Intent::Grow { bytes: 0 };

/// How the version tree grows.
#[derive(Clone, Copy, PartialEq)]
pub enum Shape {
    Chain,
    Star,
    /// A third of the clones are of leaves, and there is now and then a new root.
    Random,
    /// One line of versions takes nearly all changes, beside versions with a few keys each.
    HugeAndTiny,
    /// A random tree in which every version rewrites one key, and does little else.
    OneKey,
}

struct Walk {
    rng: Rng,
    shape: Shape,
    device: Arc<MemoryDevice>,
    engine: Engine,
    held: BTreeMap<Version, Contents>,
    /// Of every version there has been.
    parents: BTreeMap<Version, Option<Version>>,
    /// The centre of a star, or the tip of the huge line.
    hub: Version,
    old_views: Vec<(View, Contents)>,
}

pub fn run(index: IndexKind, shape: Shape, seed: u64) {
    let device = crate::format(index, seed);
    let engine = crate::open(&device, false);
    let (held, parents, old_views) = Default::default();
    let mut walk =
        Walk { rng: Rng::with_seed(seed), shape, device, engine, held, parents, hub: Version::GLOBAL, old_views };
    walk.held.insert(Version::GLOBAL, Contents::default());
    walk.hub = walk.add_version(None);
    (0..20).for_each(|_| walk.change(walk.hub, 30));
    (0..STEPS).for_each(|_| walk.step());
    walk.assert_all();
    walk.reopen();
    walk.engine.reclaim().unwrap();
    walk.assert_all();
    walk.retire_everything();
}

impl Walk {
    fn step(&mut self) {
        match self.rng.u16(..1000) {
            0..450 => self.change_a_leaf(),
            450..570 => self.grow_the_tree(),
            570..620 => self.retire_one(),
            620..770 => {
                let version = self.any_version();
                self.held[&version].assert_sample(&self.engine.view(version).unwrap(), &mut self.rng);
            }
            770..800 => self.swap_an_old_view(),
            800..950 => (0..self.rng.u8(1..6)).for_each(|_| _ = self.engine.maintain().unwrap()),
            950..965 => self.engine.checkpoint().unwrap(),
            965..975 => self.change(Version::GLOBAL, 20),
            975..985 => self.attempt_what_must_not_last(),
            985..989 => self.engine.reclaim().unwrap(),
            989..997 => self.reopen(),
            _ => self.assert_all(),
        }
    }

    fn any_version(&mut self) -> Version {
        *self.rng.choice(self.held.keys()).unwrap()
    }

    /// The held versions with children, or those without. A version whose children were all retired loses them when
    /// the engine gets round to it, so the engine is asked.
    fn versions(&self, with_children: bool) -> Vec<Version> {
        let versions = self.held.keys().copied().filter(|&version| version != Version::GLOBAL);
        versions.filter(|&version| (self.engine.version(version).unwrap().children > 0) == with_children).collect()
    }

    fn pick(&mut self, with_children: bool) -> Option<Version> {
        self.rng.choice(self.versions(with_children))
    }

    fn change(&mut self, version: Version, count: usize) {
        let mut transaction = self.engine.begin(GROW).unwrap();
        self.change_in(&mut transaction, version, count);
        let key = random_key(&mut self.rng);
        assert!(transaction.get(version, &key).unwrap() == self.held[&version].get(&key));
        transaction.commit().unwrap();
    }

    fn change_in(&mut self, transaction: &mut Transaction, version: Version, count: usize) {
        let contents = self.held.get_mut(&version).unwrap();
        (0..count).for_each(|_| contents.change(transaction, version, &mut self.rng));
    }

    fn change_a_leaf(&mut self) {
        let (leaf, count) = match self.shape {
            Shape::HugeAndTiny if self.rng.u8(..5) > 0 => (Some(self.hub), 60),
            Shape::HugeAndTiny | Shape::OneKey => (self.pick(false), 1),
            _ => (self.pick(false), self.rng.usize(1..40)),
        };
        if let Some(leaf) = leaf {
            self.change(leaf, count);
        }
    }

    fn grow_the_tree(&mut self) {
        let parent = match self.shape {
            Shape::Chain => self.held.keys().next_back().copied(),
            Shape::Star => Some(self.hub),
            Shape::HugeAndTiny if self.rng.u8(..10) == 0 => {
                self.add_version(Some(self.hub));
                self.hub = self.add_version(Some(self.hub));
                return;
            }
            Shape::HugeAndTiny => Some(self.any_version()).filter(|&v| v != self.hub && v != Version::GLOBAL),
            Shape::Random if self.rng.u8(..30) == 0 => None,
            Shape::Random | Shape::OneKey => {
                let with_children = self.rng.u8(..3) > 0;
                self.pick(with_children).or_else(|| self.pick(!with_children))
            }
        };
        self.add_version(parent);
    }

    fn add_version(&mut self, parent: Option<Version>) -> Version {
        let mut transaction = self.engine.begin(GROW).unwrap();
        let (version, mut contents) = match parent {
            Some(parent) => (transaction.clone_version(parent).unwrap(), self.held[&parent].clone()),
            None => (transaction.create_version(), Contents::default()),
        };
        assert!(self.parents.insert(version, parent).is_none(), "version {version} was given out twice");
        if self.shape == Shape::OneKey {
            contents.put(&mut transaction, version, b"the key", &random_value(&mut self.rng));
        }
        self.held.insert(version, contents);
        let count = self.rng.usize(..3);
        self.change_in(&mut transaction, version, count);
        transaction.commit().unwrap();
        version
    }

    fn retire_one(&mut self) {
        let version = self.any_version();
        let is_needed = version == self.hub && matches!(self.shape, Shape::Star | Shape::HugeAndTiny);
        if version != Version::GLOBAL && !is_needed && self.held.len() > 3 {
            self.retire(version);
        }
    }

    fn retire(&mut self, version: Version) {
        let mut transaction = self.engine.begin(Intent::Retire).unwrap();
        transaction.retire(version);
        transaction.commit().unwrap();
        self.held.remove(&version);
    }

    /// A view outlives changes, compactions and the retirement of its version.
    fn swap_an_old_view(&mut self) {
        if self.old_views.len() == 3 {
            let (view, contents) = self.old_views.swap_remove(self.rng.usize(..3));
            contents.assert_all(&view);
            contents.assert_sample(&view, &mut self.rng);
        }
        let version = self.pick(false).unwrap_or(Version::GLOBAL);
        self.old_views.push((self.engine.view(version).unwrap(), self.held[&version].clone()));
    }

    /// Neither a dropped transaction nor one that writes to a parent leaves a trace.
    fn attempt_what_must_not_last(&mut self) {
        let version = self.any_version();
        let mut transaction = self.engine.begin(GROW).unwrap();
        transaction.put(Version::GLOBAL, b"ghost", b"boo").unwrap();
        if let Some(parent) = self.parents.get(&version).copied().flatten().filter(|v| self.held.contains_key(v)) {
            let outcome = transaction.put(parent, b"ghost", b"boo").and_then(|()| transaction.commit());
            assert!(matches!(outcome, Err(Error::Frozen(frozen)) if frozen == parent), "{outcome:?}");
        }
        assert_eq!(self.engine.view(Version::GLOBAL).unwrap().get(b"ghost").unwrap(), None);
    }

    /// Goes on with a copy of the device, taken after a close or as a crash after a sync would leave it.
    fn reopen(&mut self) {
        self.old_views.drain(..).for_each(|(view, contents)| contents.assert_all(&view));
        if self.rng.bool() { self.engine.close() } else { self.engine.sync() }.unwrap();
        self.device = Arc::new(MemoryDevice::clone(&self.device));
        self.engine = crate::open(&self.device, false);
    }

    fn assert_all(&self) {
        let held = self.engine.versions().into_iter().filter(|(_, info)| info.held).map(|(version, _)| version);
        assert!(held.eq(self.held.keys().copied().filter(|&version| version != Version::GLOBAL)));
        self.held.iter().for_each(|(&version, contents)| contents.assert_all(&self.engine.view(version).unwrap()));
    }

    /// In random order, so that folds of every kind happen. In the end only the unversioned keys take space.
    fn retire_everything(&mut self) {
        while self.held.len() > 1 {
            let version = self.any_version();
            if version != Version::GLOBAL {
                self.retire(version);
            }
            self.engine.maintain().unwrap();
            let survivor = self.any_version();
            self.held[&survivor].assert_sample(&self.engine.view(survivor).unwrap(), &mut self.rng);
        }
        self.engine.reclaim().unwrap();
        self.assert_all();
        assert!(self.engine.versions().is_empty());
        let stored_bytes = self.engine.stats().index.stored_bytes;
        assert!(stored_bytes < 512 << 10, "{stored_bytes} bytes are left");
    }
}
