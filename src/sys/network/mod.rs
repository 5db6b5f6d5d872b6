//! One worker's streams, each carried by TCP or by RDMA.
//!
//! A turn is [`Network::wait`], [`Network::accept_rdma`], [`Network::next_event`] until it gives
//! `None`, then any dials, sends and closes.

mod dials;
mod port;
#[cfg(test)]
pub(super) mod tests;

use std::io;
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;

use super::rdma::Fabric;
use super::reactor::{Reactor, SocketId};
use super::{Doorbell, Event, Traffic, clock};
use crate::node::Stream;
use crate::output::Output;
pub(super) use dials::Dialled;
use dials::Dials;
pub use port::{PeerPort, Transport, check_rdma};

pub struct Network {
    reactor: Reactor<Stream>,
    fabric: Option<Fabric>,
    /// Whether peers may use TCP.
    has_tcp: bool,
    wires: Wires,
    dials: Dials,
    /// Dials that have failed outside the reactor, and are yet to be reported.
    failed: Vec<(Stream, io::Error)>,
}

#[derive(Clone, Copy)]
enum Wire {
    Tcp(SocketId),
    Rdma(usize),
}

#[derive(Default)]
struct Wires {
    clients: Vec<Option<Wire>>,
    peers: Vec<Option<Wire>>,
}

impl Network {
    /// Call it on the thread that will use it. `doorbell` ends its waits.
    pub fn new(doorbell: Arc<Doorbell>) -> io::Result<Network> {
        let (wires, dials, failed) = Default::default();
        let reactor = Reactor::new(doorbell)?;
        Ok(Network { reactor, fabric: None, has_tcp: true, wires, dials, failed })
    }

    pub fn listen_for_clients(&mut self, listener: TcpListener) {
        self.reactor.listen(listener, Traffic::Client);
    }

    /// Call it once at most. A dial waits `patience_us` for RDMA if it can fall back.
    pub fn listen_for_peers(&mut self, port: PeerPort, patience_us: u64) -> io::Result<()> {
        self.has_tcp = port.tcp.is_some();
        if let Some(listener) = port.tcp {
            self.reactor.listen(listener, Traffic::Peer);
        }
        if let Some(listener) = port.rdma {
            let patience_us = if self.has_tcp { patience_us } else { 4 * patience_us };
            let (fabric, signal) = Fabric::new(listener, patience_us)?;
            self.fabric = Some(fabric);
            self.reactor.watch(signal);
        }
        Ok(())
    }

    /// Starts receiving from an accepted socket.
    pub fn adopt(&mut self, socket: TcpStream, stream: Stream) {
        let is_peer = matches!(stream, Stream::Peer(_));
        let traffic = if is_peer { Traffic::Peer } else { Traffic::Client };
        *self.wires.of(stream) = Some(Wire::Tcp(self.reactor.adopt(socket, traffic, stream)));
    }

    /// Sends a client that is not wanted one message, and closes.
    pub fn refuse(&mut self, socket: TcpStream, message: &[u8]) {
        self.reactor.refuse(socket, message);
    }

    /// Takes the RDMA connections that peers have made. `open` names each, or turns it away.
    /// [`Event::Writable`] follows.
    pub fn accept_rdma(&mut self, mut open: impl FnMut() -> Option<Stream>) {
        let Some(fabric) = &mut self.fabric else { return };
        while let Some(key) = fabric.arrival() {
            if let Some(stream) = open() {
                fabric.open(key, stream);
                *self.wires.of(stream) = Some(Wire::Rdma(key));
            } else {
                fabric.close(key);
            }
        }
    }

    /// Connects to a peer. [`Event::Writable`] or [`Event::Failed`] follows.
    pub fn dial(&mut self, stream: Stream, address: SocketAddr) {
        let is_steady = self.dials.begin(stream, address, clock::mono_us());
        let fabric = self.fabric.as_mut().filter(|_| is_steady || !self.has_tcp);
        match fabric.map(|fabric| fabric.dial(address, stream)) {
            Some(key) => *self.wires.of(stream) = Some(Wire::Rdma(key)),
            None => self.dial_tcp(stream, address),
        }
    }

    fn fall_back(&mut self, stream: Stream, cause: io::Error) {
        *self.wires.of(stream) = None;
        let address = self.dials.miss(stream, cause.to_string(), !self.has_tcp);
        if self.has_tcp {
            self.dial_tcp(stream, address)
        } else {
            self.failed.push((stream, cause))
        }
    }

    /// Breaks the link that stood in for a late dial. Dialled again, it finds RDMA connected.
    fn leave_tcp(&mut self, address: SocketAddr) {
        if let Some(stream) = self.dials.fallback_to(address) {
            tracing::info!("the link to {address} moves to RDMA");
            self.close(stream);
            self.failed.push((stream, io::Error::other("RDMA has connected after all")));
        }
    }

    fn dial_tcp(&mut self, stream: Stream, address: SocketAddr) {
        match self.reactor.connect(address, stream) {
            Ok(id) => *self.wires.of(stream) = Some(Wire::Tcp(id)),
            Err(error) => self.failed.push((stream, error)),
        }
    }

    /// Whether the stream has been adopted or dialled, and has not failed or been closed.
    pub fn has(&self, stream: Stream) -> bool {
        self.wires.get(stream).is_some()
    }

    pub fn is_rdma(&self, stream: Stream) -> bool {
        matches!(self.wires.get(stream), Some(Wire::Rdma(_)))
    }

    /// If the stream is connected and not busy, sends what `fill` puts in the empty buffer. Returns
    /// whether it is now busy; if so, [`Event::Writable`] follows.
    pub fn send(&mut self, stream: Stream, fill: impl FnOnce(&mut Output)) -> bool {
        match (self.wires.get(stream), &mut self.fabric) {
            (Some(Wire::Tcp(id)), _) => self.reactor.send(id, fill),
            (Some(Wire::Rdma(key)), Some(fabric)) => fabric.send(key, fill),
            _ => false,
        }
    }

    /// Stops or resumes receiving from a client. Peers are held back by credits instead.
    pub fn set_paused(&mut self, stream: Stream, is_paused: bool) {
        if let Some(Wire::Tcp(id)) = self.wires.get(stream) {
            self.reactor.set_paused(id, is_paused);
        }
    }

    /// See [`Reactor::ration_clients`].
    pub fn ration_clients(&mut self, is_rationed: bool) {
        self.reactor.ration_clients(is_rationed);
    }

    /// Closes a stream that is not busy, without losing what was sent. No more events follow.
    pub fn finish(&mut self, stream: Stream) {
        match (self.forget(stream), &mut self.fabric) {
            (Some(Wire::Tcp(id)), _) => self.reactor.finish(id),
            (Some(Wire::Rdma(key)), Some(fabric)) => fabric.finish(key),
            _ => {}
        }
    }

    /// Closes now, whatever is unsent. No more events follow.
    pub fn close(&mut self, stream: Stream) {
        match (self.forget(stream), &mut self.fabric) {
            (Some(Wire::Tcp(id)), _) => self.reactor.close(id),
            (Some(Wire::Rdma(key)), Some(fabric)) => fabric.close(key),
            _ => {}
        }
    }

    fn forget(&mut self, stream: Stream) -> Option<Wire> {
        self.dials.forget(stream);
        self.failed.retain(|(failed, _)| *failed != stream);
        self.wires.of(stream).take()
    }

    /// Submits what is queued, sleeps until something happens or the monotonic clock reaches
    /// `until_us`, and fixes the next turn's input. Even a wait until 0 enters the io_uring, so
    /// spinning on it starves nothing.
    pub fn wait(&mut self, until_us: u64) -> io::Result<()> {
        let until_us = if self.failed.is_empty() { until_us } else { 0 };
        let Some(fabric) = &mut self.fabric else { return self.reactor.wait(until_us) };
        self.reactor.wait(fabric.prepare(until_us))?;
        fabric.poll(self.reactor.take_signal());
        while let Some(dialled) = self.fabric.as_mut().and_then(Fabric::next_dialled) {
            match dialled {
                Dialled::Missed(stream, cause) => self.fall_back(stream, cause),
                Dialled::Late(address) => self.leave_tcp(address),
            }
        }
        Ok(())
    }

    /// The next event of this turn.
    pub fn next_event(&mut self) -> Option<Event<'_, Stream>> {
        let event = (self.failed.pop().map(|(stream, error)| Event::Failed(stream, error)))
            .or_else(|| self.fabric.as_mut()?.next_event())
            .or_else(|| self.reactor.next_event())?;
        match event {
            Event::Writable(stream @ Stream::Peer(_)) => {
                let is_rdma = matches!(self.wires.get(stream), Some(Wire::Rdma(_)));
                self.dials.succeed(stream, is_rdma, clock::mono_us);
            }
            Event::Failed(stream, _) => {
                self.dials.forget(stream);
                *self.wires.of(stream) = None;
            }
            _ => {}
        }
        Some(event)
    }
}

impl Wires {
    fn get(&self, stream: Stream) -> Option<Wire> {
        match stream {
            Stream::Client(at) => *self.clients.get(at as usize)?,
            Stream::Peer(at) => *self.peers.get(at as usize)?,
        }
    }

    fn of(&mut self, stream: Stream) -> &mut Option<Wire> {
        let (wires, at) = match stream {
            Stream::Client(at) => (&mut self.clients, at as usize),
            Stream::Peer(at) => (&mut self.peers, at as usize),
        };
        if at >= wires.len() {
            wires.resize(at + 1, None);
        }
        &mut wires[at]
    }
}
