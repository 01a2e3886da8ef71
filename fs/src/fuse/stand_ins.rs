//! Knows which requests come from a thread of the daemon that is replaying a switch, and what that thread expects.
//!
//! The thread's id is in each of its requests. Before each system call it gives a *cue*: the names that the daemon is
//! to pretend are still as they were, and what must really be so for the call to succeed. `switch` has the answers.

use std::collections::HashMap;
use std::ops::Deref;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Weak};

use fuser::Request;
use parking_lot::Mutex;

use super::catch_up::CatchUp;
use crate::NodeId;

/// A name in a directory.
#[derive(Clone, Debug, Eq, PartialEq)]
pub(super) struct Name {
    pub(super) directory: NodeId,
    pub(super) name: Vec<u8>,
}

/// How the daemon is to answer the requests of one system call.
#[derive(Clone, Default)]
pub(super) struct Cue {
    /// What a lookup of each of these names finds.
    pub(super) pretended: Vec<(Name, Option<NodeId>)>,
    /// What a name must really stand for, if a change to a directory is to succeed.
    pub(super) condition: Option<(Name, Option<NodeId>)>,
    /// Whether a pretended file has one link more than it really has.
    pub(super) counts_removed_link: bool,
    /// Whether setting an mtime fails unless the file has that mtime.
    pub(super) checks_mtime: bool,
}

impl Cue {
    pub(super) fn pretending<'a>(names: impl IntoIterator<Item = (&'a Name, Option<NodeId>)>) -> Self {
        Self { pretended: names.into_iter().map(|(at, node)| (at.clone(), node)).collect(), ..Self::default() }
    }

    pub(super) fn provided(self, at: &Name, node: Option<NodeId>) -> Self {
        Self { condition: Some((at.clone(), node)), ..self }
    }
}

/// Answers in place of the filesystem for one replaying thread.
pub(super) struct StandIn {
    /// A request thread may park with a stand-in in hand, and the views of a catch-up keep space from being reused.
    pub(super) catch_up: Weak<CatchUp>,
    cue: Mutex<Arc<Cue>>,
    is_recognised: AtomicBool,
}

/// The threads that are replaying.
#[derive(Default)]
pub(super) struct StandIns {
    /// Spares other requests the lock.
    count: AtomicUsize,
    by_thread: Mutex<HashMap<u32, Arc<StandIn>>>,
}

/// The calling thread's requests go to a stand-in until this is dropped.
pub(super) struct Engaged<'a>(&'a StandIns, Arc<StandIn>);

fn thread_id() -> u32 {
    rustix::thread::gettid().as_raw_pid().cast_unsigned()
}

impl Deref for Engaged<'_> {
    type Target = StandIn;

    fn deref(&self) -> &StandIn {
        &self.1
    }
}

impl Drop for Engaged<'_> {
    fn drop(&mut self) {
        self.0.by_thread.lock().remove(&thread_id());
        self.0.count.fetch_sub(1, Ordering::SeqCst);
    }
}

impl StandIns {
    pub(super) fn for_this_thread(&self, catch_up: Weak<CatchUp>) -> Engaged<'_> {
        let stand_in = Arc::new(StandIn { catch_up, cue: Mutex::default(), is_recognised: false.into() });
        self.count.fetch_add(1, Ordering::SeqCst);
        self.by_thread.lock().insert(thread_id(), stand_in.clone());
        Engaged(self, stand_in)
    }

    /// The stand-in that must answer a request, if it comes from a replay.
    pub(super) fn of(&self, request: &Request) -> Option<Arc<StandIn>> {
        (self.count.load(Ordering::SeqCst) > 0).then(|| self.by_thread.lock().get(&request.pid()).cloned())?
    }
}

impl StandIn {
    pub(super) fn cue(&self, cue: Cue) {
        *self.cue.lock() = Arc::new(cue);
    }

    /// Notes a `statfs`, by which the thread makes sure that it is recognised before it changes anything.
    pub(super) fn recognise(&self) {
        self.is_recognised.store(true, Ordering::SeqCst);
    }

    pub(super) fn has_been_recognised(&self) -> bool {
        self.is_recognised.load(Ordering::SeqCst)
    }

    pub(super) fn last_cue(&self) -> Arc<Cue> {
        self.cue.lock().clone()
    }
}
