//! Mounting, unmounting and dying.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use rustix::process::Signal;
use stratafs_engine::device::{Device, FileDevice};
use stratafs_engine::{Engine, OpenOptions};
use stratafs_fs::Filesystem;
use stratafs_fs::fuse::{Mount, MountOptions};
use stratafs_tests::device::FlushHook;
use stratafs_tests::mount::{Sandbox, as_ordinary_user, as_root, on_both_indexes};

fn three_trees_survive_a_remount() {
    Sandbox::empty().sh(r#"
        mkdir -p include/{linux/{net,fs},sys}
        for n in {1..40}; do seq $((n * n * 9)) | tee include/{,linux/,linux/net/}$n.h >/dev/null; done
        echo stdio > include/stdio.h; ln include/stdio.h include/sys/hard.h; ln -s ../stdio.h include/sys/soft.h
        chmod 750 include/sys; touch -d 1969-07-20 include/1.h

        stratafs mount data.img mnt --create 10G
        cp -a include mnt/
        same "$(stratafs snapshot mnt before)" "$(pwd -P)/mnt/.snapshots/before"
        same "$(stratafs clone mnt/.snapshots/before try)" "$(pwd -P)/mnt/.branches/try"
        rm -r mnt/include/linux; echo x >> mnt/.branches/try/include/stdio.h
        stratafs umount mnt
        stratafs fsck -n --data data.img

        stratafs mount data.img mnt
        same "$(findmnt -no SOURCE,FSTYPE mnt)" "$(pwd -P)/data.img fuse.stratafs"
        same "$(ls -A mnt)" include
        describe() { find "$1" -printf '%P %M %n %U %G %T@ %l\n' | sort; }
        same "$(describe mnt/.snapshots/before/include)" "$(describe include)"
        diff -r include mnt/.snapshots/before/include
        cp -a include main; rm -r main/linux; diff -r main mnt/include
        echo x >> include/stdio.h; diff -r include mnt/.branches/try/include
        stratafs umount mnt
    "#);
}

#[test]
fn root_snapshots_clones_and_remounts() {
    as_root(three_trees_survive_a_remount);
}

#[test]
fn an_ordinary_user_snapshots_clones_and_remounts() {
    as_ordinary_user(three_trees_survive_a_remount);
}

#[test]
fn paths_may_hold_any_bytes() {
    as_ordinary_user(|| {
        Sandbox::empty().sh(r#"
            odd=$'-a b,c\\d\'é\xff'
            mkdir "./$odd"; ln -s "./$odd" link
            stratafs mount "./$odd.img" link/ --create 64m
            echo kept > link/file
            (cd link && stratafs snapshot . -- "$odd" && stratafs clone ".snapshots/$odd/" a,b)
            stratafs umount link/
            stratafs mount -o 'version=a\,b' -- "$odd.img" "$odd"
            same "$(cat link/file "link/.snapshots/$odd/file"; ls link/.branches)" 'kept\nkept\nmain'
            stratafs umount "./$odd.img"
        "#);
    });
}

#[test]
fn a_killed_daemon_loses_nothing_synced_and_its_mount_can_be_cleared() {
    as_ordinary_user(|| {
        on_both_indexes(|sandbox| {
            sandbox.sh("seq 200000 > numbers; cp numbers mnt/; sync mnt/numbers; stratafs snapshot mnt s");
            let mut unclosed = File::create(sandbox.path("mnt/unclosed")).unwrap();
            unclosed.write_all(b"dirty").unwrap();
            sandbox.sh("stratafs sync mnt; echo perhaps > mnt/unsynced");
            sandbox.end_daemon(Signal::KILL);
            sandbox.sh("
                fails 1 'dead.*stratafs umount' stratafs mount data.img mnt
                fails 1 'dead.*stratafs umount' stratafs snapshot mnt
                stratafs umount mnt/");
            sandbox.mount("data.img", "mnt", "");
            sandbox
                .sh(r#"cmp numbers mnt/numbers; cmp numbers mnt/.snapshots/s/numbers; same "$(<mnt/unclosed)" dirty"#);
        });
    });
}

#[test]
fn a_daemon_killed_while_it_pulls_dirty_pages_leaves_no_caller_hanging() {
    as_ordinary_user(|| {
        let sandbox = Sandbox::mounted("--size 256M", "");
        for _ in 0..10 {
            let file = File::create(sandbox.path("mnt/file")).unwrap();
            let (sender, rounds) = std::sync::mpsc::channel();
            let writer = std::thread::spawn(move || -> io::Result<()> {
                loop {
                    (0..200).try_for_each(|page| file.write_all_at(&[1; 4096], page * 8192))?;
                    sender.send(()).ok();
                    rustix::fs::seek(&file, rustix::fs::SeekFrom::Data(0))?;
                }
            });
            rounds.iter().nth(1).unwrap();
            std::thread::sleep(std::time::Duration::from_millis(2));
            sandbox.end_daemon(Signal::KILL);
            assert!(writer.join().unwrap().is_err());
            sandbox.sh("stratafs umount mnt");
            sandbox.mount("data.img", "mnt", "");
        }
        sandbox.finish();
    });
}

#[test]
fn a_signal_loses_nothing_even_in_an_open_file() {
    as_ordinary_user(|| {
        let sandbox = Sandbox::mounted("--size 64M", "");
        for (signal, name) in [(Signal::TERM, "mnt/term"), (Signal::INT, "mnt/int")] {
            let mut file = File::create(sandbox.path(name)).unwrap();
            file.write_all(b"unsynced").unwrap();
            if signal == Signal::INT {
                drop(file);
            }
            sandbox.end_daemon(signal);
            sandbox.mount("data.img", "mnt", "");
            assert_eq!(fs::read(sandbox.path(name)).unwrap(), b"unsynced");
        }
        sandbox.finish();
    });
}

#[test]
fn a_plain_unmount_loses_nothing_and_the_next_command_waits_for_the_image() {
    Sandbox::empty().sh(r#"
        stratafs mount data.img mnt --create 64M --foreground -o nouring 2> log & daemon=$!
        eventually mountpoint -q mnt
        stratafs status mnt | grep -c pread/pwrite
        echo unsynced > mnt/file
        fusermount3 -u mnt
        stratafs fsck -n data.img
        wait $daemon; grep unmounted log
        stratafs mount data.img mnt; same "$(<mnt/file)" unsynced; stratafs umount mnt
    "#);
}

#[test]
fn a_read_only_mount_never_writes_the_image() {
    Sandbox::mounted("--size 32M", "").sh(r#"
        echo old > mnt/file; stratafs snapshot mnt s; echo new > mnt/file; stratafs umount mnt
        before=$(cksum data.img)
        stratafs mount data.img mnt -o ro,version=s
        same "$(cat mnt/file mnt/.branches/main/file)" 'old\nnew'
        fails 1 Read-only touch mnt/.branches/main/other
        fails 1 read-only stratafs snapshot mnt
        stratafs umount mnt
        same "$(cksum data.img)" "$before"
    "#);
}

#[test]
fn a_panic_ends_the_mount_with_no_caller_hanging_and_the_image_whole() {
    let sandbox = Sandbox::mounted("--size 64M", "");
    sandbox.sh("echo safe > mnt/old; stratafs umount mnt");
    static IS_ARMED: AtomicBool = AtomicBool::new(false);
    let flush = |device: &FileDevice| {
        assert!(!IS_ARMED.swap(false, Ordering::SeqCst), "the planted panic");
        device.flush()
    };
    let device = Arc::new(FlushHook { device: FileDevice::open(sandbox.path("data.img"), false).unwrap(), flush });
    let mut options = OpenOptions::default();
    options.background = false;
    let fs = Filesystem::open(Engine::open(device, &options).unwrap(), Default::default()).unwrap();
    let mount = Mount::start(fs, &sandbox.path("mnt"), MountOptions::default()).unwrap();
    sandbox.sh("echo doomed > mnt/new");
    IS_ARMED.store(true, Ordering::SeqCst);
    sandbox.sh("fails 1 'Input/output error' sync mnt/new");
    assert!(mount.wait(|| {}).is_err());
    sandbox.mount("data.img", "mnt", "");
    assert_eq!(fs::read(sandbox.path("mnt/old")).unwrap(), b"safe\n");
    sandbox.finish();
}

#[test]
fn man_pages_and_completions_cover_the_commands() {
    Sandbox::empty().sh("
        stratafs manuals man; grep -c Example man/stratafs.1 man/stratafs-rollback.1
        for shell in bash zsh fish; do stratafs completions $shell | grep -c rollback; done");
}
