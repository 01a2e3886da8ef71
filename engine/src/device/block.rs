//! The ioctls of a block device.
#![allow(unsafe_code)]

use std::fs::File;

use rustix::ioctl::{Getter, Opcode, Setter, ioctl, opcode};

const BLKROGET: Opcode = opcode::none(0x12, 94);
const BLKDISCARD: Opcode = opcode::none(0x12, 119);

pub(super) fn discard(device: &File, offset: u64, length_bytes: u64) -> rustix::io::Result<()> {
    // SAFETY: BLKDISCARD reads an offset and a length, as two 64-bit numbers.
    unsafe { ioctl(device, Setter::<BLKDISCARD, [u64; 2]>::new([offset, length_bytes])) }
}

pub(super) fn is_write_protected(device: &File) -> bool {
    // SAFETY: BLKROGET writes one `int`.
    unsafe { ioctl(device, Getter::<BLKROGET, libc::c_int>::new()) }.is_ok_and(|flag| flag != 0)
}
