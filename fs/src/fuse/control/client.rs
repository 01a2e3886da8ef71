//! The client's end of the control channel.
#![allow(unsafe_code)]

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use rustix::io::Errno;
use rustix::ioctl::{Opcode, Updater, ioctl};
use serde::de::DeserializeOwned;

use super::frame::{Call, FRAME_BYTES, IOCTL_CODE, PAGE_BYTES, Response, State, malformed};
use super::messages::Command;
use crate::{Error, Result};

/// How far a command has come.
#[derive(Clone, Copy, Debug, Default)]
pub struct Progress {
    /// Bytes dealt with so far.
    pub done_bytes: u64,
    /// Bytes in all, or 0 if that is unknown.
    pub total_bytes: u64,
}

/// An open directory of a mount. Dropping it cancels any command that is running.
pub struct Client(File);

impl Client {
    /// Opens a directory. Whether it is in a stratafs mount shows only with the first command, as `ENOTTY`.
    pub fn open(directory: &Path) -> io::Result<Self> {
        File::options().read(true).custom_flags(libc::O_DIRECTORY).open(directory).map(Self)
    }

    /// Runs a command, feeding it `input` if it takes any, and decodes its answer.
    pub fn ask<T: DeserializeOwned>(
        &self,
        command: &Command,
        input: Option<&mut dyn Read>,
        progress: &dyn Fn(Progress),
    ) -> Result<T> {
        let mut answer = Vec::new();
        self.stream(command, input, &mut answer, progress)?;
        serde_json::from_slice(&answer).map_err(|_| malformed())
    }

    /// Runs a command, and copies its output as it comes.
    pub fn stream(
        &self,
        command: &Command,
        mut input: Option<&mut dyn Read>,
        output: &mut dyn Write,
        progress: &dyn Fn(Progress),
    ) -> Result<()> {
        if command.needs_writes() {
            // Only this makes the kernel send the mtimes of open files, and their pages in large requests. If one of
            // those writes fails, the daemon knows better why.
            rustix::fs::syncfs(&self.0).ok();
        }
        let (encoded, mut frame, mut page) = (command.encode()?, [0; FRAME_BYTES], Vec::new());
        let (mut call, mut moved_bytes) = (Call::Start(&encoded), 0);
        loop {
            let response = self.exchange(call, &mut frame)?;
            if response.state == State::Failed {
                return Err(Error::new(libc::EIO, String::from_utf8_lossy(response.payload).into_owned()));
            }
            output.write_all(response.payload)?;
            if response.state == State::Done {
                return Ok(output.flush()?);
            }
            moved_bytes += response.payload.len() as u64;
            progress(Progress { done_bytes: moved_bytes.max(response.done), total_bytes: response.total });
            if call == Call::Feed(&[]) {
                input = None;
            }
            call = match &mut input {
                _ if response.state == State::Full => Call::Feed(&page),
                Some(input) => {
                    page.clear();
                    moved_bytes += input.take(PAGE_BYTES as u64).read_to_end(&mut page)? as u64;
                    Call::Feed(&page)
                }
                None => Call::Poll,
            };
        }
    }

    fn exchange<'a>(&self, call: Call, frame: &'a mut [u8; FRAME_BYTES]) -> Result<Response<'a>> {
        let encoded = call.encode();
        frame[..encoded.len()].copy_from_slice(&encoded);
        // SAFETY: the code states the size of `frame`, and FUSE reads and writes no more than a code states.
        match unsafe { ioctl(&self.0, Updater::<{ IOCTL_CODE as Opcode }, _>::new(frame)) } {
            Ok(()) => Response::decode(frame),
            Err(Errno::NOTTY | Errno::NOSYS | Errno::INVAL | Errno::OPNOTSUPP) => {
                Err(Error::new(libc::ENOTTY, "not in a mount of this release of stratafs"))
            }
            Err(Errno::PERM) => {
                Err(Error::new(libc::EPERM, "not permitted: only root and the mount's owner may do this"))
            }
            Err(error) => Err(io::Error::from(error).into()),
        }
    }
}
