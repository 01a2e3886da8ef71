//! The bytes of one ioctl, in each direction. Integers are little-endian, and bytes after the payload are ignored.
//!
//! A call is a tag (1 byte), the payload's length (2) and the payload.
//! A response is a state (1), the work done (8) and in all (8), the payload's length (2) and the payload.

use rustix::ioctl::opcode;

use crate::{Error, Result};

/// The largest size that the number of an ioctl can state on this architecture.
pub(super) const FRAME_BYTES: usize = max_size((opcode::none(0, 0) | opcode::read_write::<()>(0, 0)) as u32);
/// The most payload in one frame.
pub(crate) const PAGE_BYTES: usize = FRAME_BYTES - 19;
const PROTOCOL_VERSION: u8 = 1;
pub(crate) const IOCTL_CODE: u32 = opcode::read_write::<[u8; FRAME_BYTES]>(0xb9, PROTOCOL_VERSION) as u32;

/// The size lies between bit 16 and the bits of the direction. It has 14 bits on most architectures, and 13 on PowerPC,
/// MIPS and SPARC.
const fn max_size(direction_bits: u32) -> usize {
    (1 << (direction_bits.trailing_zeros() - 16)) - 1
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Call<'a> {
    /// Starts an encoded command, then polls.
    Start(&'a [u8]),
    Poll,
    /// Brings a page of the command's input. An empty one ends it.
    Feed(&'a [u8]),
}

impl<'a> Call<'a> {
    /// The payload must fit in a page.
    pub(super) fn encode(self) -> Vec<u8> {
        let (tag, payload) = match self {
            Self::Start(command) => (1, command),
            Self::Poll => (2, &[][..]),
            Self::Feed(input) => (3, input),
        };
        with_payload(vec![tag], payload)
    }

    pub(crate) fn decode(frame: &'a [u8]) -> Result<Self> {
        match frame.split_first().and_then(|(tag, rest)| Some((tag, payload(rest)?))) {
            Some((1, command)) => Ok(Self::Start(command)),
            Some((2, [])) => Ok(Self::Poll),
            Some((3, input)) => Ok(Self::Feed(input)),
            _ => Err(malformed()),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum State {
    /// The payload is output, and more may follow.
    Running,
    /// Likewise, but there was no room for the input, which must be sent again.
    Full,
    /// The payload is the last of the output.
    Done,
    /// The payload is the error's message.
    Failed,
}

#[derive(Debug, PartialEq)]
pub(super) struct Response<'a> {
    pub(super) state: State,
    pub(super) done: u64,
    pub(super) total: u64,
    pub(super) payload: &'a [u8],
}

impl<'a> Response<'a> {
    pub(super) fn encode(&self) -> Vec<u8> {
        let header = [&[self.state as u8][..], &self.done.to_le_bytes(), &self.total.to_le_bytes()].concat();
        with_payload(header, self.payload)
    }

    pub(super) fn decode(frame: &'a [u8]) -> Result<Self> {
        let decode = || {
            let (&state, rest) = frame.split_first()?;
            let (&done, rest) = rest.split_first_chunk()?;
            let (&total, rest) = rest.split_first_chunk()?;
            let state = *[State::Running, State::Full, State::Done, State::Failed].get(usize::from(state))?;
            let (done, total) = (u64::from_le_bytes(done), u64::from_le_bytes(total));
            Some(Self { state, done, total, payload: payload(rest)? })
        };
        decode().ok_or_else(malformed)
    }
}

fn with_payload(mut frame: Vec<u8>, payload: &[u8]) -> Vec<u8> {
    frame.extend((payload.len() as u16).to_le_bytes());
    frame.extend(payload);
    frame
}

fn payload(bytes: &[u8]) -> Option<&[u8]> {
    let (&length, rest) = bytes.split_first_chunk()?;
    rest.get(..usize::from(u16::from_le_bytes(length)))
}

pub(super) fn malformed() -> Error {
    Error::new(libc::EINVAL, "malformed control message")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::control::{Bytes, Command};

    #[test]
    fn a_frame_fits_the_size_field_of_each_architecture() {
        let (generic, powerpc) = (0b11 << 30, 0b111 << 29);
        assert_eq!((max_size(generic), max_size(powerpc)), (16_383, 8191));
        if cfg!(any(target_arch = "x86_64", target_arch = "aarch64")) {
            assert_eq!(IOCTL_CODE, 0xffff_b901, "the number that the first release uses");
        }
    }

    #[test]
    fn a_full_page_fits_and_reads_back() {
        let page = [7; PAGE_BYTES];
        let response = Response { state: State::Full, done: 1, total: u64::MAX, payload: &page };
        assert_eq!(response.encode().len(), FRAME_BYTES);
        assert_eq!(Response::decode(&response.encode()).unwrap(), response);
        for call in [Call::Start(&page), Call::Poll, Call::Feed(&[])] {
            assert_eq!(Call::decode(&call.encode()).unwrap(), call);
        }
    }

    #[test]
    fn mangled_frames_are_refused_or_decode_to_what_they_say() {
        let mut rng = fastrand::Rng::with_seed(1);
        let commands = [
            Command::Clone {
                version: 3,
                name: Bytes((0..=255).collect()),
                settings: vec![crate::control::Setting::Quota(Some(9))],
            },
            Command::Retain { branch: 1, rules: Some(vec!["5m:12".into()]) },
            Command::Merge { source: 1, branch: 2, dry_run: true, prefer_source: Some(false) },
        ];
        let (mut accepted, mut refused) = (0, 0);
        for command in commands.iter().cycle().take(20_000) {
            let mut frame = Call::Start(&command.encode().unwrap()).encode();
            for _ in 0..rng.usize(..3) {
                let index = rng.usize(..frame.len());
                frame[index] = rng.u8(..);
            }
            frame.resize(frame.len() + 8 - rng.usize(..10), 0);
            if let Ok(response) = Response::decode(&frame) {
                assert!(frame.starts_with(&response.encode()));
            }
            match Call::decode(&frame) {
                Ok(Call::Start(encoded)) if let Ok(decoded) = Command::decode(encoded) => {
                    assert_eq!(Command::decode(&decoded.encode().unwrap()).unwrap(), decoded);
                    accepted += 1;
                }
                _ => refused += 1,
            }
        }
        assert!(accepted > 1000 && refused > 1000, "{accepted} accepted, {refused} refused");
    }
}
