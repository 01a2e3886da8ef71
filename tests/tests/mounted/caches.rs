//! The kernel holds dirty pages that versions must include, and cached state that must never go stale.
#![allow(unsafe_code)]

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::SystemTime;
use std::{ptr, thread};

use rustix::fs::{SeekFrom, seek};
use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};
use stratafs_tests::mount::{Sandbox, on_both_indexes};

fn open_for_both(sandbox: &Sandbox, path: &str) -> File {
    File::options().read(true).write(true).create(true).truncate(false).open(sandbox.path(path)).unwrap()
}

#[track_caller]
fn assert_cut_off<T>(outcome: io::Result<T>) {
    assert!(matches!(outcome.err().and_then(|error| error.raw_os_error()), Some(libc::ESTALE | libc::EIO)));
}

#[test]
fn a_version_holds_unclosed_files_and_dirty_mappings_but_no_unlinked_file() {
    on_both_indexes(|sandbox| {
        let mapped = open_for_both(sandbox, "mnt/mapped");
        mapped.set_len(4096).unwrap();
        // SAFETY: the kernel chooses the address, so no existing memory is affected.
        let page = unsafe { mmap(ptr::null_mut(), 4096, ProtFlags::WRITE, MapFlags::SHARED, &mapped, 0) }.unwrap();
        drop(mapped);
        let (unclosed, unlinked) = (open_for_both(sandbox, "mnt/unclosed"), open_for_both(sandbox, "mnt/unlinked"));
        fs::remove_file(sandbox.path("mnt/unlinked")).unwrap();
        unlinked.write_all_at(&[7; 100_000], 0).unwrap();

        for (mark, version) in [(b'a', ".snapshots/a"), (b'b', ".snapshots/b"), (b'c', ".branches/c")] {
            unclosed.set_modified(SystemTime::UNIX_EPOCH).unwrap();
            unclosed.write_all_at(&[mark; 5000], 0).unwrap();
            // SAFETY: the page is mapped and writable.
            unsafe { page.cast::<u8>().write_volatile(mark) };
            let version = sandbox.path("mnt").join(version);
            // Made with no fork where possible, since closing an inherited descriptor flushes the file.
            match mark {
                b'b' => drop(sandbox.sh("stratafs snapshot mnt b")),
                _ => fs::create_dir(&version).unwrap(),
            }
            assert_eq!(fs::read(version.join("unclosed")).unwrap(), [mark; 5000]);
            assert!(version.join("unclosed").metadata().unwrap().mtime() > 0);
            assert_eq!(fs::read(version.join("mapped")).unwrap()[0], mark);
            assert_eq!(fs::read_dir(version).unwrap().count(), 2);
        }
        unlinked.read_exact_at(&mut [0; 100_000], 0).unwrap();
        // SAFETY: the mapping is not used again.
        unsafe { munmap(page, 4096) }.unwrap();
    });
}

#[test]
fn a_snapshot_does_not_claim_writes_that_found_no_space() {
    let sandbox = Sandbox::mounted("--size 32M", "");
    let file = open_for_both(&sandbox, "mnt/file");
    file.write_all_at(&vec![1; 33 << 20], 0).unwrap();
    let refusal = fs::create_dir(sandbox.path("mnt/.snapshots/s")).unwrap_err();
    assert_eq!(refusal.kind(), io::ErrorKind::StorageFull);
    assert_eq!(file.sync_all().unwrap_err().kind(), io::ErrorKind::StorageFull);
    drop(file);
    sandbox.finish();
}

/// Dirties separate pages, of which the kernel sends each as a write of its own, and does the same to `copy`.
fn scatter_writes(file: &File, copy: &mut Vec<u8>, span_bytes: usize, seed: u64) {
    let mut rng = fastrand::Rng::with_seed(seed);
    for start in (0..span_bytes).step_by(4 * 4096) {
        let (offset, bytes) = (start + rng.usize(..4096), vec![rng.u8(1..); rng.usize(1..=4096)]);
        file.write_all_at(&bytes, offset as u64).unwrap();
        copy.resize(copy.len().max(offset + bytes.len()), 0);
        copy[offset..][..bytes.len()].copy_from_slice(&bytes);
    }
}

#[test]
fn a_snapshot_holds_each_of_many_scattered_writes() {
    on_both_indexes(|sandbox| {
        let (file, mut copy, mut copies) = (open_for_both(sandbox, "mnt/file"), Vec::new(), Vec::new());
        for round in 1..=3 {
            scatter_writes(&file, &mut copy, round << 22, round as u64);
            fs::create_dir(sandbox.path(format!("mnt/.snapshots/{round}"))).unwrap();
            copies.push((format!("mnt/.snapshots/{round}/file"), copy.clone()));
        }
        drop(file);
        sandbox.remount();
        for (path, copy) in copies {
            assert!(fs::read(sandbox.path(&path)).unwrap() == copy, "{path} differs");
        }
    });
}

#[test]
fn scattered_writes_fill_preallocated_space_on_a_full_image_and_fail_elsewhere() {
    const SPAN_BYTES: usize = 4 << 20;
    let sandbox = Sandbox::mounted("--size 32M", "");
    sandbox.sh(&format!("fallocate -l {SPAN_BYTES} mnt/reserved; touch mnt/sparse"));
    sandbox.sh("if dd if=/dev/zero of=mnt/filler bs=1M count=40 conv=fsync 2>/dev/null; then false; fi");
    let (reserved, sparse) = (open_for_both(&sandbox, "mnt/reserved"), open_for_both(&sandbox, "mnt/sparse"));
    scatter_writes(&sparse, &mut Vec::new(), 4 * SPAN_BYTES, 1);
    assert_eq!(sparse.sync_all().unwrap_err().kind(), io::ErrorKind::StorageFull);
    let mut copy = vec![0; SPAN_BYTES];
    scatter_writes(&reserved, &mut copy, SPAN_BYTES, 2);
    reserved.sync_all().unwrap();
    drop((reserved, sparse));
    sandbox.remount();
    assert!(fs::read(sandbox.path("mnt/reserved")).unwrap() == copy);
    sandbox.finish();
}

#[test]
fn a_snapshot_during_heavy_writing_holds_every_write_that_had_returned() {
    const RECORD_BYTES: usize = 1000;
    const MAX_RECORDS: u64 = 20_000;
    on_both_indexes(|sandbox| {
        let (counts, done) = ([0; 3].map(AtomicU64::new), AtomicBool::new(false));
        let mut acknowledged = Vec::new();
        thread::scope(|scope| {
            for (writer, count) in counts.iter().enumerate() {
                let (mut file, done) = (open_for_both(sandbox, &format!("mnt/{writer}")), &done);
                scope.spawn(move || {
                    for record in (0..MAX_RECORDS).take_while(|_| !done.load(Ordering::SeqCst)) {
                        file.write_all(&[record as u8 | 1; RECORD_BYTES]).unwrap();
                        count.store(record + 1, Ordering::SeqCst);
                    }
                });
            }
            for round in 0..8 {
                acknowledged.push(counts.each_ref().map(|count| count.load(Ordering::SeqCst)));
                match round % 2 {
                    0 => drop(sandbox.sh(&format!("stratafs snapshot mnt {round}"))),
                    _ => fs::create_dir(sandbox.path(format!("mnt/.snapshots/{round}"))).unwrap(),
                }
            }
            done.store(true, Ordering::SeqCst);
        });
        for (round, counts) in acknowledged.into_iter().enumerate() {
            for (writer, count) in counts.into_iter().enumerate() {
                let held = fs::read(sandbox.path(format!("mnt/.snapshots/{round}/{writer}"))).unwrap();
                let is_right = |(bytes, record): &(&[u8], u64)| **bytes == [*record as u8 | 1; RECORD_BYTES];
                assert_eq!(held.chunks(RECORD_BYTES).zip(0..count).filter(is_right).count() as u64, count);
            }
        }
    });
}

#[test]
fn after_a_rollback_no_name_attribute_or_page_is_stale() {
    on_both_indexes(|sandbox| {
        sandbox.sh(r#"
            cd mnt; mkdir -p dir/{revived,moved}
            echo original | tee grown shrunk gone mode dir/moved/file; ln grown dir/hard; ln -s grown link
            look() { find . -printf '%p %M %n %s %T@ %l\n' | sort; grep -r '' . | sort; }
            before=$(look); stratafs snapshot . old
            exec 4< dir/revived
            echo more >> grown; : > shrunk; rm gone; chmod 600 mode; ln -sfn mode link; echo new > new
            rmdir dir/revived; mv dir/moved .; mkdir dir/born
            test ! -e gone; test ! -e dir/moved; after=$(look); stratafs snapshot . later

            stratafs rollback . .snapshots/old --keep kept
            same "$(look)" "$before"; test ! -e new; test ! -e dir/born
            touch dir/revived/usable
            same "$(stratafs diff .snapshots/later .snapshots/kept)" ''
            (cd dir; stratafs rollback .. ../.snapshots/later; same "$(ls)" 'born\nhard')
            same "$(look)" "$after"
        "#);
    });
}

#[test]
fn a_file_open_across_a_rollback_or_a_delete_gets_errors_and_harms_nothing() {
    on_both_indexes(|sandbox| {
        sandbox.sh("echo old > mnt/file; stratafs snapshot mnt s; stratafs clone mnt b");
        let [changed, deleted] = ["mnt/file", "mnt/.branches/b/file"].map(|path| open_for_both(sandbox, path));
        changed.write_all_at(b"newer and longer", 0).unwrap();
        deleted.read_exact_at(&mut [0; 4], 0).unwrap();
        sandbox.sh("stratafs rollback mnt mnt/.snapshots/s; stratafs delete mnt/.branches/b");
        // Before the kernel has made a new inode for the name, and after.
        for _ in 0..2 {
            for file in [&changed, &deleted] {
                assert_cut_off(file.read_at(&mut [0; 4], 0));
                assert_cut_off(file.write_at(b"bad", 0));
                assert_cut_off(file.set_len(1));
            }
            assert_eq!(fs::read(sandbox.path("mnt/file")).unwrap(), b"old\n");
        }
        drop((changed, deleted));
        sandbox.sh(r#"same "$(stratafs diff mnt/.snapshots/s mnt)" ''"#);
    });
}

#[test]
fn data_that_is_still_in_the_kernel_is_never_taken_for_a_hole() {
    let sandbox = Sandbox::mounted("--size 64M", "");
    sandbox.sh("truncate -s 8M mnt/existing; same $(stat -c %b mnt/existing) 0");
    for path in ["mnt/new", "mnt/existing"] {
        let file = open_for_both(&sandbox, path);
        file.write_all_at(&[1; 4096], 1 << 20).unwrap();
        assert!(file.metadata().unwrap().blocks() > 0);
        let reader = File::open(sandbox.path(path)).unwrap();
        assert_eq!(seek(&reader, SeekFrom::Data(0)), Ok(1 << 20));
        assert_eq!(seek(&reader, SeekFrom::Hole(1 << 20)), Ok((1 << 20) + 4096));
    }
    sandbox.finish();
}

#[test]
fn a_delayed_write_does_not_overwrite_a_later_mtime() {
    let sandbox = Sandbox::mounted("--size 64M", "");
    let file = open_for_both(&sandbox, "mnt/file");
    file.write_all_at(&[1; 1 << 20], 0).unwrap();
    file.set_modified(SystemTime::UNIX_EPOCH).unwrap();
    fs::create_dir(sandbox.path("mnt/.snapshots/s")).unwrap();
    drop(file);
    sandbox.remount();
    sandbox.sh(r#"same "$(stat -c %Y mnt/file mnt/.snapshots/s/file)" '0\n0'"#);
    sandbox.finish();
}
