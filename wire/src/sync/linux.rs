//! The real atomics and futexes.
#![allow(unsafe_code)]

pub use std::sync::atomic::{AtomicU32, AtomicU64, fence};
use std::time::Duration;

pub(crate) fn futex_wait(word: &AtomicU32, expected: u32, timeout: Duration) {
    let timeout = nix::sys::time::TimeSpec::from_duration(timeout);
    let timeout: *const libc::timespec = timeout.as_ref();
    // SAFETY: both pointers are valid for the call, and the kernel only reads through them.
    unsafe { libc::syscall(libc::SYS_futex, word.as_ptr(), libc::FUTEX_WAIT, expected, timeout) };
}

pub(crate) fn futex_wake_all(word: &AtomicU32) {
    // SAFETY: the kernel uses the address only to find the sleepers.
    unsafe { libc::syscall(libc::SYS_futex, word.as_ptr(), libc::FUTEX_WAKE, i32::MAX) };
}
