//! Running as a service: in the background, and stopped by signals.

use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;

use super::check;

/// Forks. The parent gets the child's pid; the child gets `None`, and leaves the terminal.
pub fn fork() -> io::Result<Option<u32>> {
    if fs::read_dir("/proc/self/task").is_ok_and(|threads| threads.count() > 1) {
        return Err(io::Error::other("the process has threads already"));
    }
    // SAFETY: there is no other thread whose locks the child could inherit.
    match check(unsafe { libc::fork() })? {
        // SAFETY: the call takes no pointers.
        0 => check(unsafe { libc::setsid() }).map(|_| None),
        child => Ok(Some(child as u32)),
    }
}

/// Makes `file` one of the standard streams.
pub fn redirect(stream: impl AsRawFd, file: &File) -> io::Result<()> {
    // SAFETY: both descriptors are open, and stay so.
    check(unsafe { libc::dup2(file.as_raw_fd(), stream.as_raw_fd()) }).map(drop)
}

/// Sends this process SIGTERM.
pub fn terminate() {
    // SAFETY: the calls take no pointers.
    unsafe { libc::kill(libc::getpid(), libc::SIGTERM) };
}

/// Sends SIGUSR1 to a child that has not been waited for.
pub fn halt(child: u32) {
    // SAFETY: the call takes no pointers.
    unsafe { libc::kill(child as libc::pid_t, libc::SIGUSR1) };
}

/// Scripts send memcached SIGHUP, which it survives.
pub fn ignore_hangups() {
    // SAFETY: no handler is installed.
    unsafe { libc::signal(libc::SIGHUP, libc::SIG_IGN) };
}
