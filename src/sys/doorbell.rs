//! Waking a worker, with a system call only if it sleeps.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::{AsFd, BorrowedFd, FromRawFd};
use std::sync::atomic::{AtomicU8, Ordering};

const AWAKE: u8 = 0;
const ASLEEP: u8 = 1;
const RUNG: u8 = 2;

/// Other threads leave work for its owner and then [`ring`](Self::ring). The owner looks for work
/// after every [`doze`](Self::doze), so nothing left before a ring is slept through.
#[repr(align(128))] // Each on cache lines of its own.
pub struct Doorbell {
    state: AtomicU8,
    eventfd: File,
}

impl Doorbell {
    pub fn new() -> io::Result<Doorbell> {
        // SAFETY: the call takes no pointers.
        let fd = super::check(unsafe { libc::eventfd(0, libc::EFD_CLOEXEC) })?;
        // SAFETY: the descriptor is new, so nothing else owns it.
        let eventfd = unsafe { File::from_raw_fd(fd) };
        Ok(Doorbell { state: AtomicU8::new(AWAKE), eventfd })
    }

    /// Ends the owner's sleep, or prevents its next.
    pub fn ring(&self) {
        if self.state.swap(RUNG, Ordering::AcqRel) == ASLEEP {
            // The owner polls for edges and never reads: the counter has room for 2^64 rings.
            (&self.eventfd).write_all(&1u64.to_ne_bytes()).expect("an eventfd takes any write");
        }
    }

    /// Runs `wait`, telling it whether it may block until the descriptor signals.
    pub(super) fn doze<R>(&self, wants_sleep: bool, wait: impl FnOnce(bool) -> R) -> R {
        let result = wait(wants_sleep && self.state.swap(ASLEEP, Ordering::AcqRel) == AWAKE);
        // A swap, not a store, to see the work of whoever rang.
        self.state.swap(AWAKE, Ordering::AcqRel);
        result
    }
}

impl AsFd for Doorbell {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.eventfd.as_fd()
    }
}
