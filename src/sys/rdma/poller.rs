//! An epoll that gathers a worker's RDMA channels, so that its io_uring has one thing to watch.

use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::{io, ptr};

use crate::sys::check;

const BATCH: usize = 64;

/// Level-triggered: it stays readable until every channel has been read.
pub struct Poller(OwnedFd);

impl Poller {
    pub fn new() -> io::Result<Poller> {
        // SAFETY: the call takes no pointers.
        let fd = check(unsafe { libc::epoll_create1(libc::EPOLL_CLOEXEC) })?;
        // SAFETY: the descriptor is new, so nothing else owns it.
        Ok(Poller(unsafe { OwnedFd::from_raw_fd(fd) }))
    }

    pub fn share(&self) -> io::Result<OwnedFd> {
        self.0.try_clone()
    }

    /// Watches `fd` until it is removed or closed.
    pub fn add(&self, fd: RawFd, key: usize) -> io::Result<()> {
        let mut event = libc::epoll_event { events: libc::EPOLLIN as u32, u64: key as u64 };
        // SAFETY: `event` is valid for the call to read.
        check(unsafe { libc::epoll_ctl(self.0.as_raw_fd(), libc::EPOLL_CTL_ADD, fd, &mut event) })
            .map(drop)
    }

    pub fn remove(&self, fd: RawFd) {
        // SAFETY: this operation reads no event. It fails only if `fd` is not watched.
        unsafe { libc::epoll_ctl(self.0.as_raw_fd(), libc::EPOLL_CTL_DEL, fd, ptr::null_mut()) };
    }

    /// The keys of some descriptors that are readable now.
    pub fn ready(&self) -> impl Iterator<Item = usize> + use<> {
        let mut events = [libc::epoll_event { events: 0, u64: 0 }; BATCH];
        // SAFETY: `events` is as long as stated.
        let count =
            unsafe { libc::epoll_wait(self.0.as_raw_fd(), events.as_mut_ptr(), BATCH as i32, 0) };
        events.into_iter().take(count.max(0) as usize).map(|event| event.u64 as usize)
    }
}
