//! The one request to a block device that has no system call of its own.
#![allow(unsafe_code)]

use std::fs::File;

use rustix::ioctl::{Opcode, Setter, ioctl, opcode};

const BLKDISCARD: Opcode = opcode::none(0x12, 119);

pub(super) fn discard(device: &File, offset: u64, length_bytes: u64) -> rustix::io::Result<()> {
    // SAFETY: BLKDISCARD reads an offset and a length, as two 64-bit numbers.
    unsafe { ioctl(device, Setter::<BLKDISCARD, [u64; 2]>::new([offset, length_bytes])) }
}
