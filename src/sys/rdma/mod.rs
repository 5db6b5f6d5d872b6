//! Byte streams over RDMA verbs. Only this module calls libibverbs and librdmacm.
//!
//! Each end of a reliable connection writes into a ring at the other. A turn is
//! [`Fabric::prepare`], a wait on the io_uring, [`Fabric::poll`], the events, then any sends.

mod cm;
mod connection;
mod connector;
mod device;
mod handle;
mod listener;
mod mailbox;
mod poller;
mod queues;
mod rings;
mod setup;
#[cfg(test)]
mod tests;
mod window;

use std::io;
use std::net::SocketAddr;
use std::os::fd::OwnedFd;

use slab::Slab;

use super::network::Dialled;
use super::{Event, clock};
use crate::node::Stream;
use crate::output::Output;
use cm::Target;
use connection::{Connection, Phase};
use connector::{Connector, Report, Serial};
pub use listener::Listener;
use poller::Poller;
use queues::Queues;

/// How long a late dial may go on.
const LATE_US: u64 = 60_000_000;
/// The poller's key for the connector. The others are those of connections.
const CONNECTOR_KEY: usize = usize::MAX;

/// One thread's RDMA connections. A key names one until it fails, finishes or is closed.
pub struct Fabric {
    /// First, so that its thread has stopped by the time that the queues are dropped.
    connector: Connector,
    connections: Slab<Connection>,
    poller: Poller,
    /// How long a stream waits for its dial.
    patience_us: u64,
    dialled: Vec<Dialled>,
    /// The connections that may have events in this turn.
    eventful: Vec<usize>,
    input: Box<[u8]>,
}

impl Fabric {
    /// Also gives a descriptor that is readable when [`poll`](Self::poll) has something to find.
    pub fn new(listener: Listener, patience_us: u64) -> io::Result<(Fabric, OwnedFd)> {
        let (connector, poller) = (Connector::start(listener)?, Poller::new()?);
        poller.add(connector.fd(), CONNECTOR_KEY)?;
        let signal = poller.share()?;
        let fabric = Fabric {
            connector,
            connections: Slab::new(),
            poller,
            patience_us,
            dialled: Vec::new(),
            eventful: Vec::new(),
            input: vec![0; window::MAX_WRITE_BYTES].into(),
        };
        Ok((fabric, signal))
    }

    /// [`Event::Writable`] follows, or [`Dialled::Missed`].
    pub fn dial(&mut self, address: SocketAddr, stream: Stream) -> usize {
        let (phase, deadline_us) =
            (Phase::Dialling(stream, address), clock::mono_us() + self.patience_us);
        let late = self.connections.iter_mut();
        let late = late.filter(|(_, c)| c.phase == Phase::Late(address) && c.end.is_none());
        let Some((key, connection)) = late.max_by_key(|(_, c)| c.queues.is_some()) else {
            let serial = self.connector.dial(address);
            return self.connections.insert(Connection::new(serial, phase, deadline_us));
        };
        (connection.phase, connection.deadline_us) = (phase, deadline_us);
        if connection.queues.is_some() {
            connection.open(stream);
        }
        key
    }

    /// Take all of these after each [`poll`](Self::poll).
    pub fn next_dialled(&mut self) -> Option<Dialled> {
        self.dialled.pop()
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
        let connection = &mut self.connections[key];
        if let Phase::Dialling(_, address) = connection.phase {
            // Beginning again each time, a slow dial would never finish.
            (connection.phase, connection.deadline_us) =
                (Phase::Late(address), clock::mono_us() + LATE_US);
        } else {
            release(&mut self.connections.remove(key), &self.poller, &self.connector);
        }
    }

    /// Returns credits, and says until when the thread may sleep, which is `until_us` at most.
    pub fn prepare(&mut self, until_us: u64) -> u64 {
        let wants_sleep = until_us > clock::mono_us();
        let mut wake_at_us = until_us;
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
                None => self.read_reports(),
            }
        }
        let now_us = clock::mono_us();
        self.eventful.clear();
        self.connections.retain(|key, connection| {
            connection.poll();
            let is_overdue = now_us >= connection.deadline_us;
            let too_slow = || io::Error::other("it did not answer over RDMA in time");
            match connection.phase {
                Phase::Dialling(stream, _) if let Some(error) = &connection.end => {
                    self.dialled.push(Dialled::Missed(stream, io::Error::other(error.to_string())));
                }
                Phase::Dialling(stream, address) if is_overdue => {
                    self.dialled.push(Dialled::Missed(stream, too_slow()));
                    (connection.phase, connection.deadline_us) =
                        (Phase::Late(address), now_us + LATE_US);
                }
                _ if is_overdue => connection.fail(too_slow()),
                _ => {}
            }
            self.eventful.extend(connection.has_news().then_some(key));
            let is_spent = connection.is_spent();
            if is_spent {
                release(connection, &self.poller, &self.connector);
            }
            !is_spent
        });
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
            release(&mut self.connections.remove(key), &self.poller, &self.connector);
        }
        event
    }

    fn read_reports(&mut self) {
        while let Some(report) = self.connector.next_report() {
            match report {
                Report::Accepted(serial, queues, theirs) => {
                    let key =
                        self.connections.insert(Connection::new(serial, Phase::Arrived, u64::MAX));
                    self.establish(key, queues, theirs);
                }
                Report::Connected(serial, queues, theirs) => match self.find(serial) {
                    Some(key) => self.establish(key, queues, theirs),
                    None => self.connector.close(serial, Some(queues)),
                },
                Report::Ended(serial, error) => {
                    if let Some(key) = self.find(serial) {
                        self.connections[key].fail(error);
                    }
                }
            }
        }
    }

    fn establish(&mut self, key: usize, queues: Box<Queues>, theirs: Target) {
        let (watched, connection) = (self.poller.add(queues.fd(), key), &mut self.connections[key]);
        (connection.queues, connection.target) = (Some(queues), theirs);
        match (watched, connection.phase) {
            (Err(error), _) => connection.fail(error),
            (Ok(()), Phase::Dialling(stream, _)) => connection.open(stream),
            (Ok(()), Phase::Late(address)) => {
                // The peer does not wait much longer for a handshake.
                connection.deadline_us = clock::mono_us() + 2 * self.patience_us;
                self.dialled.push(Dialled::Late(address));
            }
            (Ok(()), _) => {}
        }
    }

    fn find(&self, serial: Serial) -> Option<usize> {
        self.connections.iter().find(|(_, c)| c.serial == serial).map(|(key, _)| key)
    }
}

/// Hands a connection that is being forgotten back to the connector, to be torn down.
fn release(connection: &mut Connection, poller: &Poller, connector: &Connector) {
    let queues = connection.queues.take().inspect(|queues| poller.remove(queues.fd()));
    connector.close(connection.serial, queues);
}
