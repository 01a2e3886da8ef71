//! Finding a snapshot that both the image and the store have, without reading every manifest.

use std::cmp::Reverse;
use std::collections::{HashMap, VecDeque};

use stratafs_engine::Uuid;
use stratafs_fs::Handle;

use crate::error::catch_damage;
use crate::image::LocalSnapshot;
use crate::manifest::Manifest;
use crate::{Result, Store};

/// How many manifests are read before looking whether one of them will do.
const STEP_MANIFESTS: usize = 32;

/// The other snapshots, by the number of steps from `start` in the tree of versions. Ancestors come first among equals.
pub(crate) fn nearest_first<'a>(snapshots: &'a [LocalSnapshot], start: &LocalSnapshot) -> Vec<&'a LocalSnapshot> {
    let mut unseen: HashMap<_, _> = snapshots.iter().map(|snapshot| (snapshot.handle, snapshot)).collect();
    // `None` stands for a root above all snapshots.
    let mut children = HashMap::<Option<Handle>, Vec<Option<Handle>>>::new();
    snapshots.iter().rev().for_each(|it| children.entry(it.parent).or_default().push(Some(it.handle)));
    let (mut queue, mut ordered) = (VecDeque::from([Some(start.handle)]), Vec::new());
    while let Some(next) = queue.pop_front() {
        if let Some(snapshot) = next.and_then(|handle| unseen.remove(&handle)) {
            ordered.extend((snapshot.handle != start.handle).then_some(snapshot));
            queue.push_back(snapshot.parent);
        }
        queue.extend(children.remove(&next).unwrap_or_default());
    }
    ordered
}

/// The manifest of one of the `candidates` that `accept` agrees to. Earlier candidates are preferred.
pub(crate) fn find_stored(
    store: &Store,
    candidates: &[&LocalSnapshot],
    accept: impl Fn(&Manifest) -> bool,
) -> Result<Option<Manifest>> {
    let Some(first) = candidates.first() else { return Ok(None) };
    if let Ok(Some(manifest)) = catch_damage(store.manifest(&first.name))?
        && manifest.contents.uuid == first.uuid
        && accept(&manifest)
    {
        return Ok(Some(manifest));
    }
    // A snapshot usually has the same name on both sides. One that was renamed is probably among the last pushed.
    let by_name: HashMap<_, _> = candidates.iter().map(|it| store.manifest_object(&it.name)).zip(0_usize..).collect();
    let by_uuid: HashMap<Uuid, usize> = candidates.iter().map(|it| it.uuid).zip(0..).collect();
    let mut listed = store.list_manifests()?;
    listed.sort_by_key(|listed| Reverse(listed.modified));
    let (mut named, mut others): (Vec<_>, Vec<_>) = listed.into_iter().partition(|it| by_name.contains_key(&it.name));
    named.sort_by_key(|listed| by_name[&listed.name]);
    while !(named.is_empty() && others.is_empty()) {
        let step = [&mut named, &mut others].map(|it| it.drain(..it.len().min(STEP_MANIFESTS)).collect::<Vec<_>>());
        let usable = store.read_manifests(&step.concat())?.into_iter().flatten().filter(&accept);
        let ranked = usable.filter_map(|manifest| Some((*by_uuid.get(&manifest.contents.uuid)?, manifest)));
        if let Some((_, best)) = ranked.min_by_key(|(rank, _)| *rank) {
            return Ok(Some(best));
        }
    }
    Ok(None)
}
