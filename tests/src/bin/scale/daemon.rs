//! A mounted image, and what its daemon costs: memory at its peak, and CPU and writes when it is left alone.

use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, Instant};

use stratafs_report::{Table, figure};
use stratafs_tests::mount::Sandbox;

use crate::Result;
use crate::images::Tree;
use crate::report::{count, print_table};

const TIME_LIMIT: Duration = Duration::from_secs(4 * 3600);
/// Longer than the period of any of the daemon's timers.
const QUIET_TIME: Duration = Duration::from_secs(3);
const SETTLING_LIMIT: Duration = Duration::from_secs(60);
const IDLE_TIME: Duration = Duration::from_secs(6);

pub(crate) struct Daemon {
    label: String,
    sandbox: Sandbox,
    options: String,
    pid: u32,
    /// The peak of the daemons that served this image before.
    earlier_peak_mib: f64,
    pub(crate) random: fastrand::Rng,
}

impl Daemon {
    pub(crate) fn start(label: &str, image: &Path, options: String) -> Result<Self> {
        let sandbox = Sandbox::with_time_limit(TIME_LIMIT);
        symlink(image, sandbox.path("data.img"))?;
        let pid = sandbox.mount("data.img", "mnt", &options).as_raw_pid() as u32;
        Ok(Self { label: label.into(), sandbox, options, pid, earlier_peak_mib: 0.0, random: fastrand::Rng::new() })
    }

    /// The absolute path of something in the mount.
    pub(crate) fn path(&self, relative: &str) -> PathBuf {
        self.sandbox.path("mnt").join(relative)
    }

    /// Runs `stratafs` beside the mount point `mnt`, and returns its output. No argument has a space in it.
    pub(crate) fn run(&self, arguments: &str) -> Result<String> {
        let output = self.sandbox.command(stratafs_tests::mount::binary()).args(arguments.split(' ')).output()?;
        if !output.status.success() {
            return Err(format!("`{arguments}` failed: {}", String::from_utf8_lossy(&output.stderr).trim()).into());
        }
        Ok(String::from_utf8(output.stdout)?)
    }

    /// The milliseconds that [`run`](Self::run) takes.
    pub(crate) fn time(&self, arguments: &str) -> Result<f64> {
        Ok(seconds(|| self.run(arguments).map(drop))? * 1e3)
    }

    /// A name that no earlier run has left in the image.
    pub(crate) fn new_name(&mut self) -> String {
        format!("new-{:016x}", self.random.u64(..))
    }

    /// Takes a snapshot. Returns its path from the mount's root, and the milliseconds that it took.
    pub(crate) fn snapshot(&mut self) -> Result<(String, f64)> {
        let name = self.new_name();
        Ok((format!(".snapshots/{name}"), self.time(&format!("snapshot mnt {name}"))?))
    }

    /// Changes the modes of 100 files, one in each hundredth of the tree.
    pub(crate) fn change_100_files(&mut self, tree: Tree) -> Result {
        let stride = tree.file_count / 100;
        for part in 0..100 {
            let file = part * stride + self.random.u64(..stride);
            let path = self.path(&tree.path_of(file));
            fs::set_permissions(&path, Permissions::from_mode(fs::metadata(&path)?.permissions().mode() ^ 0o100))?;
        }
        Ok(())
    }

    /// The milliseconds that it takes to compare two versions that differ in 100 files.
    pub(crate) fn diff_100_files(&self, old: &str, new: &str) -> Result<f64> {
        let compare = || match self.run(&format!("diff mnt/{old} mnt/{new}"))?.lines().count() {
            100 => Ok(()),
            count => Err(format!("diff gave {count} lines for 100 changes").into()),
        };
        Ok(seconds(compare)? * 1e3)
    }

    /// Empties every cache by mounting again.
    pub(crate) fn remount(&mut self) -> Result {
        self.while_unmounted(|_| Ok(()))
    }

    /// As [`remount`](Self::remount), and measures the peak of memory afresh.
    pub(crate) fn restart(&mut self) -> Result {
        self.remount().map(|()| self.earlier_peak_mib = 0.0)
    }

    /// As [`remount`](Self::remount), and returns the milliseconds that a mount takes.
    pub(crate) fn time_mount(&mut self) -> Result<f64> {
        self.while_unmounted(|this| {
            let time = this.time(&format!("mount data.img mnt -o {}", this.options))?;
            this.run("umount mnt").map(|_| time)
        })
    }

    fn while_unmounted<T>(&mut self, work: impl FnOnce(&Self) -> Result<T>) -> Result<T> {
        self.earlier_peak_mib = self.peak_mib()?;
        self.run("umount mnt")?;
        let outcome = work(self)?;
        self.pid = self.sandbox.mount("data.img", "mnt", &self.options).as_raw_pid() as u32;
        Ok(outcome)
    }

    pub(crate) fn peak_mib(&self) -> Result<f64> {
        Ok(peak_resident_mib(self.pid)?.max(self.earlier_peak_mib))
    }

    fn activity(&self) -> Result<Activity> {
        let written_bytes = number_after(format!("/proc/{}/io", self.pid).as_ref(), "write_bytes:")?;
        let mut activity = Activity { written_bytes, own_nanos: 0, ring_nanos: 0 };
        for task in fs::read_dir(format!("/proc/{}/task", self.pid))? {
            // A thread may end meanwhile.
            let task = task?.path();
            let is_ring = fs::read(task.join("comm")).is_ok_and(|name| name.starts_with(b"iou-wrk"));
            let nanos = if is_ring { &mut activity.ring_nanos } else { &mut activity.own_nanos };
            *nanos += number_after(&task.join("schedstat"), "").unwrap_or(0);
        }
        if activity.own_nanos == 0 {
            Err("the kernel does not tell how long threads have run".into())
        } else {
            Ok(activity)
        }
    }
}

/// What a daemon's present threads have done so far.
struct Activity {
    written_bytes: u64,
    own_nanos: u64,
    /// The CPU time of the kernel's io_uring workers. Each thread keeps one, which wakes every five seconds.
    ring_nanos: u64,
}

impl Activity {
    fn is_idle_since(&self, earlier: &Self) -> bool {
        (self.written_bytes, self.own_nanos) == (earlier.written_bytes, earlier.own_nanos)
    }
}

impl Drop for Daemon {
    /// Unmounts cleanly. Otherwise the sandbox would kill the daemon, and the next run would have a log to replay.
    fn drop(&mut self) {
        if let Err(error) = self.run("umount mnt") {
            eprintln!("scale: {error}");
        }
    }
}

pub(crate) fn seconds(work: impl FnOnce() -> Result) -> Result<f64> {
    let start = Instant::now();
    work().map(|()| start.elapsed().as_secs_f64())
}

pub(crate) fn peak_resident_mib(pid: u32) -> Result<f64> {
    Ok(number_after(format!("/proc/{pid}/status").as_ref(), "VmHWM:")? as f64 / 1024.0)
}

fn number_after(file: &Path, label: &str) -> Result<u64> {
    let text = fs::read_to_string(file)?;
    let word = text.lines().find_map(|line| line.strip_prefix(label)?.split_whitespace().next());
    Ok(word.ok_or_else(|| format!("{} lacks {label}", file.display()))?.parse()?)
}

/// Lets the daemons finish their background work, then watches them all for a while and prints what they cost.
pub(crate) fn report(daemons: Vec<Daemon>, cache_mib: u64) -> Result {
    if daemons.is_empty() {
        return Ok(());
    }
    let activities = || daemons.iter().map(Daemon::activity).collect::<Result<Vec<_>>>();
    let (start, mut before) = (Instant::now(), activities()?);
    loop {
        thread::sleep(QUIET_TIME);
        let earlier = std::mem::replace(&mut before, activities()?);
        if before.iter().zip(&earlier).all(|(now, earlier)| now.is_idle_since(earlier))
            || start.elapsed() > SETTLING_LIMIT
        {
            break;
        }
    }
    thread::sleep(IDLE_TIME);
    let after = activities()?;

    let mut table = Table::new(["image", "peak resident (MiB)", "CPU (µs)", "bytes written", "io_uring workers (µs)"]);
    for ((daemon, before), after) in daemons.iter().zip(before).zip(after) {
        let micros = |from: u64, to: u64| figure(to.abs_diff(from) as f64 / 1e3);
        table.row([
            daemon.label.clone(),
            figure(daemon.peak_mib()?),
            micros(before.own_nanos, after.own_nanos),
            count(after.written_bytes - before.written_bytes),
            micros(before.ring_nanos, after.ring_nanos),
        ]);
    }
    print_table(&format!("The daemon, with cache={cache_mib}M, and then idle for {} s", IDLE_TIME.as_secs()), &table);
    Ok(())
}
