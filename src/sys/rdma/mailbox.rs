//! Messages for a thread that sleeps on descriptors.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::{AsRawFd, FromRawFd, RawFd};
use std::sync::{Mutex, MutexGuard};

use crate::sys::check;

/// Its users bound it. The lock is never held across a call that can block.
pub struct Mailbox<T> {
    queue: Mutex<VecDeque<T>>,
    eventfd: File,
}

impl<T> Mailbox<T> {
    pub fn new() -> io::Result<Mailbox<T>> {
        // SAFETY: the call takes no pointers.
        let fd = check(unsafe { libc::eventfd(0, libc::EFD_CLOEXEC | libc::EFD_NONBLOCK) })?;
        // SAFETY: the descriptor is new, so nothing else owns it.
        Ok(Mailbox { queue: Mutex::default(), eventfd: unsafe { File::from_raw_fd(fd) } })
    }

    /// Readable from a `push` until a `pop` finds nothing.
    pub fn fd(&self) -> RawFd {
        self.eventfd.as_raw_fd()
    }

    pub fn push(&self, message: T) {
        self.queue().push_back(message);
        (&self.eventfd).write_all(&1u64.to_ne_bytes()).expect("an eventfd takes any write");
    }

    pub fn pop(&self) -> Option<T> {
        let mut queue = self.queue();
        if queue.is_empty() {
            let _ = (&self.eventfd).read(&mut [0; 8]);
        }
        queue.pop_front()
    }

    /// Takes back the first message that passes `test`, if it has not been read.
    pub fn withdraw(&self, test: impl Fn(&T) -> bool) -> Option<T> {
        let mut queue = self.queue();
        let at = queue.iter().position(test)?;
        queue.remove(at)
    }

    fn queue(&self) -> MutexGuard<'_, VecDeque<T>> {
        self.queue.lock().expect("a panic ends the process")
    }
}
