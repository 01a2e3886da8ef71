//! `restore` and `import`, whose inode numbers the model cannot predict. It checks the result, and then adopts it.

use stratafs_fs::{Clock, Handle, RestoreOptions};

use super::programs::Programs;
use super::{Checked, World, expect_none, observe_tree};
use crate::model::{Graft, Model, Name, Restored};

pub(super) fn restore(
    world: &World,
    [source, branch]: [Handle; 2],
    grafts: &[Graft],
    keep_times: bool,
) -> Checked<Model> {
    let paths: Vec<_> = grafts.iter().map(|(from, to)| (&from.0[..], &to.0[..])).collect();
    let mut options = RestoreOptions::default();
    options.keep_times = keep_times;
    let programs = Programs::on(branch, world.model.tree(branch));
    world.filesystem.restore_observed([source, branch], &paths, &options, &programs, &|_| true)?;
    adopt(world, [source, branch], grafts, keep_times, programs)
}

/// Exports a whole version, and imports it at a path.
pub(super) fn import(world: &World, [source, branch]: [Handle; 2], path: &Name) -> Checked<Model> {
    let mut items = Vec::new();
    world.filesystem.export(source, &mut |item| Ok(item.write_to(&mut items)?))?;
    let programs = Programs::on(branch, world.model.tree(branch));
    world.filesystem.import(branch, &path.0, &mut &items[..], &programs)?;
    adopt(world, [source, branch], &[(Name::new(""), path.clone())], true, programs)
}

fn adopt(
    world: &World,
    [source, branch]: [Handle; 2],
    grafts: &[Graft],
    keep_times: bool,
    programs: Programs<'_>,
) -> Checked<Model> {
    let (source, before, now) = (world.model.tree(source), world.model.tree(branch), world.clock.now());
    let mut after = observe_tree(&world.filesystem, branch)?;
    expect_none(Restored { source, before, after: &after, grafts, keep_times, now }.fault())?;
    for inode in before.orphans() {
        after.0.entry(inode).or_insert(before.0[&inode].clone());
    }
    programs.check(&world.filesystem, &after)?;
    let mut model = world.model.clone();
    *model.tree_mut(branch) = after;
    Ok(model)
}
