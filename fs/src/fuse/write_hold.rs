//! Holds up the programs that write to some files, while those files' dirty pages are being written back.
//!
//! An invalidation writes one page at a time, and waits for each behind all the writeback that is already queued. A
//! program that kept dirtying pages and filling that queue could make it last for minutes, or for ever by appending.
//!
//! Before each `write`, the kernel sends a GETATTR if the file's attributes have expired, and it holds no lock while it
//! waits for the reply. So we expire them, and delay that reply. Stores into a mapping cannot be held up in this way.

use std::collections::HashMap;

use parking_lot::Mutex;

use crate::NodeId;

type Reply = Box<dyn FnOnce() + Send>;

#[derive(Default)]
pub(super) struct WriteHolds(Mutex<HashMap<NodeId, HeldFile>>);

#[derive(Default)]
struct HeldFile {
    holds: usize,
    delayed: Vec<Reply>,
}

/// Dropping it sends the replies that were delayed.
pub(super) struct WriteHold<'a> {
    holds: &'a WriteHolds,
    files: &'a [NodeId],
}

impl WriteHolds {
    /// The caller must then expire the attributes of `files`.
    pub(super) fn hold<'a>(&'a self, files: &'a [NodeId]) -> WriteHold<'a> {
        let mut held = self.0.lock();
        files.iter().for_each(|&file| held.entry(file).or_default().holds += 1);
        WriteHold { holds: self, files }
    }

    /// Calls `reply` now, or when a hold on `file` ends.
    pub(super) fn after_hold(&self, file: NodeId, reply: impl FnOnce() + Send + 'static) {
        if let Some(held) = self.0.lock().get_mut(&file) {
            return held.delayed.push(Box::new(reply));
        }
        reply();
    }
}

impl Drop for WriteHold<'_> {
    /// The replies go out even if another hold remains, so that overlapping flushes cannot stop a writer for good.
    fn drop(&mut self) {
        let (mut held, mut replies) = (self.holds.0.lock(), Vec::new());
        for file in self.files {
            let entry = held.entry(*file).or_default();
            debug_assert!(entry.holds > 0, "a file stays in the table for as long as it is held");
            entry.holds -= 1;
            replies.append(&mut entry.delayed);
            if entry.holds == 0 {
                held.remove(file);
            }
        }
        drop(held);
        replies.into_iter().for_each(|reply| reply());
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use super::*;

    #[test]
    fn only_replies_about_held_files_wait_and_only_until_one_hold_ends() {
        let (holds, files, (sender, sent)) = (WriteHolds::default(), [NodeId(1)], mpsc::channel());
        let ask = |file| {
            let sender = sender.clone();
            holds.after_hold(NodeId(file), move || sender.send(file).unwrap());
        };
        let (first, second) = (holds.hold(&files), holds.hold(&files));
        ask(1);
        ask(2);
        assert!(sent.try_iter().eq([2]));
        drop(first);
        ask(1);
        assert!(sent.try_iter().eq([1]));
        drop(second);
        ask(1);
        assert!(sent.try_iter().eq([1, 1]));
    }
}
