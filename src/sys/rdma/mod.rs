//! Byte streams over RDMA verbs. Only this module calls libibverbs and librdmacm.
//!
//! Each end of a reliable connection writes into a ring at the other. A turn is
//! [`Fabric::prepare`], a wait on the io_uring, [`Fabric::poll`], the events, then any sends.

mod cm;
mod connection;
mod handle;
mod listener;
mod poller;
mod queues;
mod rings;
#[cfg(test)]
mod tests;
mod window;

use std::io;
use std::net::SocketAddr;
use std::os::fd::OwnedFd;

use slab::Slab;

use super::{Event, clock};
use crate::node::Stream;
use crate::output::Output;
use cm::{Id, Step, Target};
use connection::{Connection, Phase};
pub use listener::Listener;
use poller::Poller;

/// Anyone who can reach the port can make us lock memory until the handshake fails, so past this
/// many connections requests are rejected.
const MAX_CONNECTIONS: usize = 256;
const RELISTEN_US: u64 = 1_000_000;
/// The poller's key for rdma_cm. The others are those of connections.
const CM_KEY: usize = usize::MAX;

/// One thread's RDMA connections. A key names one until it fails, finishes or is closed.
pub struct Fabric {
    connections: Slab<Connection>,
    listener: Listener,
    listen_at_us: u64,
    poller: Poller,
    /// How long connecting may take.
    patience_us: u64,
    /// The connections that may have events in this turn.
    eventful: Vec<usize>,
    input: Box<[u8]>,
    /// So that each cause is logged once.
    last_refusal: Option<String>,
}

impl Fabric {
    /// Also gives a descriptor that is readable when [`poll`](Self::poll) has something to find.
    pub fn new(listener: Listener, patience_us: u64) -> io::Result<(Fabric, OwnedFd)> {
        let poller = Poller::new()?;
        poller.add(listener.channel.fd(), CM_KEY)?;
        let signal = poller.share()?;
        let fabric = Fabric {
            connections: Slab::new(),
            listener,
            listen_at_us: u64::MAX,
            poller,
            patience_us,
            eventful: Vec::new(),
            input: vec![0; window::MAX_WRITE_BYTES].into(),
            last_refusal: None,
        };
        Ok((fabric, signal))
    }

    /// [`Event::Writable`] follows, or a [failed dial](Self::take_failed_dial).
    pub fn dial(&mut self, address: SocketAddr, stream: Stream) -> io::Result<usize> {
        let id = Id::resolve(&self.listener.channel, address)?;
        Ok(self.insert(id, Phase::Dialling(stream)))
    }

    pub fn take_failed_dial(&mut self) -> Option<(Stream, io::Error)> {
        let (key, failure) = self.connections.iter_mut().find_map(|(key, connection)| {
            let Phase::Dialling(stream) = connection.phase else { return None };
            Some((key, (stream, connection.end.take()?)))
        })?;
        self.close(key);
        Some(failure)
    }

    /// A connection that a peer has made. [`Open`](Self::open) or close it.
    pub fn arrival(&self) -> Option<usize> {
        self.connections.iter().find(|(_, c)| c.phase == Phase::Arrived).map(|(key, _)| key)
    }

    /// [`Event::Writable`] follows.
    pub fn open(&mut self, key: usize, stream: Stream) {
        self.connections[key].open(stream);
    }

    /// As [`Reactor::send`](super::reactor::Reactor::send), but posts at once.
    pub fn send(&mut self, key: usize, fill: impl FnOnce(&mut Output)) -> bool {
        self.connections[key].send(fill)
    }

    /// Closes an open connection once all that was sent has arrived.
    pub fn finish(&mut self, key: usize) {
        self.connections[key].finish(clock::mono_us());
    }

    pub fn close(&mut self, key: usize) {
        self.connections.remove(key);
    }

    /// Returns credits, and says until when the thread may sleep, which is `until_us` at most.
    pub fn prepare(&mut self, until_us: u64) -> u64 {
        let wants_sleep = until_us > clock::mono_us();
        let mut wake_at_us = until_us.min(self.listen_at_us);
        for (_, connection) in &mut self.connections {
            // In this order, a completion is either found now or signals the descriptor.
            if wants_sleep {
                connection.arm();
            }
            connection.poll();
            let due_us = if connection.has_news() { 0 } else { connection.deadline_us };
            wake_at_us = wake_at_us.min(due_us);
        }
        wake_at_us
    }

    /// Fixes this turn's input. It makes no system call unless the descriptor `is_signalled`.
    pub fn poll(&mut self, is_signalled: bool) {
        for key in is_signalled.then(|| self.poller.ready()).into_iter().flatten() {
            match self.connections.get_mut(key) {
                Some(connection) => connection.disarm(),
                None => self.read_channel(),
            }
        }
        let now_us = clock::mono_us();
        self.eventful.clear();
        self.connections.retain(|key, connection| {
            connection.poll();
            if now_us >= connection.deadline_us && connection.phase != Phase::Arrived {
                connection.fail(io::Error::other("it did not answer over RDMA in time"));
            }
            self.eventful.extend(connection.has_news().then_some(key));
            !connection.is_spent()
        });
        if now_us >= self.listen_at_us {
            let is_back = self.listener.listen().is_ok();
            self.listen_at_us = if is_back { u64::MAX } else { now_us + RELISTEN_US };
        }
    }

    /// The next event of this turn. A stream that the peer has closed fails.
    pub fn next_event(&mut self) -> Option<Event<'_, Stream>> {
        let has_event = |c: &Connection| matches!(c.phase, Phase::Open(_)) && c.has_news();
        while !self.connections.get(*self.eventful.last()?).is_some_and(has_event) {
            self.eventful.pop();
        }
        let key = *self.eventful.last()?;
        let event = self.connections[key].next_event(&mut self.input);
        if matches!(event, Some(Event::Failed(..))) {
            self.connections.remove(key);
        }
        event
    }

    fn read_channel(&mut self) {
        // Bounded, so that a flood of requests cannot keep the worker from its other work.
        for _ in 0..MAX_CONNECTIONS {
            match self.listener.channel.next_event() {
                Some(cm::Event::Request(id, theirs)) => self.answer(id, theirs),
                Some(cm::Event::Step(id, step)) => self.advance(id, step),
                None => return,
            }
        }
    }

    /// Dropping an id rejects its request.
    fn answer(&mut self, id: Id, theirs: io::Result<Target>) {
        let Some(theirs) = theirs.ok().filter(|_| self.connections.len() < MAX_CONNECTIONS) else {
            return;
        };
        let key = self.insert(id, Phase::Accepting);
        if let Err(error) = self.connections[key].accept(theirs, &self.poller, key) {
            if self.last_refusal.replace(error.to_string()) != self.last_refusal {
                tracing::warn!("cannot accept a link over RDMA: {error}");
            }
            self.close(key);
        }
    }

    fn advance(&mut self, id: *mut rdma_sys::rdma_cm_id, step: Step) {
        if let Some((key, connection)) = self.connections.iter_mut().find(|(_, c)| c.id.raw() == id)
        {
            if let Err(error) = connection.advance(step, &self.poller, key) {
                connection.fail(error);
            }
        } else if let Step::Failed(error) = step {
            tracing::warn!("not listening for RDMA on {} for now: {error}", self.listener.address);
            (self.listener.id, self.listen_at_us) = (None, clock::mono_us() + RELISTEN_US);
        }
    }

    fn insert(&mut self, id: Id, phase: Phase) -> usize {
        self.connections.insert(Connection::new(id, phase, clock::mono_us() + self.patience_us))
    }
}
