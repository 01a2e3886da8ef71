//! Keeps resident memory close to what is in use.
#![allow(unsafe_code)]

/// Limits glibc's allocator to one arena.
///
/// By default threads get arenas of their own, and memory that is freed in one arena cannot be reused in another. Any
/// request thread may fill the cache, so in time each arena could grow to the size of the whole cache. Small
/// allocations still come from a per-thread free list, without a lock.
pub(crate) fn use_one_heap() {
    #[cfg(target_env = "gnu")]
    // SAFETY: the call sets a limit and touches no block. It is made before any other thread exists.
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 1);
    }
}
