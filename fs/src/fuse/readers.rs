//! Tells when the requests that have been read from the kernel have all reached our code.
//!
//! The request threads are fuser's. Between the return of `read` and the call of our handler, a thread holds a request
//! that nobody else knows of, and the scheduler may leave it there for any length of time. A thread is known to be past
//! that stretch when it is in our code, when it has been there since, or when `/proc` shows it asleep in `read`.

use std::cell::OnceCell;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;
use std::{fs, thread};

use parking_lot::Mutex;

const RETRY_INTERVAL: Duration = Duration::from_micros(100);
/// How fuser's names for its threads begin.
const THREAD_NAME_PREFIX: &str = "fuser-";

pub(super) struct Readers {
    thread_count: usize,
    /// The threads that have had a request.
    known: Mutex<Vec<Arc<Reader>>>,
}

struct Reader {
    /// The thread's directory in `/proc`.
    task: PathBuf,
    /// Counts each entry into our code and each return from it, so it is odd while the thread is there.
    crossings: AtomicU64,
}

thread_local! {
    static READER: OnceCell<Arc<Reader>> = const { OnceCell::new() };
}

impl Readers {
    pub(super) fn new(thread_count: usize) -> Self {
        Self { thread_count, known: Mutex::default() }
    }

    /// A request thread calls this when it enters our code, and again when it returns to fuser.
    pub(super) fn cross(&self) {
        READER.with(|reader| {
            let reader = reader.get_or_init(|| {
                let task = fs::canonicalize("/proc/thread-self").unwrap_or_default();
                let reader = Arc::new(Reader { task, crossings: AtomicU64::new(0) });
                self.known.lock().push(reader.clone());
                reader
            });
            reader.crossings.fetch_add(1, SeqCst);
        });
    }

    /// Returns when every request that had been read before the call has reached our code.
    pub(super) fn wait(&self) {
        let known = self.known.lock().clone();
        for reader in &known {
            let seen = reader.crossings.load(SeqCst);
            wait_until(|| {
                seen % 2 == 1 || reader.crossings.load(SeqCst) != seen || is_waiting_for_request(&reader.task)
            });
        }
        if known.len() < self.thread_count {
            for task in request_threads().filter(|task| known.iter().all(|reader| reader.task != *task)) {
                let has_entered = || self.known.lock().iter().any(|reader| reader.task == task);
                wait_until(|| has_entered() || is_waiting_for_request(&task));
            }
        }
    }
}

fn wait_until(condition: impl Fn() -> bool) {
    while !condition() {
        thread::sleep(RETRY_INTERVAL);
    }
}

fn request_threads() -> impl Iterator<Item = PathBuf> {
    let tasks = fs::canonicalize("/proc/self/task").and_then(fs::read_dir).into_iter().flatten().flatten();
    let is_fusers = |task: &PathBuf| {
        let name = fs::read_to_string(task.join("comm")).unwrap_or_default();
        name.trim_end().strip_prefix(THREAD_NAME_PREFIX).is_some_and(|index| index.parse::<u32>().is_ok())
    };
    tasks.map(|task| task.path()).filter(is_fusers)
}

/// A thread that has exited counts as waiting.
fn is_waiting_for_request(task: &Path) -> bool {
    let Ok(stat) = fs::read_to_string(task.join("stat")) else { return true };
    let is_asleep = stat.rsplit_once(") ").is_some_and(|(_, fields)| fields.starts_with('S'));
    // The only other place where it can sleep is fuser's logging. A process that forbids core dumps may not read this.
    let is_in_read =
        |call: String| call.split(' ').next().and_then(|number| number.parse().ok()) == Some(libc::SYS_read);
    is_asleep
        && (!log::log_enabled!(log::Level::Debug) || fs::read_to_string(task.join("syscall")).map_or(true, is_in_read))
}

#[cfg(test)]
mod tests {
    use std::io::{Read, Write};
    use std::sync::atomic::AtomicBool;
    use std::sync::mpsc;
    use std::time::Instant;

    use super::*;

    #[test]
    fn a_thread_is_waited_for_between_its_read_and_our_code() {
        let (readers, has_arrived) = (&Readers::new(1), &AtomicBool::new(false));
        let ((mut queue, mut kernel), (sender, taken)) = (std::io::pipe().unwrap(), mpsc::channel());
        let serve = move || {
            while queue.read(&mut [0]).unwrap() == 1 {
                sender.send(()).unwrap();
                let start = Instant::now();
                while start.elapsed() < Duration::from_millis(30) {}
                has_arrived.store(true, SeqCst);
                readers.cross();
                readers.cross();
            }
        };
        thread::scope(|scope| {
            thread::Builder::new().name("fuser-0".into()).spawn_scoped(scope, serve).unwrap();
            // The first time it is found by its name, and the second time it is known.
            let arrivals = [(); 2].map(|()| {
                kernel.write_all(&[0]).unwrap();
                taken.recv().unwrap();
                readers.wait();
                has_arrived.swap(false, SeqCst)
            });
            // Asleep in `read`, it holds nobody up.
            readers.wait();
            drop(kernel);
            assert_eq!(arrivals, [true; 2]);
        });
    }
}
