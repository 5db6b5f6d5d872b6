//! One listening socket and its multishot accept.

use std::io;
use std::net::{TcpListener, TcpStream};
use std::os::fd::{AsRawFd, FromRawFd};

use io_uring::{cqueue, opcode, types::Fd};

use super::Traffic;
use super::ring::Ring;
use super::token::{Operation, SocketId};
use crate::sys::clock;

/// Out of descriptors, an accept fails at once. Meanwhile connections wait in the backlog.
const RETRY_US: u64 = 100_000;

/// It stays in its reactor until the ring is gone.
pub struct Listener {
    socket: TcpListener,
    pub traffic: Traffic,
    /// When to start accepting; never, while an accept is in flight.
    pub accept_at_us: u64,
    is_failing: bool,
}

impl Listener {
    pub fn new(socket: TcpListener, traffic: Traffic) -> Listener {
        Listener { socket, traffic, accept_at_us: 0, is_failing: false }
    }

    pub fn arm(&mut self, slot: usize, ring: &mut Ring, now_us: u64) {
        if now_us >= self.accept_at_us {
            self.accept_at_us = u64::MAX;
            let accept = opcode::AcceptMulti::new(Fd(self.socket.as_raw_fd()));
            let token = Operation::Accept.token(SocketId::new(slot, 0));
            // SAFETY: the listener outlives the ring.
            unsafe { ring.push(accept.flags(libc::SOCK_CLOEXEC).build().user_data(token)) };
        }
    }

    /// Takes in a completion of this listener's accept.
    pub fn accepted(&mut self, completion: &cqueue::Entry) -> Option<TcpStream> {
        let result = completion.result();
        let is_failing = result < 0 && result != -libc::ECONNABORTED;
        if !cqueue::more(completion.flags()) {
            self.accept_at_us = if is_failing { clock::mono_us() + RETRY_US } else { 0 };
        }
        if is_failing && !self.is_failing {
            let error = io::Error::from_raw_os_error(-result);
            tracing::warn!("cannot accept connections for now: {error}");
        }
        self.is_failing = is_failing;
        // SAFETY: a successful accept returns a new descriptor, which nothing else owns.
        (result >= 0).then(|| unsafe { TcpStream::from_raw_fd(result) })
    }
}
