//! Builds images and streams that between them hold every structure of the format.

use std::fs;
use std::io::{self, Read};
use std::path::Path;

use fastrand::Rng;
use stratafs_engine::{BLOCK_BYTES, Compression, IndexKind, Intent};
use stratafs_fs::{Allocate, Content, Handle, NamedVersion, Timestamp};
use stratafs_tests::device::{Block, Disk, SimDevice};
use stratafs_tests::sim::{Setup, with_data};

use super::listing;
use super::stage::{Stage, format_options, text};

const BLOCK: u64 = BLOCK_BYTES as u64;
const RESERVE: Allocate = Allocate::Reserve { keep_size: true };

/// An image, and the listing of what it must show.
type Scene = (Disk, String);

pub(super) fn write_all(directory: &Path) {
    let pack =
        |file: String, bytes: &[u8]| fs::write(directory.join(file), zstd::encode_all(bytes, 12).unwrap()).unwrap();
    let put_listing = |name: &str, listing: &str| fs::write(directory.join(format!("{name}.txt")), listing).unwrap();
    let streams = streams();
    for (name, (stream, listing)) in ["full", "incremental"].into_iter().zip(&streams) {
        pack(format!("{name}.stream.zst"), stream);
        put_listing(name, listing);
    }
    for &index in IndexKind::ALL {
        let scenes = [
            ("versions", versions(index, &streams[0].0, &streams[1].0)),
            ("settings", settings(index)),
            ("grown", grown(index)),
            ("fragmented", fragmented(index)),
            ("repairing", repairing(index)),
        ];
        for (name, (disk, listing)) in
            scenes.into_iter().chain((index == IndexKind::Stratified).then(|| ("lost", lost())))
        {
            pack(format!("{name}.{index}.img.zst"), &disk.bytes(0..disk.size_bytes()));
            // The two indexes share a listing, and each is checked against it.
            put_listing(name, &listing);
        }
    }
}

/// Each setting alone, and all three together.
fn settings(index: IndexKind) -> Scene {
    let stage = Stage::new(&format_options(index, 9));
    let main = stage.main();
    stage.file(main.root(), "file", 10_000);
    let (quota, expiry) = (Some(5 << 30), Some(Timestamp { seconds: 1 << 33, nanos: 7 }));
    for (version, values) in [
        (stage.branch(main, "limited"), (quota, None, false)),
        (stage.snapshot(main, "expiring").handle, (None, expiry, false)),
        (stage.snapshot(main, "protected").handle, (None, None, true)),
        (main, (quota, expiry, true)),
    ] {
        stage.next().update_settings(version, |it| (it.quota_bytes, it.expires, it.protected) = values).unwrap();
    }
    let listing = listing::of_image(&stage.filesystem);
    (stage.closed(), listing)
}

/// Gives `main` every kind of file, attribute and data.
fn add_files(stage: &mut Stage) {
    let root = stage.main().root();
    let directory = stage.make(root, "folder", Content::Directory);
    stage.make(directory, "symlink", Content::Symlink(b"../target"));
    stage.make(directory, "character", Content::CharDevice(0x103));
    stage.make(directory, "block", Content::BlockDevice(0x1230_0845));
    stage.make(directory, "fifo", Content::Fifo);
    stage.make(directory, "socket", Content::Socket);
    stage.make(directory, "empty", Content::File);

    let linked = stage.file(directory, "linked", 100);
    stage.next().link(linked, root, b"hard link \xff\n").unwrap();
    stage.set(linked, |it| (it.uid, it.atime) = (Some(100_000), Some(Timestamp { seconds: 1 << 40, nanos: 0 })));
    stage.set(linked, |it| (it.mode, it.mtime) = (Some(0o7711), Some(Timestamp { seconds: -5 << 30, nanos: 1 })));
    for length in [0, 4096, 5000] {
        stage.set_xattr(linked, &format!("user.{length}"), &text("attribute", length));
    }
    stage.set_xattr(linked, "security.capability", &[[0, 0, 0, 2], [0, 32, 0, 0], [0; 4], [0; 4], [0; 4]].concat());
    stage.set_xattr(directory, "system.posix_acl_access", &acl());
    stage.set_xattr(directory, "system.posix_acl_default", &acl());

    let sparse = stage.make(root, "sparse", Content::File);
    for (&compression, offset) in Compression::ALL.iter().zip([0, 120 << 10, 5 << 30]) {
        stage.reopen(compression);
        stage.file(root, &format!("inline {compression}"), 3000);
        stage.write(sparse, offset, &text(&compression.to_string(), 40_000));
        stage.allocate(sparse, offset + 4 * BLOCK, BLOCK, Allocate::Punch);
    }
    stage.allocate(sparse, 1 << 20, 3 * BLOCK, RESERVE);
    stage.write(sparse, 1 << 20, b"into preallocated space");
    stage.allocate(sparse, 6 << 30, 10_000, RESERVE);
    let shared = stage.make(root, "shared", Content::File);
    stage.next().copy_range(sparse, 0, shared, BLOCK, 200 << 10).unwrap();
    stage.reopen(Compression::None);
}

/// It lets user 7 read.
fn acl() -> Vec<u8> {
    let entries = [(1, 7, u32::MAX), (2, 4, 7), (4, 5, u32::MAX), (16, 5, u32::MAX), (32, 0, u32::MAX)];
    let entries = entries.map(|(tag, permissions, id)| [[tag, 0, permissions, 0], id.to_le_bytes()].concat());
    [vec![2, 0, 0, 0], entries.concat()].concat()
}

/// Changes what [`add_files`] made, in every way that a stream or a change record tells apart.
fn change_files(stage: &Stage, branch: Handle) {
    let [sparse, directory, linked] = ["sparse", "folder", "folder/linked"].map(|path| stage.find(branch, path));
    stage.write(sparse, BLOCK + 1000, b"a patch");
    stage.write(sparse, 2 << 20, b"a new window");
    stage.allocate(sparse, 120 << 10, 2 * BLOCK, Allocate::Punch);
    stage.allocate(sparse, 6 << 30, 3 * BLOCK, Allocate::Punch);
    stage.write(stage.find(branch, "inline none"), 5, b"a patch");
    stage.set(stage.find(branch, "shared"), |it| it.size = Some(30_000));
    stage.set_xattr(linked, "user.0", b"no longer empty");
    stage.remove(directory, "fifo");
    let copy = stage.make(branch.root(), "copy", Content::File);
    stage.next().copy_range(sparse, 5 * BLOCK, copy, 0, 4 * BLOCK).unwrap();
}

/// A full stream of more than one frame and an incremental one, each with its listing.
fn streams() -> [(Vec<u8>, String); 2] {
    let mut stage = Stage::new(&format_options(IndexKind::default(), 1));
    add_files(&mut stage);
    stage.file(stage.main().root(), "large", 1 << 20);
    let base = stage.snapshot(stage.main(), "sent");
    change_files(&stage, stage.main());
    let later = stage.snapshot(stage.main(), "sent later");
    let send = |snapshot: &NamedVersion, base| {
        let mut stream = Vec::new();
        stage.filesystem.send(snapshot.handle, base, &mut stream).unwrap();
        (stream, listing::of_snapshot(&stage.filesystem, snapshot))
    };
    [send(&base, None), send(&later, Some(base.handle))]
}

/// Every record of the filesystem, with the power cut during a `receive` and a truncation.
fn versions(index: IndexKind, full_stream: &[u8], incremental_stream: &[u8]) -> Scene {
    let mut stage = Stage::new(&format_options(index, 2));
    add_files(&mut stage);
    let (main, root) = (stage.main(), stage.main().root());
    let folded = stage.snapshot(main, "folded").handle;
    stage.next().delete_version(folded).unwrap();
    stage.file(root, "merged", 9000);
    stage.file(root, "indexed", 20_000);
    stage.next().dedup(&|_, _| true).unwrap();

    let origin = stage.snapshot(main, "origin").handle;
    let side = stage.branch(origin, "side");
    stage.reopen(Compression::None);
    change_files(&stage, side);
    stage.snapshot(side, "side before the merge");
    stage.write(stage.find(side, "merged"), 0, b"before the merge");
    assert!(stage.next().merge(side, main, &Default::default()).unwrap().conflicts.is_empty());
    stage.write(stage.find(side, "merged"), 0, b"after the merge");
    stage.next().delete_version(origin).unwrap();
    stage.next().dedup(&|_, _| true).unwrap();
    stage.reopen(Compression::Zstd);
    stage.next().receive(&mut &full_stream[..]).unwrap();
    stage.settle();
    stage.reopen(Compression::None);

    stage.file(root, "orphan", 5000);
    stage.unlink(root, "orphan");
    stage.next().set_retention(main, &["5m:12".parse().unwrap(), "1d:7".parse().unwrap()]).unwrap();
    stage.next().apply_retention().unwrap();
    let truncated = stage.file(root, "truncated", 9000);
    stage.allocate(truncated, 0, 9 << 20, RESERVE);
    stage.write(truncated, 9 << 20, b"stale");
    approach_end_of_log(&stage);

    let mut transaction = stage.engine().begin(Intent::Shrink).unwrap();
    let passing = transaction.create_version();
    transaction.commit().unwrap();
    let mut transaction = stage.engine().begin(Intent::Retire).unwrap();
    transaction.retire(passing);
    transaction.commit().unwrap();
    stage.engine().maintain().unwrap();
    let logged = stage.file(root, "logged", 9000);
    stage.allocate(logged, 1 << 20, BLOCK, RESERVE);
    stage.write(logged, 0, b"again");
    stage.set_xattr(logged, "user.logged", &text("logged", 10_000));
    let mut disk = None;
    let cut = WhenRead(|| disk = Some(stage.interrupt(|| stage.set(truncated, |it| it.size = Some(5000)))));
    stage.next().receive(&mut incremental_stream.chain(cut)).unwrap_err();
    (disk.unwrap(), listing::of_image(&stage.filesystem))
}

/// Takes a checkpoint so late in the log that the groups after it wrap around.
fn approach_end_of_log(stage: &Stage) {
    const POSITION_OFFSET: usize = 52;
    const LOG_BLOCKS: u8 = 128;
    loop {
        stage.filesystem.set_attributes(stage.main().root(), &Default::default()).unwrap();
        stage.filesystem.sync().unwrap();
        stage.engine().checkpoint().unwrap();
        if stage.device.disk().block(0)[POSITION_OFFSET] % LOG_BLOCKS >= LOG_BLOCKS - 4 {
            return;
        }
    }
}

/// Calls a function, and then fails.
struct WhenRead<F>(F);

impl<F: FnMut()> Read for WhenRead<F> {
    fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
        self.0();
        Err(io::ErrorKind::ConnectionReset.into())
    }
}

/// A deep index of many versions in an image of two regions, with merges and reclaim under way.
fn grown(index: IndexKind) -> Scene {
    let mut stage = Stage::new(&format_options(index, 3));
    stage.engine().grow(160 << 20).unwrap();
    stage.reopen(Compression::None);
    let (main, root) = (stage.main(), stage.main().root());
    let crowd = stage.branch(main, "crowd");
    let filler = stage.make(root, "filler", Content::File);
    stage.allocate(filler, 0, 130 << 20, RESERVE);
    stage.file(root, "far", 9000);
    stage.remove(root, "filler");

    for number in 0..120 {
        stage.file(root, &format!("file {number}"), 4000);
    }
    stage.settle();
    stage.reopen(Compression::None);

    let (doomed, gone) = (stage.branch(main, "doomed"), stage.branch(main, "gone"));
    for number in 0..300 {
        stage.file(doomed.root(), &number.to_string(), 10);
    }
    for number in 0..120 {
        stage.write(stage.find(main, &format!("file {number}")), 0, b"again");
    }
    stage.remove(root, "file 0");
    stage.file(gone.root(), "file", 10);
    stage.engine().checkpoint().unwrap();
    for version in [doomed, gone] {
        stage.next().delete_version(version).unwrap();
    }
    for _ in 0..2 {
        stage.engine().maintain().unwrap();
    }
    stage.engine().checkpoint().unwrap();
    add_crowd(&stage, crowd);
    stage.engine().checkpoint().unwrap();
    (stage.device.disk(), listing::of_image(&stage.filesystem))
}

/// So many versions of one key that their array is not dense, and its record is cut into pieces.
fn add_crowd(stage: &Stage, branch: Handle) {
    stage.file(branch.root(), "removed", 10);
    for number in 0..140 {
        stage.set(branch.root(), |it| it.uid = Some(number));
        stage.snapshot(branch, &number.to_string());
    }
    stage.remove(branch.root(), "removed");
}

/// A closed image with a label and compression, whose index was written when no two free blocks were adjacent.
fn fragmented(index: IndexKind) -> Scene {
    let mut format = format_options(index, 4);
    (format.label, format.compression) = ("étiquette".into(), Compression::Lz4);
    (format.node_bytes, format.level_ratio) = (16 << 10, 2);
    let stage = Stage::new(&format);
    let root = stage.main().root();
    let [sieve, plug] = ["sieve", "plug"].map(|name| stage.make(root, name, Content::File));
    stage.allocate(sieve, 0, 20 << 20, RESERVE);
    for offset in (0..20 << 20).step_by(2 * BLOCK_BYTES) {
        stage.filesystem.allocate(sieve, offset, BLOCK, Allocate::Punch).unwrap();
    }
    stage.settle();
    stage.allocate(plug, 0, 12 << 20, RESERVE);
    let file = stage.file(root, "file", 20_000);
    stage.set_xattr(file, "user.long", &text("attribute", 60_000));
    let snapshot = stage.snapshot(stage.main(), "snapshot").handle;
    stage.settle();
    for name in ["left", "right"] {
        stage.file(stage.branch(snapshot, name).root(), name, 10);
    }
    (stage.closed(), listing::of_image(&stage.filesystem))
}

/// An image on which the power was cut during a repair.
fn repairing(index: IndexKind) -> Scene {
    const CATALOG_OFFSET: usize = 76;
    let stage = Stage::new(&format_options(index, 5));
    stage.file(stage.main().root(), "file", 9000);
    let mut disk = stage.closed();
    let first_copy = u64::from_le_bytes(*disk.block(0)[CATALOG_OFFSET..].first_chunk().unwrap());
    disk.flip_bit(first_copy, 0);
    let device = SimDevice::new(disk);
    stratafs_fsck::repair(device.clone(), &with_data()).unwrap();

    let (history, mut rng) = (device.history(), Rng::with_seed(0));
    let mut moment = history.start();
    let mut disks = (0..history.events.len()).filter_map(|position| {
        moment.advance_to(position, &mut rng);
        moment.is_flushed().then(|| moment.cut(&mut rng))
    });
    let is_refused = |disk: &Disk| Setup::plain(index).open(SimDevice::new(disk.clone()), Default::default()).is_err();
    (disks.find(is_refused).unwrap(), listing::of_image(&stage.filesystem))
}

/// A stratified index that has lost more than parity heals, and has been merged since.
fn lost() -> Scene {
    const MARK: &[u8] = b"about to be lost";
    let mut stage = Stage::new(&format_options(IndexKind::Stratified, 6));
    let root = stage.main().root();
    let files: Vec<_> = (0..12).map(|number| stage.file(root, &number.to_string(), 3000)).collect();
    stage.settle();
    stage.snapshot(stage.main(), "older");
    for (number, &file) in files.iter().enumerate() {
        stage.write(file, 0, if number == 5 { MARK } else { b"newer" });
    }
    stage.reopen_after(Compression::None, |disk| {
        let is_marked = |block: &Block| block.windows(MARK.len()).any(|bytes| bytes == MARK);
        let (first, _) = disk.blocks().find(|(_, block)| is_marked(block)).unwrap();
        disk.zero(first..first + 2);
    });
    stage.settle();
    let listing = listing::of_image(&stage.filesystem);
    assert!(listing.contains(listing::UNREADABLE));
    (stage.closed(), listing)
}
