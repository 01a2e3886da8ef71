//! The daemon's end of the control channel. A job is a running command, with a bounded pipe in each direction.
//!
//! The command reads and writes the job as if it were a socket. Once the job is cancelled both fail, and so does a
//! report of progress, which is how the command learns to stop.

use std::collections::{HashMap, VecDeque};
use std::io::{self, Read, Write};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use super::frame::{PAGE_BYTES, Response, State};
use crate::{Error, Result};

const PIPE_BYTES: usize = 1 << 20;
/// The longest that an ioctl waits, and so the longest that Ctrl-C goes unnoticed.
const POLL_TIME: Duration = Duration::from_millis(100);

/// The jobs of a mount, by the handle of the open directory that started each.
#[derive(Default)]
pub(crate) struct Jobs {
    jobs: Mutex<HashMap<u64, Arc<Job>>>,
}

impl Jobs {
    pub(crate) fn start(&self, handle: u64) -> Result<(Arc<Job>, Worker)> {
        let mut jobs = self.jobs.lock();
        if jobs.get(&handle).is_some_and(|job| job.pipes.lock().outcome.is_none()) {
            return Err(Error::new(libc::EBUSY, "a command is already running on this handle"));
        }
        let job = Arc::<Job>::default();
        jobs.insert(handle, job.clone());
        Ok((job.clone(), Worker(job)))
    }

    pub(crate) fn job(&self, handle: u64) -> Result<Arc<Job>> {
        self.jobs.lock().get(&handle).cloned().ok_or_else(|| Error::new(libc::EINVAL, "no command has been started"))
    }

    pub(crate) fn cancel(&self, handle: u64) {
        if let Some(job) = self.jobs.lock().remove(&handle) {
            job.cancel();
        }
    }

    pub(crate) fn cancel_all(&self) {
        self.jobs.lock().values().for_each(|job| job.cancel());
    }
}

/// Runs a job. If it is dropped without having run, or in a panic, the job fails, so that no client waits for ever.
pub(crate) struct Worker(Arc<Job>);

impl Worker {
    pub(crate) fn run(self, command: impl FnOnce(&Job) -> Result<()>) {
        let outcome = command(&self.0);
        self.0.pipes.lock().outcome = Some(outcome.map_err(|error| error.to_string()));
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        self.0.pipes.lock().outcome.get_or_insert_with(|| Err("the daemon could not finish the command".into()));
        self.0.changed.notify_all();
    }
}

#[derive(Default)]
pub(crate) struct Job {
    pipes: Mutex<Pipes>,
    changed: Condvar,
    attached: Mutex<Option<Box<dyn Send>>>,
}

#[derive(Default)]
struct Pipes {
    input: VecDeque<u8>,
    input_ended: bool,
    /// The command has run out of input. The client sends more only after an answer, so it must get one at once.
    wants_input: bool,
    output: VecDeque<u8>,
    done: u64,
    total: u64,
    cancelled: bool,
    outcome: Option<Result<(), String>>,
}

impl Pipes {
    /// A client that is waiting is woken only once it can move many pages, which saves a switch of threads for each
    /// page.
    fn is_worth_waking(&self, is_feeding: bool) -> bool {
        let movable_bytes = if is_feeding { PIPE_BYTES.saturating_sub(self.input.len()) } else { self.output.len() };
        self.outcome.is_some() || self.wants_input || movable_bytes >= PIPE_BYTES / 4
    }

    fn is_ready(&self, is_feeding: bool) -> bool {
        self.outcome.is_some()
            || self.wants_input
            || if is_feeding { self.input.len() < PIPE_BYTES } else { self.output.len() >= PAGE_BYTES }
    }

    fn check_cancelled(&self) -> io::Result<()> {
        if self.cancelled { Err(io::Error::from_raw_os_error(libc::ECANCELED)) } else { Ok(()) }
    }
}

impl Job {
    fn cancel(&self) {
        self.pipes.lock().cancelled = true;
        self.changed.notify_all();
    }

    /// Keeps `value` alive after the command has finished, until the client closes or starts another.
    pub(crate) fn attach(&self, value: impl Send + 'static) {
        *self.attached.lock() = Some(Box::new(value));
    }

    /// Notes the command's progress, and returns whether it should go on.
    pub(crate) fn report(&self, done: u64, total: u64) -> bool {
        let mut pipes = self.pipes.lock();
        (pipes.done, pipes.total) = (done, total);
        !pipes.cancelled
    }

    /// Whether `exchange` would return without waiting.
    pub(crate) fn is_ready(&self, is_feeding: bool) -> bool {
        self.pipes.lock().is_ready(is_feeding)
    }

    /// Takes a page of input if there is one, and returns the frame that answers the client.
    pub(crate) fn exchange(&self, input: Option<&[u8]>) -> Vec<u8> {
        let mut pipes = self.pipes.lock();
        if !pipes.is_ready(input.is_some()) {
            self.changed.wait_while_for(&mut pipes, |pipes| !pipes.is_worth_waking(input.is_some()), POLL_TIME);
        }
        pipes.wants_input = false;
        let mut state = State::Running;
        match input {
            Some([]) => pipes.input_ended = true,
            Some(page) if pipes.input.len() < PIPE_BYTES => pipes.input.extend(page),
            Some(_) => state = State::Full,
            None => {}
        }
        let mut page = vec![0; pipes.output.len().min(PAGE_BYTES)];
        pipes.output.read_exact(&mut page).ok();
        if input.is_some() || pipes.output.len() < PIPE_BYTES / 2 {
            self.changed.notify_all();
        }
        let (state, payload) = match &pipes.outcome {
            Some(Err(message)) => (State::Failed, &message.as_bytes()[..message.len().min(PAGE_BYTES)]),
            Some(Ok(())) if pipes.output.is_empty() => (State::Done, &page[..]),
            _ => (state, &page[..]),
        };
        Response { state, done: pipes.done, total: pipes.total, payload }.encode()
    }
}

impl Read for &Job {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut pipes = self.pipes.lock();
        if pipes.input.is_empty() && !pipes.input_ended {
            pipes.wants_input = true;
            self.changed.notify_all();
        }
        self.changed.wait_while(&mut pipes, |pipes| pipes.input.is_empty() && !pipes.input_ended && !pipes.cancelled);
        pipes.check_cancelled()?;
        let length = pipes.input.read(buffer)?;
        if pipes.is_worth_waking(true) {
            self.changed.notify_all();
        }
        Ok(length)
    }
}

impl Write for &Job {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let mut pipes = self.pipes.lock();
        self.changed.wait_while(&mut pipes, |pipes| pipes.output.len() >= PIPE_BYTES && !pipes.cancelled);
        pipes.check_cancelled()?;
        let length = bytes.len().min(PIPE_BYTES - pipes.output.len());
        pipes.output.extend(&bytes[..length]);
        if pipes.is_worth_waking(false) {
            self.changed.notify_all();
        }
        Ok(length)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::thread;

    use super::*;

    #[test]
    fn input_and_output_larger_than_the_pipes_arrive_whole() {
        let mut sent = vec![0; 3 * PIPE_BYTES];
        fastrand::Rng::with_seed(1).fill(&mut sent);
        let (job, worker) = Jobs::default().start(1).unwrap();
        thread::spawn(|| {
            worker.run(|mut job| {
                let mut all = Vec::new();
                job.read_to_end(&mut all)?;
                Ok(job.write_all(&all)?)
            });
        });
        let mut pages = sent.chunks(PAGE_BYTES).chain([&[][..]]).peekable();
        let mut received = Vec::new();
        loop {
            let frame = job.exchange(pages.peek().copied());
            let response = Response::decode(&frame).unwrap();
            received.extend_from_slice(response.payload);
            match response.state {
                State::Running => _ = pages.next(),
                State::Full => {}
                State::Done | State::Failed => break,
            }
        }
        assert!(received == sent);
    }

    #[test]
    fn the_start_of_a_command_that_waits_for_input_is_answered_without_waiting() {
        let (job, worker) = Jobs::default().start(1).unwrap();
        let command = thread::spawn(|| worker.run(|mut job| Ok(io::copy(&mut job, &mut io::sink()).map(drop)?)));
        let time_out = Duration::from_secs(60);
        job.changed.wait_while_for(&mut job.pipes.lock(), |pipes| !pipes.is_worth_waking(false), time_out);
        assert!(job.is_ready(false));
        assert_eq!(Response::decode(&job.exchange(None)).unwrap().state, State::Running);
        assert!(!job.is_ready(false), "a client that sends nothing must not spin");
        job.exchange(Some(&[]));
        command.join().unwrap();
    }

    #[test]
    fn closing_the_handle_stops_a_command_that_nobody_reads() {
        let jobs = Jobs::default();
        let (job, worker) = jobs.start(1).unwrap();
        assert_eq!(jobs.start(1).err().unwrap().errno(), libc::EBUSY);
        let endless = thread::spawn(|| worker.run(|mut job| Ok(io::copy(&mut io::repeat(1), &mut job).map(drop)?)));
        jobs.cancel(1);
        endless.join().unwrap();
        assert_eq!(Response::decode(&job.exchange(None)).unwrap().state, State::Failed);
    }
}
