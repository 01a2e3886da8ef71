//! Makes misuse of pooled memory visible in tests: freed cells are overwritten, and valgrind is told about each cell,
//! which it would otherwise take for the inside of one large allocation.

#![allow(unsafe_code)]

const MAKE_MEM_NOACCESS: usize = 0x4d43_0000;
const MAKE_MEM_UNDEFINED: usize = 0x4d43_0001;

pub(in crate::part) fn mark_uninitialised(start: *mut u8, bytes: usize) {
    tell_valgrind([MAKE_MEM_UNDEFINED, start.addr(), bytes, 0, 0, 0]);
}

/// # Safety
/// The bytes are writable, and nothing uses them.
pub(in crate::part) unsafe fn poison(start: *mut u8, bytes: usize) {
    // SAFETY: the caller's promise.
    unsafe { start.write_bytes(0xdd, bytes) };
    tell_valgrind([MAKE_MEM_NOACCESS, start.addr(), bytes, 0, 0, 0]);
}

#[cfg(target_arch = "x86_64")]
fn tell_valgrind(request: [usize; 6]) {
    // SAFETY: the rotations add up to two whole turns, so a real processor changes only its flags. Valgrind recognises
    // the sequence, reads the request at `rax` and answers in `rdx`.
    unsafe {
        std::arch::asm!(
            "rol rdi, 3", "rol rdi, 13", "rol rdi, 61", "rol rdi, 51", "xchg rbx, rbx",
            in("rax") request.as_ptr(),
            inout("rdx") 0_usize => _,
            options(nostack),
        );
    }
}

#[cfg(not(target_arch = "x86_64"))]
fn tell_valgrind(_: [usize; 6]) {}
