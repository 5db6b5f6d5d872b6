//! Finding out what has become of a client from which nothing is being received.

use std::io;
use std::net::TcpStream;
use std::os::fd::AsRawFd;
use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};

/// How often such clients are probed.
pub const PROBE_US: u64 = 500_000;
/// A Unix socket shows a close at once. Its last commands get a minute to run, as over TCP.
const CLOSED_PROBES: u32 = 120;
/// A host that answers no keepalive for a minute is taken to be gone.
const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(2);
const KEEPALIVE_RETRIES: u32 = 30;

/// A client that closed looks like one that half-closed, until its host forgets the connection and
/// answers a keepalive with a reset.
pub fn keep_alive(stream: &TcpStream) {
    let keepalive = TcpKeepalive::new()
        .with_time(KEEPALIVE_INTERVAL)
        .with_interval(KEEPALIVE_INTERVAL)
        .with_retries(KEEPALIVE_RETRIES);
    // It fails on a Unix socket, which tells the two apart anyway.
    let _ = SockRef::from(stream).set_tcp_keepalive(&keepalive);
}

/// Whether the other side will send no more than it has. An error: it will not read either.
pub fn has_hung_up(stream: &TcpStream, probes: u32) -> io::Result<bool> {
    let mut entry = libc::pollfd { fd: stream.as_raw_fd(), events: libc::POLLRDHUP, revents: 0 };
    // SAFETY: `entry` is valid for the call to write, and the call does not wait.
    unsafe { libc::poll(&mut entry, 1, 0) };
    let fatal = if probes > CLOSED_PROBES { libc::POLLERR | libc::POLLHUP } else { libc::POLLERR };
    if entry.revents & fatal != 0 {
        return Err(io::ErrorKind::ConnectionReset.into());
    }
    Ok(entry.revents & libc::POLLRDHUP != 0)
}
