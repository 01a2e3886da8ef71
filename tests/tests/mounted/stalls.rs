//! Who waits for a merge or a rollback.
//!
//! The daemon runs inside the test, and its command stops whenever it reads the clock, which each of its transactions
//! does, or flushes the image. At each stop the test uses the mount. What would wait for the command never returns.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::PathBuf;
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};
use std::time::{Duration, SystemTime};

use stratafs_engine::Engine;
use stratafs_engine::device::{Device, FileDevice};
use stratafs_fs::fuse::{Mount, MountOptions};
use stratafs_fs::{Filesystem, Options};
use stratafs_tests::device::FlushHook;
use stratafs_tests::mount::{Sandbox, as_root};

/// More than the daemon has threads.
const WRITER_COUNT: usize = 24;
const TIME_LIMIT: Duration = Duration::from_secs(120);

#[derive(Clone, Copy, Debug, PartialEq)]
enum Stop {
    Clock,
    Flush,
}

/// A stop, which ends when the sender is dropped; or else the end of the command.
type Event = Option<(Stop, mpsc::Sender<()>)>;

struct Rig {
    sandbox: Sandbox,
    mount: Mount,
    events: (mpsc::Sender<Event>, mpsc::Receiver<Event>),
}

impl Rig {
    /// The branch `source` has edited the files `0` to `23` of the mounted branch. Nothing is cached.
    fn new() -> Self {
        let sandbox = Sandbox::mounted("--size 128M", "");
        sandbox.sh(&format!(
            "cd mnt; for n in $(seq 0 {}); do echo old > $n; done; stratafs snapshot . base; stratafs clone . other
             stratafs clone . source; for f in .branches/source/*; do echo edited > $f; done
             cd ..; stratafs umount mnt",
            WRITER_COUNT - 1
        ));
        let events = mpsc::channel();
        let sender: mpsc::Sender<Event> = events.0.clone();
        let stop = move |stop| {
            let (resume, wait) = mpsc::channel();
            if thread::current().name() == Some("command") && sender.send(Some((stop, resume))).is_ok() {
                wait.recv().ok();
            }
        };
        let (mut options, stop_at_flush) = (Options::default(), stop.clone());
        options.clock = Arc::new(move || {
            stop(Stop::Clock);
            SystemTime::now().into()
        });
        let flush = move |device: &FileDevice| {
            stop_at_flush(Stop::Flush);
            device.flush()
        };
        let device = FlushHook { device: FileDevice::open(sandbox.path("data.img"), false).unwrap(), flush };
        let engine = Engine::open(Arc::new(device), &stratafs_fs::engine_options()).unwrap();
        let filesystem = Filesystem::open(engine, options).unwrap();
        let mount = Mount::start(filesystem, &sandbox.path("mnt"), MountOptions::default()).unwrap();
        Self { sandbox, mount, events }
    }

    /// Runs a script, and `at_stop` wherever a command of it stops. Returns the stops.
    fn run(&self, script: &str, mut at_stop: impl FnMut(Stop)) -> Vec<Stop> {
        let (mut command, ended) = (self.sandbox.command("bash"), self.events.0.clone());
        command.args(["-ec", script]);
        let script = thread::spawn(move || (command.output().unwrap(), ended.send(None)).0);
        let mut stops = Vec::new();
        while let Some((stop, _resume)) = self.events.1.recv_timeout(TIME_LIMIT).unwrap() {
            at_stop(stop);
            stops.push(stop);
        }
        let output = script.join().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        stops
    }

    fn path(&self, relative: impl ToString) -> PathBuf {
        self.sandbox.path("mnt").join(relative.to_string())
    }

    /// Reads the branch and writes another, in ways that the kernel cannot serve by itself.
    fn assert_others_go_on(&self) {
        let (file, other) = (self.path(0), self.path(format!(".branches/other/{}", fastrand::u64(..))));
        must_return(move || {
            assert!(matches!(&fs::read(file).unwrap()[..], b"old\n" | b"edited\n"));
            fs::write(other, "written").unwrap();
        });
    }

    fn finish(self) {
        self.mount.stopper().stop();
        self.mount.wait(|| ()).unwrap();
    }
}

fn must_return(work: impl FnOnce() + Send + 'static) {
    let (done, wait) = mpsc::channel();
    thread::spawn(move || {
        work();
        done.send(())
    });
    wait.recv_timeout(TIME_LIMIT).expect("it waited for the command, or failed");
}

#[test]
fn nobody_waits_while_a_merge_is_built_or_synced_and_no_write_is_lost() {
    as_root(|| {
        let (rig, mut written) = (Rig::new(), 0);
        let stops = rig.run("stratafs merge mnt/.branches/source mnt", |_| {
            rig.assert_others_go_on();
            // Writers do wait while their last changes are carried over, and there are some only after a write.
            if written == 0 {
                written = 300;
                let root = rig.path("");
                must_return(move || (0..written).for_each(|n| fs::write(root.join(format!("new{n}")), "new").unwrap()));
            }
        });
        assert!(stops.contains(&Stop::Clock) && stops.contains(&Stop::Flush), "{stops:?}");
        rig.sandbox.sh(r#"same "$(cat mnt/0; cat mnt/new* | wc -c)" 'edited\n900'"#);

        let stops = rig.run("stratafs rollback mnt mnt/.snapshots/base", |stop| {
            rig.assert_others_go_on();
            let late = rig.path("late");
            if stop == Stop::Flush {
                must_return(move || fs::write(late, "late").unwrap());
            }
        });
        assert!(stops.contains(&Stop::Flush), "{stops:?}");
        rig.sandbox.sh(r#"same "$(cat mnt/0 mnt/late)" 'old\nlate'; test ! -e mnt/new0"#);
        rig.finish();
    });
}

#[test]
fn writers_that_keep_interfering_wait_in_the_end_and_hold_up_nobody_else() {
    as_root(|| {
        let rig = Rig::new();
        let (mut mode, mut waiting) = (0o600, Vec::<JoinHandle<()>>::new());
        let mut stops_while_waiting = 0;
        rig.run("stratafs merge mnt/.branches/source mnt", |stop| {
            if waiting.iter().all(JoinHandle::is_finished) && stop == Stop::Clock {
                mode ^= 0o040;
                let (done, wait) = mpsc::channel::<()>();
                let chmod = |file| {
                    let (path, done) = (rig.path(file), done.clone());
                    thread::spawn(move || (fs::set_permissions(path, Permissions::from_mode(mode)).unwrap(), done).0)
                };
                waiting = (1..WRITER_COUNT).map(chmod).collect();
                drop(done);
                // If this ends too early on a slow machine, the test only checks less.
                if wait.recv_timeout(Duration::from_secs(2)) == Err(mpsc::RecvTimeoutError::Disconnected) {
                    waiting.drain(..).for_each(|writer| writer.join().unwrap());
                }
            }
            rig.assert_others_go_on();
            stops_while_waiting += usize::from(waiting.iter().any(|writer| !writer.is_finished()));
        });
        waiting.into_iter().for_each(|writer| writer.join().unwrap());
        assert!(stops_while_waiting > 0);
        for path in (1..WRITER_COUNT).map(|file| rig.path(file)) {
            assert_eq!((fs::read(&path).unwrap(), path.metadata().unwrap().mode() & 0o777), (b"edited\n".into(), mode));
        }
        rig.finish();
    });
}

#[test]
fn calls_that_wait_for_a_switch_act_on_the_new_state_whatever_the_kernel_had_cached() {
    as_root(|| {
        let rig = Rig::new();
        rig.sandbox.sh("cd mnt; mkdir a b; echo kept | tee a/file b/file");
        rig.run("stratafs snapshot mnt goal", |_| ());
        rig.sandbox.sh("cd mnt; echo abandoned > new; mv new a/file; rm b/file; test ! -e b/file");
        // The rollback reads the clock when it keeps this file, by which time the writers are paused.
        let _open = fs::File::open(rig.path("a/file")).unwrap();
        let mut calls = Vec::new();
        rig.run("stratafs rollback mnt mnt/.snapshots/goal", |stop| {
            if stop == Stop::Clock && calls.is_empty() {
                let [from, to, added] = ["a/file", "a/moved", "b/file"].map(|path| rig.path(path));
                calls.push(thread::spawn(|| fs::rename(from, to)));
                calls.push(thread::spawn(|| fs::write(added, "written\n")));
                // If they have not reached the daemon by then, the test only checks less.
                thread::sleep(Duration::from_secs(1));
            }
        });
        assert_eq!(calls.len(), 2);
        calls.into_iter().for_each(|call| call.join().unwrap().unwrap());
        rig.sandbox.sh(r#"same "$(ls mnt/a; cat mnt/a/moved mnt/b/file)" 'moved\nkept\nwritten'"#);
        rig.finish();
    });
}
