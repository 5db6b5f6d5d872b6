//! The clocks behind [`Time`].

use std::time::{SystemTime, UNIX_EPOCH};

use crate::time::Time;

/// Reads both clocks.
pub fn now() -> Time {
    let unix = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
    Time { mono_us: mono_us(), unix_us: unix.as_micros() as u64 }
}

/// Time since boot. Unlike `Instant` it counts suspend, which a lease must not outlive.
pub fn mono_us() -> u64 {
    let mut time = libc::timespec::default();
    // SAFETY: `time` is valid for the call to write.
    let result = unsafe { libc::clock_gettime(libc::CLOCK_BOOTTIME, &mut time) };
    assert_eq!(result, 0, "CLOCK_BOOTTIME cannot be read");
    time.tv_sec as u64 * 1_000_000 + time.tv_nsec as u64 / 1000
}
