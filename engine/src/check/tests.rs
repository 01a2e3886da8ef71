//! Each test plants one fault, on both indexes. The check must name it, and the repair must change nothing else.

use std::ops::Range;

use super::*;
use crate::device::{AlignedBuf, MemoryDevice};
use crate::extent::RefBlocks;
use crate::store::FIXED_EXTENTS;
use crate::types::BlockAddr;
use crate::versions::{ListId, Rebuilder};
use crate::wal::Record;
use crate::{BLOCK_BYTES, FormatOptions, IndexKind, Intent, Position, Touch, Transaction, Window};

const FILE_BYTES: usize = 40 * BLOCK_BYTES;
const OBJECTS: [Object; 3] = [Object(1), Object(2), Object(3)];

fn options() -> Options<'static> {
    let object_of_key = |key: &[u8]| key.first().map(|&byte| Object(byte.into()));
    Options { memory_bytes: 16 << 20, exhaustive: false, features: &[], object_of_key, progress: &|_, _, _| {} }
}

fn change(engine: &Engine, work: impl FnOnce(&mut Transaction)) {
    let mut transaction = engine.begin(Intent::Grow { bytes: 1 << 20 }).unwrap();
    work(&mut transaction);
    transaction.commit().unwrap();
}

fn write(engine: &Engine, version: Version, object: Object, offset: u64, length: usize) {
    let mut random = fastrand::Rng::with_seed(version.0 << 32 | object.0 << 24 | offset);
    let bytes: Vec<u8> = std::iter::repeat_with(|| random.u8(..)).take(length).collect();
    change(engine, |transaction| {
        transaction.touch(version, object, Touch::Changed);
        transaction.put(version, &[object.0 as u8], &bytes[..8]).unwrap();
        transaction.write(version, object, offset, &bytes).unwrap();
    });
}

/// A held root, a retired version under it, and two leaves under that which overwrote and shared some of its data.
struct Image {
    device: Arc<dyn Device>,
    engine: Engine,
    root: Version,
    leaves: [Version; 2],
}

impl Image {
    fn new(index: IndexKind) -> Self {
        let device: Arc<dyn Device> = Arc::new(MemoryDevice::new(32 << 20));
        Engine::format(Arc::clone(&device), &FormatOptions { index, ..FormatOptions::default() }).unwrap();
        let engine = Engine::open(Arc::clone(&device), &options().open_options(false)).unwrap();
        let [mut root, mut middle, mut left, mut right] = [Version::GLOBAL; 4];
        change(&engine, |transaction| root = transaction.create_version());
        write(&engine, root, OBJECTS[0], 0, FILE_BYTES);
        write(&engine, root, OBJECTS[1], 0, 100);
        change(&engine, |transaction| middle = transaction.clone_version(root).unwrap());
        write(&engine, middle, OBJECTS[0], 8192, 20_000);
        change(&engine, |transaction| {
            (left, right) = (transaction.clone_version(middle).unwrap(), transaction.clone_version(middle).unwrap());
            transaction.retire(middle);
        });
        write(&engine, left, OBJECTS[0], 4096, 12_000);
        write(&engine, right, OBJECTS[0], 8192, 4096);
        let [from, to] =
            [(root, OBJECTS[0]), (right, OBJECTS[2])].map(|(version, object)| Position { version, object, offset: 0 });
        change(&engine, |transaction| _ = transaction.share(from, to, 16_384).unwrap());
        engine.reclaim().unwrap();
        Self { device, engine, root, leaves: [left, right] }
    }

    fn edit(&self, mut change: impl FnMut(&mut Rebuilder<'_, '_>) -> Result<()>) {
        self.engine
            .core
            .commit(Record::default(), Vec::new(), |accounting| change(&mut Rebuilder::new(accounting)))
            .unwrap();
    }

    fn ref_blocks(&self, version: Version, object: Object) -> RefBlocks {
        self.engine.view(version).unwrap().window(object, 0).unwrap().references()[0]
    }

    fn first_block(&self, version: Version, object: Object) -> Extent {
        Extent::block(self.ref_blocks(version, object).blocks().next().unwrap())
    }

    fn zero(&self, block: BlockAddr) {
        self.device.write(&[(block.offset_bytes(), &AlignedBuf::zeroed(1))]).unwrap();
    }
}

fn survey(device: &Arc<dyn Device>) -> Survey {
    let (engine, mut survey) = open(device, &options()).unwrap();
    inspect(&engine, &options(), &mut survey).unwrap();
    survey
}

fn contents(engine: &Engine) -> Vec<Vec<u8>> {
    let held = engine.versions().into_iter().filter(|(_, info)| info.held);
    let read = |version, object| engine.view(version).unwrap().read(object, 0, FILE_BYTES).unwrap().to_vec();
    held.flat_map(|(version, _)| OBJECTS.map(|object| read(version, object))).collect()
}

/// `plant` runs on the open image, and `damage` on the closed one.
fn finds_and_repairs(expected: &str, plant: impl Fn(&Image), damage: impl Fn(&Image)) {
    for &index in IndexKind::ALL {
        let image = Image::new(index);
        plant(&image);
        let before = contents(&image.engine);
        image.engine.close().unwrap();
        damage(&image);
        let found = survey(&image.device);
        assert!(found.problems.listed.iter().any(|line| line.contains(expected)), "{index}: {:?}", found.problems);
        repair(&image.device, &options(), &found, &[]).unwrap();
        assert_eq!(survey(&image.device).problems.listed, [""; 0], "{index}");

        // The rebuilt lists must free every block exactly once.
        let engine = Engine::open(Arc::clone(&image.device), &options().open_options(false)).unwrap();
        assert!(contents(&engine) == before, "{index}");
        for version in [image.leaves[0], image.root, image.leaves[1]] {
            change(&engine, |transaction| transaction.retire(version));
            engine.reclaim().unwrap();
            assert_eq!(survey(&image.device).problems.listed, [""; 0], "{index}");
        }
        assert!(engine.versions().is_empty());
    }
}

#[test]
fn a_sound_image_has_no_problems_with_or_without_a_log_to_replay() {
    for &index in IndexKind::ALL {
        let image = Image::new(index);
        assert_eq!(survey(&image.device).problems.listed, [""; 0]);
        write(&image.engine, image.leaves[0], OBJECTS[0], 0, 50_000);
        image.engine.sync().unwrap();
        assert_eq!(survey(&image.device).problems.listed, [""; 0]);
    }
}

#[test]
fn a_leaked_block_is_freed() {
    let plant = |image: &Image| image.engine.core.store.overrule(Extent::block(BlockAddr(8000)), true).unwrap();
    finds_and_repairs("nothing uses them", plant, |_| {});
}

#[test]
fn a_block_that_was_freed_too_early_is_taken_back() {
    let plant =
        |image: &Image| image.engine.core.store.overrule(image.first_block(image.root, OBJECTS[0]), false).unwrap();
    finds_and_repairs("marked as free", plant, |_| {});
}

#[test]
fn a_wrong_share_count_is_corrected() {
    for count in [0, 5] {
        let plant =
            |image: &Image| image.edit(|edit| edit.set_share_counts(image.first_block(image.root, OBJECTS[0]), count));
        finds_and_repairs("2 references", plant, |_| {});
    }
}

#[test]
fn reference_lists_that_disagree_with_the_windows_are_rebuilt() {
    let plant = |image: &Image| {
        let window = image.engine.view(image.root).unwrap().window(OBJECTS[0], 1).unwrap();
        image.edit(|edit| edit.enter_window(image.leaves[0], &window, &Window::default()));
    };
    finds_and_repairs("disagree on reference", plant, |_| {});
}

#[test]
fn a_lost_livelist_record_is_rebuilt() {
    let plant = |image: &Image| {
        let key = Table::Livelist.key(&[image.root.0, image.ref_blocks(image.root, OBJECTS[0]).reference.0]);
        image.edit(|edit| {
            edit.erase(key.clone());
            Ok(())
        });
    };
    finds_and_repairs("totals of its reference lists", plant, |_| {});
}

#[test]
fn a_wrong_count_of_bytes_is_corrected() {
    let plant = |image: &Image| image.edit(|edit| edit.accounting.add_logical_bytes(image.leaves[1], 7));
    finds_and_repairs("count of the bytes", plant, |_| {});
}

#[test]
fn records_of_no_version_are_removed() {
    let plant = |image: &Image| {
        image.edit(|edit| {
            edit.put(Table::ChangeLog.key(&[999, 1, 0]), vec![3]);
            Ok(())
        })
    };
    finds_and_repairs("belongs to no version", plant, |_| {});
}

#[test]
fn a_change_log_that_leaves_out_a_key_is_completed() {
    let plant =
        |image: &Image| change(&image.engine, |transaction| transaction.put(image.leaves[0], &[9], b"x").unwrap());
    finds_and_repairs("leaves out object 9", plant, |_| {});
}

#[test]
fn a_change_log_that_leaves_out_a_window_is_completed() {
    let plant = |image: &Image| {
        let ListId(list) = image.engine.core.tree.read().record(image.leaves[1]).unwrap().change_log.list;
        image.edit(|edit| {
            edit.erase(Table::ChangeLog.key(&[list, OBJECTS[2].0, 0]));
            Ok(())
        });
    };
    finds_and_repairs("leaves out object 3", plant, |_| {});
}

#[test]
fn lost_counters_are_set_above_all_that_is_in_use() {
    let plant = |image: &Image| {
        image.edit(|edit| {
            edit.erase(Table::Counters.key(&[]));
            Ok(())
        })
    };
    finds_and_repairs("never given out", plant, |_| {});
}

#[test]
fn lost_records_of_versions_are_replaced() {
    let erase = |image: &Image, versions: &[Version]| {
        image.edit(|edit| {
            versions.iter().for_each(|version| edit.erase(Table::Versions.key(&[version.0])));
            Ok(())
        })
    };
    finds_and_repairs("version tree", |image| erase(image, &[image.root]), |_| {});
    finds_and_repairs("version tree", |image| erase(image, &image.leaves[..1]), |_| {});
    finds_and_repairs("version tree", |image| erase(image, &[image.root, image.leaves[0], image.leaves[1]]), |_| {});
}

#[test]
fn the_record_of_a_version_that_the_index_lacks_is_removed() {
    let plant = |image: &Image| {
        let record = image.engine.view(Version::GLOBAL).unwrap().reader.get(&Table::Versions.key(&[image.root.0]));
        image.edit(|edit| record.clone().map(|record| edit.put(Table::Versions.key(&[9]), record.unwrap())));
    };
    finds_and_repairs("version tree", plant, |_| {});
}

#[test]
fn a_retired_version_that_comes_back_costs_no_other_its_data() {
    for &index in IndexKind::ALL {
        let image = Image::new(index);
        let (engine, [left, right]) = (&image.engine, image.leaves);
        let retired = engine.version(left).unwrap().parent.unwrap();
        // Both leaves have overwritten one of its blocks. That has been freed, and later writes may take it.
        (0..64).for_each(|block| write(engine, right, OBJECTS[1], block * BLOCK_BYTES as u64, BLOCK_BYTES));
        let before = contents(engine);
        image.edit(|edit| {
            edit.erase(Table::Versions.key(&[retired.0]));
            Ok(())
        });
        engine.close().unwrap();
        let found = survey(&image.device);
        assert!(found.data_may_be_overwritten(), "{index}");
        repair(&image.device, &options(), &found, &[]).unwrap();

        let engine = Engine::open(Arc::clone(&image.device), &options().open_options(false)).unwrap();
        assert!(engine.version(retired).unwrap().held, "{index}");
        change(&engine, |transaction| transaction.retire(retired));
        engine.reclaim().unwrap();
        assert_eq!(survey(&image.device).problems.listed, [""; 0], "{index}");
        assert!(contents(&engine) == before, "{index}");
    }
}

#[test]
fn a_lost_superblock_is_restored() {
    for copy in FIXED_EXTENTS {
        finds_and_repairs("superblock", |_| {}, |image| image.zero(copy.start));
    }
}

#[test]
fn a_lost_copy_of_the_catalog_is_restored() {
    let damage = |image: &Image| image.zero(image.engine.core.last_checkpoint.lock().superblock.catalog.copies[1]);
    finds_and_repairs("one copy of the page", |_| {}, damage);
}

#[test]
fn a_free_space_map_lost_in_both_copies_is_rebuilt() {
    let damage = |image: &Image| {
        let catalog = image.engine.core.last_checkpoint.lock().superblock.catalog.copies;
        let pages = image.engine.core.store.page_blocks().into_iter().map(|page| page.start);
        pages.filter(|page| !catalog.contains(page)).for_each(|page| image.zero(page));
    };
    finds_and_repairs("damaged page", |_| {}, damage);
}

#[test]
fn an_interrupted_repair_must_be_finished_before_a_mount() {
    let plant = |image: &Image| {
        image.edit(|edit| {
            edit.put(repair_key(), Vec::new());
            Ok(())
        })
    };
    let mount = |image: &Image| {
        let error = Engine::open(Arc::clone(&image.device), &options().open_options(false)).err().unwrap();
        assert!(error.to_string().contains("fsck -y"), "{error}");
    };
    finds_and_repairs("interrupted", plant, mount);
}

#[test]
fn damaged_data_is_named_with_exactly_the_versions_that_see_it() {
    for &index in IndexKind::ALL {
        let image = Image::new(index);
        // The left leaf has overwritten this block, and the right has it in two objects.
        image.zero(image.first_block(image.root, OBJECTS[0]).start.plus(1));
        let found = verify_data(&image.engine, 1 << 20, &|_, _| true).unwrap();
        let expected = [(OBJECTS[0], vec![image.root, image.leaves[1]]), (OBJECTS[2], vec![image.leaves[1]])];
        assert_eq!(found.damaged, expected.map(|(object, versions)| DamagedObject { object, versions }));
        let ranges = |version| found.blocks.ranges(&image.engine.view(version).unwrap(), OBJECTS[0]).unwrap();
        assert_eq!(ranges(image.root), [Range { start: 4096, end: 8192 }]);
        assert_eq!(ranges(image.leaves[0]), []);
        assert!(verify_data(&image.engine, 1 << 20, &|_, _| false).unwrap().cancelled);
    }
}

#[test]
fn the_change_log_gives_the_same_differences_as_a_full_comparison() {
    let image = Image::new(IndexKind::Cow);
    for object in 10..700 {
        change(&image.engine, |transaction| {
            transaction.touch(image.leaves[0], Object(object), Touch::Created);
            transaction.write(image.leaves[0], Object(object), 0, b"inline").unwrap();
        });
    }
    let list = |mut windows: WindowChanges<'_>| {
        let batches = std::iter::from_fn(|| windows.next_batch().unwrap());
        batches.flat_map(|batch| batch.changes).map(|change| (change.object, change.index)).collect::<Vec<_>>()
    };
    let steps = steps(&image.engine, |_| true);
    assert_eq!(steps.iter().map(|step| step.base).collect::<Vec<_>>(), [None, Some(image.root), Some(image.leaves[0])]);
    for (step, count) in steps.into_iter().zip([3, 691, 692]) {
        let exact = list(WindowChanges::exact(&image.engine, step));
        assert_eq!(exact.len(), count);
        assert_eq!(list(WindowChanges::recorded(&image.engine, step, 1 << 20).unwrap()), exact);
    }
}
