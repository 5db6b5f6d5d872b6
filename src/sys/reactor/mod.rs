//! One thread's TCP sockets on one io_uring.
//!
//! A turn is [`Reactor::wait`], then [`Reactor::next_event`] until it gives `None`, then any sends
//! and closes. Those are only queued: the next `wait` submits them all in one system call.

mod buffers;
mod events;
mod gather;
mod listener;
mod probe;
mod ring;
mod socket;
mod starved;
#[cfg(test)]
mod tests;
mod token;

use std::collections::VecDeque;
use std::io;
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;

use io_uring::{opcode, types::Fd};
use slab::Slab;

use super::{Doorbell, clock, net};
use crate::output::Output;
use buffers::{Buffers, Pool};
pub use events::Event;
use listener::Listener;
use probe::PROBE_US;
use ring::Ring;
pub use ring::check_io_uring;
use socket::{Phase, Socket};
use starved::Starved;
use token::Operation;
pub use token::SocketId;

/// How long, and how many, finished sockets wait for the other side to close.
const LINGER_US: u64 = 2_000_000;
const MAX_LINGERING: usize = 128;
/// How long a large send buffer may lie unused.
const TRIM_US: u64 = 500_000;
const MAX_SLEEP_US: u64 = 3_600_000_000;

/// Who is at the other end of a socket.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Traffic {
    Client,
    Peer,
}

/// Drives sockets, each tagged with a `T` that comes back in its events.
pub struct Reactor<T> {
    /// First, so that it is dropped before everything that its operations use.
    ring: Ring,
    pools: [Buffers; 3],
    doorbell: Arc<Doorbell>,
    is_doorbell_armed: bool,
    /// Another source of events, and whether a poll of it is in flight.
    watched: Option<(OwnedFd, bool)>,
    listeners: Vec<Listener>,
    sockets: Slab<Socket<T>>,
    generation: u32,
    turn: u64,
    /// By pool, the sockets that found it empty. They go first when it is full again.
    starved: [Starved; 3],
    /// Other sockets whose receive may need starting or cancelling.
    to_arm: Vec<SocketId>,
    /// With their deadlines, oldest first.
    lingering: VecDeque<(SocketId, u64)>,
    trim_at_us: Option<u64>,
    is_rationed: bool,
    probe_at_us: Option<u64>,
    /// Sockets to probe in this turn.
    to_probe: Vec<SocketId>,
}

impl<T: Copy> Reactor<T> {
    /// Call it on the thread that will use it. `doorbell` ends its waits.
    pub fn new(doorbell: Arc<Doorbell>) -> io::Result<Reactor<T>> {
        let [request, bulk, peer] = Pool::ALL.map(Buffers::new);
        let pools = [request?, bulk?, peer?];
        let ring = Ring::new()?;
        for pool in &pools {
            // SAFETY: the pools are dropped after the ring, here and as fields.
            unsafe { pool.register(&ring) }.map_err(ring::explain)?;
        }
        Ok(Reactor {
            ring,
            pools,
            doorbell,
            is_doorbell_armed: false,
            watched: None,
            listeners: Vec::new(),
            sockets: Slab::new(),
            generation: 0,
            turn: 0,
            starved: Default::default(),
            to_arm: Vec::new(),
            lingering: VecDeque::new(),
            trim_at_us: None,
            is_rationed: false,
            probe_at_us: None,
            to_probe: Vec::new(),
        })
    }

    /// Accepts from `listener` from now on.
    pub fn listen(&mut self, listener: TcpListener, traffic: Traffic) {
        self.listeners.push(Listener::new(listener, traffic));
    }

    /// From now on no wait sleeps while `fd` is readable. Call it once at most.
    pub fn watch(&mut self, fd: OwnedFd) {
        assert!(self.watched.replace((fd, false)).is_none());
    }

    /// Whether the last wait found the watched descriptor readable. Ask after every wait, before
    /// taking the events.
    pub fn take_signal(&mut self) -> bool {
        let Some((_, is_polling)) = &mut self.watched else { return false };
        let is_signalled = self.ring.has_completed(Operation::Watch.token(SocketId::default()));
        *is_polling &= !is_signalled;
        is_signalled
    }

    /// Starts receiving from a connected socket.
    pub fn adopt(&mut self, stream: TcpStream, traffic: Traffic, tag: T) -> SocketId {
        self.insert(stream, traffic, Phase::Open(tag))
    }

    /// Connects to a peer. [`Event::Writable`] or [`Event::Failed`] follows.
    pub fn connect(&mut self, address: SocketAddr, tag: T) -> io::Result<SocketId> {
        let id = self.adopt(net::tcp_socket(address)?.into(), Traffic::Peer, tag);
        self.sockets[id.slot()].connect(address.into(), &mut self.ring);
        Ok(id)
    }

    /// Sends a client that is not wanted one message, and closes.
    pub fn refuse(&mut self, stream: TcpStream, message: &[u8]) {
        let id = self.insert(stream, Traffic::Client, Phase::Lingering);
        self.send(id, |output| output.bytes.extend_from_slice(message));
        self.finish(id);
    }

    /// If the socket is connected and has no send in flight, sends what `fill` puts in the empty
    /// buffer. Returns whether it is now busy; if so, [`Event::Writable`] follows.
    pub fn send(&mut self, id: SocketId, fill: impl FnOnce(&mut Output)) -> bool {
        let Some(socket) = find(&mut self.sockets, id) else { return false };
        socket.send(fill, &mut self.ring);
        if self.trim_at_us.is_none() && socket.has_large_buffer() {
            self.trim_at_us = Some(clock::mono_us() + TRIM_US);
        }
        !socket.can_send()
    }

    /// Stops or resumes receiving. Bytes that the kernel has handed over still arrive.
    pub fn set_paused(&mut self, id: SocketId, is_paused: bool) {
        if let Some(socket) = find(&mut self.sockets, id)
            && socket.is_paused != is_paused
        {
            socket.is_paused = is_paused;
            self.to_arm.push(id);
        }
    }

    /// While rationed, a client delivers a few KiB per turn at most, and so stops right at a pause.
    pub fn ration_clients(&mut self, is_rationed: bool) {
        if std::mem::replace(&mut self.is_rationed, is_rationed) != is_rationed {
            for (_, socket) in &mut self.sockets {
                socket.ration(is_rationed);
                self.to_arm.push(socket.id);
            }
        }
    }

    /// Closes once the other side has. A close with input unread would reset the connection, and
    /// that can destroy the last reply on its way. No more events follow.
    pub fn finish(&mut self, id: SocketId) {
        let Some(socket) = find(&mut self.sockets, id) else { return };
        socket.phase = Phase::Lingering;
        self.settle(id);
        if find(&mut self.sockets, id).is_some() {
            self.to_arm.push(id);
            self.lingering.retain(|&(id, _)| find(&mut self.sockets, id).is_some());
            self.lingering.push_back((id, clock::mono_us() + LINGER_US));
        }
    }

    /// Closes now, whatever is unsent. No more events follow.
    pub fn close(&mut self, id: SocketId) {
        if let Some(socket) = find(&mut self.sockets, id) {
            socket.close(&mut self.ring);
            self.settle(id);
        }
    }

    /// Submits what is queued, then sleeps until something completes, the doorbell rings, or the
    /// monotonic clock reaches `until_us`. It may return sooner.
    pub fn wait(&mut self, until_us: u64) -> io::Result<()> {
        let now_us = clock::mono_us();
        self.turn += 1;
        self.run_timers(now_us);
        self.arm(now_us);
        let sleep_us = self.next_timer_us().min(until_us).saturating_sub(now_us).min(MAX_SLEEP_US);
        self.doorbell.doze(sleep_us > 0, |may_sleep| {
            self.ring.enter(Duration::from_micros(if may_sleep { sleep_us } else { 0 }))
        })
    }

    fn insert(&mut self, stream: TcpStream, traffic: Traffic, phase: Phase<T>) -> SocketId {
        self.generation = self.generation.wrapping_add(1);
        let id = SocketId::new(self.sockets.vacant_key(), self.generation);
        self.sockets.insert(Socket::new(id, stream, traffic, phase));
        self.sockets[id.slot()].ration(self.is_rationed);
        self.to_arm.push(id);
        id
    }

    /// Takes a socket that the user has given up as far toward its end as it can go.
    fn settle(&mut self, id: SocketId) {
        let socket = &mut self.sockets[id.slot()];
        if matches!(socket.phase, Phase::Lingering) && socket.can_send() {
            if socket.has_ended { socket.close(&mut self.ring) } else { socket.end_output() }
        }
        if matches!(socket.phase, Phase::Closed) && socket.is_idle() {
            self.sockets.remove(id.slot());
        }
    }

    fn arm(&mut self, now_us: u64) {
        self.pools.iter_mut().for_each(Buffers::publish);
        Pool::ALL.into_iter().for_each(|pool| self.arm_starved(pool));
        for id in self.to_arm.drain(..) {
            if let Some(socket) = find(&mut self.sockets, id) {
                socket.arm(&mut self.ring);
                if socket.is_unwatched() {
                    self.probe_at_us.get_or_insert(now_us + PROBE_US);
                }
            }
        }
        for (slot, listener) in self.listeners.iter_mut().enumerate() {
            listener.arm(slot, &mut self.ring, now_us);
        }
        if !std::mem::replace(&mut self.is_doorbell_armed, true) {
            let fd = Fd(self.doorbell.as_fd().as_raw_fd());
            let poll = opcode::PollAdd::new(fd, libc::POLLIN as u32).multi(true).build();
            let token = Operation::Doorbell.token(SocketId::default());
            // SAFETY: the doorbell outlives the ring.
            unsafe { self.ring.push(poll.user_data(token)) };
        }
        // One shot at a time: a multishot poll reports edges, and would miss what was left unread.
        if let Some((fd, is_polling @ false)) = &mut self.watched {
            *is_polling = true;
            let poll = opcode::PollAdd::new(Fd(fd.as_raw_fd()), libc::POLLIN as u32).build();
            // SAFETY: the descriptor outlives the ring.
            unsafe { self.ring.push(poll.user_data(Operation::Watch.token(SocketId::default()))) };
        }
    }

    /// Any more than the pool has buffers would only be refused again, turn after turn.
    fn arm_starved(&mut self, pool: Pool) {
        let mut buffers = pool.buffers();
        while buffers > 0
            && let Some(id) = self.starved[pool as usize].pop()
        {
            if let Some(socket) = find(&mut self.sockets, id).filter(|it| !it.is_receiving()) {
                socket.arm(&mut self.ring);
                buffers -= u16::from(socket.is_receiving());
            }
        }
    }

    fn run_timers(&mut self, now_us: u64) {
        while let Some(&(id, deadline_us)) = self.lingering.front()
            && (now_us >= deadline_us || self.lingering.len() > MAX_LINGERING)
        {
            self.lingering.pop_front();
            self.close(id);
        }
        if self.trim_at_us.is_some_and(|at_us| now_us >= at_us) {
            self.sockets.iter_mut().for_each(|(_, socket)| socket.trim());
            let any_left = self.sockets.iter().any(|(_, socket)| socket.has_large_buffer());
            self.trim_at_us = any_left.then_some(now_us + TRIM_US);
        }
        if self.probe_at_us.is_some_and(|at_us| now_us >= at_us) {
            let unwatched = self.sockets.iter().filter(|(_, socket)| socket.is_unwatched());
            self.to_probe = unwatched.map(|(_, socket)| socket.id).collect();
            self.probe_at_us = (!self.to_probe.is_empty()).then_some(now_us + PROBE_US);
        }
    }

    fn next_timer_us(&self) -> u64 {
        // Those that were armed may have no input, and then nothing would end the sleep.
        if !self.starved.iter().all(Starved::is_empty) {
            return 0;
        }
        let accepts = self.listeners.iter().map(|listener| listener.accept_at_us);
        let linger = self.lingering.front().map(|&(_, deadline_us)| deadline_us);
        let probe = if self.to_probe.is_empty() { self.probe_at_us } else { Some(0) };
        accepts.chain(linger).chain(self.trim_at_us).chain(probe).min().unwrap_or(u64::MAX)
    }
}

/// The socket, unless it has been closed.
fn find<T>(sockets: &mut Slab<Socket<T>>, id: SocketId) -> Option<&mut Socket<T>> {
    let socket = sockets.get_mut(id.slot())?;
    (socket.id == id && !matches!(socket.phase, Phase::Closed)).then_some(socket)
}
