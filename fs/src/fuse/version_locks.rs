//! Holds back the requests on one version while it switches to a new state. Other versions never notice.
//!
//! A switch first *pauses* the version's writers. That may last as long as a build, so a request that would change the
//! version is set aside, and its thread goes on to the next. Then the switch *closes* the version to all requests,
//! for one commit. Those that arrive meanwhile keep their threads and wait.
//!
//! Invariant: whoever takes a branch's writer lock while inside the version has been admitted as a writer first.
//! Otherwise it could wait for the switch that is waiting for it to leave.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::catch_up::CatchUp;
use crate::Handle;
use crate::ops::switch::Access;

/// A request that was set aside.
pub(super) type Deferred = Box<dyn FnOnce() + Send>;

#[derive(Default)]
struct State {
    access: Access,
    requests: usize,
    writers: usize,
    is_switching: bool,
    deferred: Vec<Deferred>,
    catch_up: Option<Arc<CatchUp>>,
}

type Table = BTreeMap<Handle, State>;

/// Has an entry only for a version that is serving a request or switching.
#[derive(Default)]
pub(super) struct VersionLocks {
    table: Mutex<Table>,
    changed: Condvar,
}

#[derive(Clone, Copy)]
enum Role {
    Request,
    Writer,
    Switch,
}

/// A hold on a version, until it is dropped.
pub(super) struct Hold<'a> {
    locks: &'a VersionLocks,
    version: Handle,
    role: Role,
}

impl Drop for Hold<'_> {
    fn drop(&mut self) {
        let mut table = self.locks.table.lock();
        let state = table.entry(self.version).or_default();
        if state.is_switching {
            self.locks.changed.notify_all();
        }
        match self.role {
            Role::Request => state.requests -= 1,
            Role::Writer => state.writers -= 1,
            Role::Switch => state.is_switching = false,
        }
        if state.requests == 0 && state.writers == 0 && !state.is_switching {
            debug_assert!(state.access == Access::Full && state.deferred.is_empty() && state.catch_up.is_none());
            table.remove(&self.version);
        }
    }
}

impl VersionLocks {
    fn wait_until(&self, version: Handle, is_ready: impl Fn(&State) -> bool) -> MutexGuard<'_, Table> {
        let mut table = self.table.lock();
        self.changed.wait_while(&mut table, |table| table.get(&version).is_some_and(|state| !is_ready(state)));
        table
    }

    /// Keeps a version from switching while a request is served. Also returns the last switch, if the kernel has not
    /// caught up with it.
    pub(super) fn enter(&self, version: Handle) -> (Hold<'_>, Option<Arc<CatchUp>>) {
        let mut table = self.wait_until(version, |state| state.access != Access::None);
        let state = table.entry(version).or_default();
        state.requests += 1;
        (Hold { locks: self, version, role: Role::Request }, state.catch_up.clone())
    }

    pub(super) fn catch_up(&self, version: Handle) -> Option<Arc<CatchUp>> {
        self.table.lock().get(&version)?.catch_up.clone()
    }

    fn admit(&self, mut table: MutexGuard<'_, Table>, version: Handle) -> Hold<'_> {
        table.entry(version).or_default().writers += 1;
        Hold { locks: self, version, role: Role::Writer }
    }

    /// Admits a writer, unless writers are paused.
    pub(super) fn try_write(&self, version: Handle) -> Option<Hold<'_>> {
        let table = self.table.lock();
        table.get(&version).is_none_or(|state| state.access == Access::Full).then(|| self.admit(table, version))
    }

    /// Waits to be admitted as a writer, so it must not run on a request thread.
    pub(super) fn wait_to_write(&self, version: Handle) -> Hold<'_> {
        self.admit(self.wait_until(version, |state| state.access == Access::Full), version)
    }

    /// Runs `work` as a writer: now, or else on another thread once the pause has ended.
    pub(super) fn write(self: &Arc<Self>, version: Handle, work: impl FnOnce() + Send + 'static) {
        let mut table = self.table.lock();
        if let Some(state) = table.get_mut(&version).filter(|state| state.access != Access::Full) {
            let locks = self.clone();
            return state.deferred.push(Box::new(move || {
                let _writer = locks.wait_to_write(version);
                work();
            }));
        }
        let _writer = self.admit(table, version);
        work();
    }

    /// Waits until no other switch of the version is under way. Only the holder may call the two functions below.
    pub(super) fn begin_switch(&self, version: Handle) -> Hold<'_> {
        self.wait_until(version, |state| !state.is_switching).entry(version).or_default().is_switching = true;
        Hold { locks: self, version, role: Role::Switch }
    }

    /// Sets what requests may do, and waits for those that do more. Returns the requests that the caller must now run.
    pub(super) fn set_access(&self, version: Handle, access: Access) -> Vec<Deferred> {
        let mut table = self.table.lock();
        let state = table.entry(version).or_default();
        debug_assert!(state.is_switching && (access != Access::None || state.access == Access::Read));
        state.access = access;
        self.changed.notify_all();
        if access == Access::Full {
            return std::mem::take(&mut state.deferred);
        }
        drop(table);
        drop(self.wait_until(version, |state| state.writers == 0 && (access == Access::Read || state.requests == 0)));
        Vec::new()
    }

    pub(super) fn set_catch_up(&self, version: Handle, catch_up: Option<Arc<CatchUp>>) {
        self.table.lock().entry(version).or_default().catch_up = catch_up;
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;
    use std::thread;

    use super::*;

    const SWITCHING: Handle = Handle(1);

    #[test]
    fn a_pause_sets_writers_aside_and_holds_up_no_reader_and_no_other_version() {
        let (locks, (done, order)) = (Arc::<VersionLocks>::default(), mpsc::channel());
        let write = |version: Handle| {
            let done = done.clone();
            locks.write(version, move || done.send(version).unwrap());
        };
        let switch = locks.begin_switch(SWITCHING);
        locks.set_access(SWITCHING, Access::Read);
        drop(locks.enter(SWITCHING));
        write(SWITCHING);
        assert!(locks.try_write(SWITCHING).is_none());

        locks.set_access(SWITCHING, Access::None);
        for other in (2..200).map(Handle) {
            drop(locks.enter(other));
            write(other);
            assert_eq!(order.try_recv(), Ok(other));
        }
        locks.set_access(SWITCHING, Access::Full).into_iter().for_each(|request| request());
        assert_eq!(order.try_recv(), Ok(SWITCHING));
        drop(switch);
        assert!(locks.table.lock().is_empty());
    }

    #[test]
    fn closing_waits_for_the_requests_inside_and_keeps_new_ones_out() {
        let (locks, order) = (VersionLocks::default(), Mutex::new(Vec::new()));
        let inside = locks.enter(SWITCHING);
        thread::scope(|scope| {
            scope.spawn(|| {
                let _switch = locks.begin_switch(SWITCHING);
                locks.set_access(SWITCHING, Access::Read);
                locks.set_access(SWITCHING, Access::None);
                order.lock().push("switch");
                locks.set_access(SWITCHING, Access::Full);
            });
            drop(locks.wait_until(SWITCHING, |state| state.access == Access::None));
            scope.spawn(|| {
                let _request = locks.enter(SWITCHING);
                order.lock().push("late request");
            });
            order.lock().push("early request");
            drop(inside);
        });
        assert_eq!(order.into_inner(), ["early request", "switch", "late request"]);
    }
}
