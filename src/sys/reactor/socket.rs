//! One connection and its operations in flight: at most a connect, a receive and a send.

use std::io;
use std::net::{Shutdown, TcpStream};
use std::os::fd::AsRawFd;

use io_uring::{opcode, types::Fd};
use socket2::SockAddr;

use super::Traffic;
use super::buffers::Pool;
use super::gather::Gather;
use super::probe;
use super::ring::Ring;
use super::token::{Operation, SocketId};
use crate::output::Output;

/// A client that sends this much in one turn goes over to [`Pool::Bulk`].
const BULK_BYTES: usize = 32 << 10;
/// The most that a rationed client delivers at once.
const RATION_BYTES: u32 = 8 << 10;
/// The largest send buffer that an idle socket keeps.
const IDLE_BUFFER_BYTES: usize = 4 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase<T> {
    /// Its events go to the user, with this tag.
    Open(T),
    /// Sending what is left, then discarding input until the other side closes.
    Lingering,
    /// Waiting for its operations to end.
    Closed,
}

/// It must not be dropped before it [`is_idle`](Self::is_idle) or the ring is gone. Every
/// operation here relies on that for its descriptor and its memory.
pub struct Socket<T> {
    pub id: SocketId,
    pub phase: Phase<T>,
    pub is_paused: bool,
    /// The other side has sent all it will.
    pub has_ended: bool,
    /// The turn in which it first found its pool empty, if it has had no input since.
    pub starved_since: Option<u64>,
    stream: TcpStream,
    /// Boxed, because the kernel reads it and sockets move.
    connecting_to: Option<Box<SockAddr>>,
    /// Where the next receive takes its buffers.
    pool: Pool,
    is_rationed: bool,
    /// The receive in flight: its pool, and whether it is rationed.
    receiving: Option<(Pool, bool)>,
    is_cancelling: bool,
    /// The turn of the last input, and how much came in that turn.
    burst: (u64, usize),
    /// Not empty exactly while a send is in flight.
    output: Output,
    /// Made for the first output that has loans.
    gather: Option<Box<Gather>>,
    sent_bytes: usize,
    has_sent_lately: bool,
    /// How many probes in a row have found it unwatched.
    probes: u32,
}

impl<T> Socket<T> {
    pub fn new(id: SocketId, stream: TcpStream, traffic: Traffic, phase: Phase<T>) -> Socket<T> {
        Socket {
            id,
            phase,
            is_paused: false,
            has_ended: false,
            starved_since: None,
            stream,
            connecting_to: None,
            pool: if traffic == Traffic::Peer { Pool::Peer } else { Pool::Request },
            is_rationed: false,
            receiving: None,
            is_cancelling: false,
            burst: (0, 0),
            output: Output::default(),
            gather: None,
            sent_bytes: 0,
            has_sent_lately: false,
            probes: 0,
        }
    }

    pub fn is_idle(&self) -> bool {
        self.can_send() && self.receiving.is_none()
    }

    pub fn is_receiving(&self) -> bool {
        self.receiving.is_some()
    }

    pub fn can_send(&self) -> bool {
        self.connecting_to.is_none() && self.output.is_empty()
    }

    /// Whether the next turn's input can only come through `pool`.
    #[cfg(test)]
    pub fn receives_from(&self, pool: Pool) -> bool {
        self.receiving.map_or(self.pool, |it| it.0) == pool
    }

    pub fn connect(&mut self, address: SockAddr, ring: &mut Ring) {
        assert!(self.is_idle());
        let fd = self.fd();
        let address = self.connecting_to.insert(Box::new(address));
        let connect = opcode::Connect::new(fd, address.as_ptr().cast(), address.len());
        // SAFETY: the address stays in its box until `connected`.
        unsafe { ring.push(connect.build().user_data(Operation::Connect.token(self.id))) };
    }

    /// Takes in the completion of the connect.
    pub fn connected(&mut self) {
        self.connecting_to = None;
    }

    /// Starts or cancels the receive, so that it is what the socket's state calls for.
    pub fn arm(&mut self, ring: &mut Ring) {
        let wants_input = match self.phase {
            Phase::Open(_) => !self.is_paused,
            Phase::Lingering => true,
            Phase::Closed => false,
        };
        let can_receive = !self.has_ended && self.connecting_to.is_none();
        let wanted = (wants_input && can_receive).then_some((self.pool, self.is_rationed));
        match (self.receiving, wanted) {
            (None, Some((pool, _))) => self.receive(pool, ring),
            (Some((pool, _)), _) if wanted != self.receiving && !self.is_cancelling => {
                self.is_cancelling = true;
                self.cancel(Operation::Receive(pool), ring);
            }
            _ => {}
        }
    }

    fn receive(&mut self, pool: Pool, ring: &mut Ring) {
        let entry = if pool == Pool::Bulk || self.is_rationed {
            let len_bytes = if self.is_rationed { RATION_BYTES } else { 0 };
            let receive = opcode::Recv::new(self.fd(), std::ptr::null_mut(), len_bytes);
            receive.buf_group(pool as u16).build().flags(io_uring::squeue::Flags::BUFFER_SELECT)
        } else {
            opcode::RecvMulti::new(self.fd(), pool as u16).build()
        };
        (self.receiving, self.probes) = (Some((pool, self.is_rationed)), 0);
        // SAFETY: the pools outlive the ring, and the socket is not idle until `receive_ended`.
        unsafe { ring.push(entry.user_data(Operation::Receive(pool).token(self.id))) };
    }

    /// It has no effect on a peer.
    pub fn ration(&mut self, is_rationed: bool) {
        if self.pool != Pool::Peer {
            (self.pool, self.is_rationed) = (Pool::Request, is_rationed);
        }
    }

    /// Takes in the last completion of a receive.
    pub fn receive_ended(&mut self) {
        (self.receiving, self.is_cancelling) = (None, false);
    }

    /// Picks the pool that suits the input of late, and returns whether it is a new one.
    pub fn choose_pool(&mut self, from: Pool, len_bytes: usize, turn: u64) -> bool {
        let earlier_bytes = if self.burst.0 == turn { self.burst.1 } else { 0 };
        self.burst = (turn, earlier_bytes + len_bytes);
        let pool = match from {
            _ if self.is_rationed => Pool::Request,
            Pool::Request if self.burst.1 >= BULK_BYTES => Pool::Bulk,
            Pool::Bulk if len_bytes < BULK_BYTES / 8 => Pool::Request,
            _ => self.pool,
        };
        std::mem::replace(&mut self.pool, pool) != pool
    }

    /// Sends what `fill` puts in the empty buffer, unless the socket is busy.
    pub fn send(&mut self, fill: impl FnOnce(&mut Output), ring: &mut Ring) {
        if self.can_send() {
            fill(&mut self.output);
            self.send_rest(ring);
        }
    }

    /// Takes in the completion of a send, and sends what a short one left.
    pub fn sent(&mut self, result: &io::Result<usize>, ring: &mut Ring) {
        match result {
            Ok(len_bytes) if !matches!(self.phase, Phase::Closed) => self.sent_bytes += len_bytes,
            _ => self.sent_bytes = self.output.len(),
        }
        self.has_sent_lately = true;
        self.send_rest(ring);
    }

    fn send_rest(&mut self, ring: &mut Ring) {
        if self.sent_bytes == self.output.len() {
            self.output.clear();
            self.sent_bytes = 0;
            return;
        }
        let fd = self.fd();
        let send = if self.output.is_plain() {
            let rest = &self.output.bytes[self.sent_bytes..];
            let len_bytes = rest.len().min(i32::MAX as usize) as u32;
            opcode::Send::new(fd, rest.as_ptr(), len_bytes).flags(libc::MSG_NOSIGNAL).build()
        } else {
            let gather = self.gather.get_or_insert_with(Gather::new);
            let header = gather.describe(self.output.slices(self.sent_bytes));
            opcode::SendMsg::new(fd, header).flags(libc::MSG_NOSIGNAL as u32).build()
        };
        // SAFETY: while `output` is not empty, only `sent` changes it or `gather`. Its loans keep
        // their buffers alive and unchanged.
        unsafe { ring.push(send.user_data(Operation::Send.token(self.id))) };
    }

    pub fn has_large_buffer(&self) -> bool {
        self.output.bytes.capacity() > IDLE_BUFFER_BYTES
    }

    /// Frees a large send buffer that has not been used since the last call.
    pub fn trim(&mut self) {
        if !std::mem::take(&mut self.has_sent_lately) && self.can_send() && self.has_large_buffer()
        {
            self.output = Output::default();
        }
    }

    /// Whether it is a client's, and has no receive that would report its end.
    pub fn is_unwatched(&self) -> bool {
        let is_client = self.pool != Pool::Peer && matches!(self.phase, Phase::Open(_));
        is_client && (self.is_paused || self.has_ended)
    }

    /// Whether an unwatched client has hung up behind input that is not yet received.
    pub fn probe(&mut self) -> io::Result<bool> {
        self.probes = self.probes.saturating_add(1);
        match self.probes {
            // Most are only paused for a moment.
            1 => return Ok(false),
            2 => probe::keep_alive(&self.stream),
            _ => {}
        }
        Ok(probe::has_hung_up(&self.stream, self.probes)? && !self.has_ended)
    }

    /// Tells the other side that nothing more will come.
    pub fn end_output(&self) {
        // It fails only if the connection is gone, which the receive reports.
        let _ = self.stream.shutdown(Shutdown::Write);
    }

    /// Cancels whatever is in flight.
    pub fn close(&mut self, ring: &mut Ring) {
        if matches!(std::mem::replace(&mut self.phase, Phase::Closed), Phase::Closed) {
            return;
        }
        if self.connecting_to.is_some() {
            self.cancel(Operation::Connect, ring);
        }
        if !self.output.is_empty() {
            self.cancel(Operation::Send, ring);
        }
        if !self.is_idle() {
            // Ends even an operation that the cancellation finds already running.
            let _ = self.stream.shutdown(Shutdown::Both);
        }
        self.arm(ring);
    }

    fn cancel(&self, operation: Operation, ring: &mut Ring) {
        let cancel = opcode::AsyncCancel::new(operation.token(self.id)).build();
        // SAFETY: it refers to no descriptor and no memory.
        unsafe { ring.push(cancel.user_data(Operation::Cancel.token(self.id))) };
    }

    fn fd(&self) -> Fd {
        Fd(self.stream.as_raw_fd())
    }
}
