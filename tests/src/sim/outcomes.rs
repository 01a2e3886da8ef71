//! Operations whose exact result the model cannot predict, such as retention and merges. Each result is checked against
//! the rules that it must obey, and then becomes the model's new state.

use stratafs_engine::{Compression, IndexKind};
use stratafs_fs::{Filesystem, Handle, Timestamp, VersionKind};
use xxhash_rust::xxh3::xxh3_64;

use super::{Checked, Failure, Setup, StepClock, expect_none, observe_tree};
use crate::device::SimDevice;
use crate::model::{Model, Name, Tree, Version};

const AUTOMATIC: &[u8] = b"-auto-";

/// Retention may add snapshots of branches that have rules, and delete only snapshots that it took itself.
pub(super) fn retain(filesystem: &Filesystem, model: &Model) -> Checked<Model> {
    let (retained, mut after) = (filesystem.apply_retention()?, model.clone());
    for taken in retained.taken {
        expect_none(retained.deleted.contains(&taken).then(|| format!("{:?} went as it came", taken.handle)))?;
        let is_origin = |version: &&Version| {
            let prefix = [&version.name.0[..version.name.0.len().min(200)], AUTOMATIC].concat();
            !version.rules.is_empty() && taken.name.starts_with(&prefix)
        };
        let origin = model.versions.values().find(is_origin).ok_or(Failure::wrong("no rule asked for a snapshot"))?;
        let snapshot = Version::new(Name::new(taken.name), VersionKind::Snapshot, origin.tree.without_orphans());
        after.versions.insert(taken.handle, snapshot);
    }
    for deleted in retained.deleted {
        let is_automatic = |version: &Version| version.name.0.windows(AUTOMATIC.len()).any(|part| part == AUTOMATIC);
        let was_automatic = after
            .versions
            .remove(&deleted.handle)
            .as_ref()
            .is_some_and(|it| is_automatic(it) && !it.settings.protected);
        expect_none((!was_automatic).then(|| format!("{:?} was a user's", deleted.handle)))?;
    }
    Ok(after)
}

/// Sends a snapshot to an image of another index and compression, and a copy of it back under a new name.
pub(super) fn round_trip(
    filesystem: &Filesystem,
    model: &Model,
    snapshot: Handle,
    base: Option<Handle>,
    name: &Name,
) -> Checked<Model> {
    let here = filesystem.engine().info();
    let mut setup = Setup::plain(if here.index == IndexKind::Cow { IndexKind::Stratified } else { IndexKind::Cow });
    setup.compression = if here.compression == Compression::None { Compression::Lz4 } else { Compression::None };
    setup.size_bytes = 1 << 30;
    // UUIDs are derived from the clock, and must differ between two round trips.
    let clock = StepClock::at(Timestamp { seconds: !(xxh3_64(&name.0) >> 20) as i64, nanos: 0 });
    let there = setup.open(SimDevice::new(setup.format()?), clock)?;
    let carry = |from: &Filesystem, to: &Filesystem, snapshot, base, original: Handle| -> Checked<(Handle, Tree)> {
        let mut stream = Vec::new();
        from.send(snapshot, base, &mut stream)?;
        let received = to.receive(&mut &stream[..])?.handle;
        let tree = observe_tree(to, received)?;
        expect_none(tree.renumbered().mismatch(&model.tree(original).renumbered())).map(|()| (received, tree))
    };

    let base_there =
        base.map(|base| carry(filesystem, &there, base, None, base)).transpose()?.map(|(handle, _)| handle);
    let (received, _) =
        carry(filesystem, &there, snapshot, base, snapshot).map_err(|it| it.during("on the way there"))?;
    let copy = there.snapshot(received, Some(&name.0))?.handle;
    let (handle, tree) =
        carry(&there, filesystem, copy, base_there, snapshot).map_err(|it| it.during("on the way back"))?;
    let mut after = model.clone();
    after.versions.insert(handle, Version::new(name.clone(), VersionKind::Snapshot, tree));
    Ok(after)
}
