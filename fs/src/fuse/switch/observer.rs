//! The mount's part in a switch: it holds back requests, knows the open files, and has the kernel catch up.

use std::cell::{Cell, RefCell};
use std::collections::HashSet;
use std::os::unix::ffi::OsStringExt;
use std::sync::Arc;

use super::plan;
use crate::control::{Bytes, Disturbed, Process};
use crate::fuse::catch_up::CatchUp;
use crate::fuse::mount_table::MountEntry;
use crate::fuse::nodes::Freshness;
use crate::fuse::state::MountState;
use crate::fuse::tasks::Tasks;
use crate::fuse::version_locks::Hold;
use crate::fuse::{orphans, processes};
use crate::ops::diff::paths::Paths;
use crate::ops::switch::{Access, ChangedOpenFile, Observer, Transition};
use crate::{Error, Escaped, Handle, NodeId, Result};

const IN_USE: &str = "a file that would change is in use";

/// Which open files keep a switch from being made, if it would change them.
#[derive(Clone, Copy)]
pub(in crate::fuse) enum OpenFiles {
    /// None do.
    Override,
    /// Those that are open for writing, since the kernel may hold writes that the command never saw; and programs that
    /// are running, if their bytes would change in place. The name is the command's.
    ProtectWrites(&'static str),
    /// All do.
    ProtectAll(&'static str),
}

struct MountObserver<'a> {
    mount: &'a MountState,
    tasks: &'a Arc<Tasks>,
    branch: Handle,
    policy: OpenFiles,
    /// Held from a pause until that is given up or the kernel has caught up: never while waiting for another switch.
    only_switch: RefCell<Option<Hold<'a>>>,
    /// The open files that the switch changes, or else those for which it was refused.
    in_use: RefCell<Vec<NodeId>>,
    is_refused: Cell<bool>,
    /// Every file that was open while the switch was prepared, and so may have been kept as an orphan.
    seen_open: RefCell<HashSet<NodeId>>,
    catch_up: RefCell<Option<Arc<CatchUp>>>,
    disturbed: RefCell<Disturbed>,
}

/// Runs an operation that may switch `branch`, and tells whom it disturbed. It must run as a task.
pub(in crate::fuse) fn switch<T>(
    mount: &MountState,
    tasks: &Arc<Tasks>,
    branch: Handle,
    policy: OpenFiles,
    operation: impl FnOnce(&dyn Observer) -> Result<T>,
) -> Result<(T, Disturbed)> {
    let (only_switch, in_use, is_refused, seen_open, catch_up, disturbed) = Default::default();
    let observer =
        MountObserver { mount, tasks, branch, policy, only_switch, in_use, is_refused, seen_open, catch_up, disturbed };
    match operation(&observer) {
        Err(_) if observer.is_refused.get() => Err(observer.refusal()),
        outcome => Ok((outcome?, observer.disturbed.take())),
    }
}

impl MountObserver<'_> {
    /// The processes that have a file of `in_use` open or mapped.
    fn users(&self, path_of: impl Fn(NodeId) -> Result<Vec<Vec<u8>>>) -> Vec<Process> {
        let in_use: HashSet<_> = self.in_use.borrow().iter().copied().collect();
        let Some(device) = self.mount.device_number().filter(|_| !in_use.is_empty()) else { return Vec::new() };
        let describe = |user: processes::Process| {
            let path = path_of(user.node).ok().and_then(|paths| paths.into_iter().next()).unwrap_or_default();
            Process { pid: user.pid, name: Bytes(user.name), path: Bytes(path) }
        };
        let users = processes::using(device, |node| in_use.contains(&node)).into_iter();
        // The command's own process has inherited the descriptors of the shell.
        users.filter(|user| user.name != b"stratafs").map(describe).collect()
    }

    /// Is made afterwards, because finding the processes takes too long to keep readers waiting.
    fn refusal(&self) -> Error {
        const NAMED_PROCESSES: usize = 8;
        let users = self.users(|_| Ok(Vec::new()));
        let Some(node) = self.in_use.borrow().first().copied() else { return Error::new(libc::EBUSY, IN_USE) };
        let path = self.mount.fs.paths(node).ok().and_then(|paths| paths.into_iter().next());
        let path = path.map_or("a deleted file".into(), |path| Escaped(&path).to_string());
        let (command, state) = match self.policy {
            OpenFiles::ProtectWrites(command) if self.mount.nodes.is_executing(node) => (command, "running; end it"),
            OpenFiles::ProtectWrites(command) => (command, "open for writing; close it"),
            OpenFiles::ProtectAll(command) => (command, "open or mapped; close it"),
            OpenFiles::Override => return Error::new(libc::EBUSY, IN_USE),
        };
        let mut cause = format!("the {command} would change {path}, which is {state} first");
        if !users.is_empty() {
            let named = users.iter().take(NAMED_PROCESSES).map(|user| format!("{} {}", Escaped(&user.name), user.pid));
            let more = if users.len() > NAMED_PROCESSES { ", ..." } else { "" };
            cause += &format!(" (in use by {}{more})", named.collect::<Vec<_>>().join(", "));
        }
        Error::new(libc::EBUSY, cause)
    }
}

impl Observer for MountObserver<'_> {
    fn set_access(&self, access: Access) {
        self.only_switch.borrow_mut().get_or_insert_with(|| self.mount.version_locks.begin_switch(self.branch));
        let deferred = self.mount.version_locks.set_access(self.branch, access);
        if !deferred.is_empty() {
            self.tasks.spawn("deferred", move || deferred.into_iter().for_each(|request| request()));
        }
        if access == Access::Full && self.catch_up.borrow().is_none() {
            self.only_switch.take();
        }
    }

    fn open_files(&self) -> Vec<NodeId> {
        let files = self.mount.nodes.open_in(self.branch);
        self.seen_open.borrow_mut().extend(&files);
        files
    }

    fn approve(&self, changed: &[ChangedOpenFile]) -> Result<()> {
        let is_protected = |file: &&ChangedOpenFile| match self.policy {
            OpenFiles::Override => false,
            OpenFiles::ProtectWrites(_) => {
                (file.is_rewritten || file.is_unnamed) && self.mount.nodes.with_writer(file.node, |_| ()).is_some()
                    || file.is_rewritten && self.mount.nodes.is_executing(file.node)
            }
            OpenFiles::ProtectAll(_) => true,
        };
        let is_refused = changed.iter().any(|file| is_protected(&file));
        self.is_refused.set(is_refused);
        self.in_use
            .replace(changed.iter().filter(|file| !is_refused || is_protected(file)).map(|it| it.node).collect());
        if is_refused { Err(Error::new(libc::EBUSY, IN_USE)) } else { Ok(()) }
    }

    fn switched(&self, transition: Transition) {
        let catch_up = Arc::new(CatchUp::new(transition));
        self.mount.version_locks.set_catch_up(self.branch, Some(catch_up.clone()));
        self.catch_up.replace(Some(catch_up));
    }

    fn catch_up(&self) {
        let (mount, Some(catch_up)) = (self.mount, self.catch_up.take()) else { return };
        let processes = self.users(|node| Paths::new(&catch_up.transition.old).all(node.object()));
        let mounts = MountEntry::all().unwrap_or_default();
        plan::catch_up(mount, &catch_up);
        // Some are left only if steps could not be taken at all.
        for node in mount.nodes.outdated_in(self.branch) {
            mount.nodes.set_if_outdated(node, Freshness::Stale);
        }
        mount.version_locks.set_catch_up(self.branch, None);
        self.only_switch.take();

        // The kernel may have forgotten a file that was kept as an orphan before it became one.
        for node in self.seen_open.take().into_iter().filter(|&node| !mount.nodes.is_cached(node)) {
            orphans::remove_now(mount, node);
        }
        let unmounted = unmounted_since(mount, mounts);
        self.disturbed.replace(Disturbed { file_count: self.in_use.borrow().len(), processes, unmounted });
    }
}

/// The mount points within this mount that were in `before` and have gone, as opposed to having moved.
fn unmounted_since(mount: &MountState, before: Vec<MountEntry>) -> Vec<Bytes> {
    let is_within = |entry: &MountEntry| {
        let holds = |ours: &MountEntry| entry.mount_point.parent().is_some_and(|it| it.starts_with(&ours.mount_point));
        before.iter().any(|ours| Some(&ours.device) == mount.device.get() && holds(ours))
    };
    let mut gone: Vec<_> = before.iter().filter(|entry| is_within(entry)).collect();
    if !gone.is_empty() {
        let Ok(after) = MountEntry::all() else { return Vec::new() };
        gone.retain(|entry| after.iter().all(|now| now.id != entry.id));
    }
    gone.into_iter().map(|entry| Bytes(entry.mount_point.clone().into_os_string().into_vec())).collect()
}
