//! Keeps resident memory close to what is in use.
#![allow(unsafe_code)]

/// glibc gives each thread a heap of its own, and what is freed in one is of no use to another. The cache is filled by
/// whichever threads are serving requests, so in time each of their heaps could grow to the size of the whole cache.
///
/// Short-lived small blocks still come from each thread's own free list, without a lock.
pub(crate) fn use_one_heap() {
    #[cfg(target_env = "gnu")]
    // SAFETY: the call sets a limit and touches no block. It is made before any other thread exists.
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 1);
    }
}
