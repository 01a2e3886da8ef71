//! Whether a mount may still serve requests, and the events that end it.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};

use super::convert::refusal;
use crate::Result;

/// Why a mount ends.
pub(super) enum Event {
    /// The kernel has closed the connection, usually after an unmount.
    Disconnected(io::Result<()>),
    /// The program asked for an orderly end.
    Stop,
    /// A thread panicked.
    Failed,
}

#[derive(Clone)]
pub(super) struct Health {
    events: mpsc::Sender<Event>,
    failed: Arc<AtomicBool>,
}

impl Health {
    /// The receiver is for the thread that waits for the mount to end.
    pub(super) fn new() -> (Self, mpsc::Receiver<Event>) {
        let (events, receiver) = mpsc::channel();
        (Self { events, failed: Arc::default() }, receiver)
    }

    pub(super) fn announce(&self, event: Event) {
        self.events.send(event).ok();
    }

    /// Refuses every later request and ends the mount, because after a panic nothing in memory can be trusted.
    pub(super) fn fail(&self) {
        self.failed.store(true, Ordering::Release);
        self.announce(Event::Failed);
    }

    pub(super) fn has_failed(&self) -> bool {
        self.failed.load(Ordering::Acquire)
    }

    pub(super) fn check(&self) -> Result<()> {
        if self.has_failed() { Err(refusal(libc::ENOTCONN)) } else { Ok(()) }
    }
}
