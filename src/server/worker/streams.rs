//! The logic's streams, carried by TCP sockets. Nothing else in a worker knows the transport.

use std::io;
use std::net::TcpStream;

use super::dealer::Dealer;
use crate::node::{Flow, Stream, Worker};
use crate::sys::{Event, Reactor, SocketId, Traffic};

const REFUSAL: &[u8] = b"ERROR Too many open connections\r\n";

pub struct Streams {
    reactor: Reactor<Stream>,
    dealer: Dealer,
    clients: Vec<Option<SocketId>>,
    peers: Vec<Option<SocketId>>,
    /// Their send or connect ended in this turn.
    writable: Vec<Stream>,
}

impl Streams {
    pub fn new(reactor: Reactor<Stream>, dealer: Dealer) -> Streams {
        Streams { reactor, dealer, clients: Vec::new(), peers: Vec::new(), writable: Vec::new() }
    }

    /// Submits the sends, and fixes the next turn's input.
    pub fn wait(&mut self, until_us: u64) -> io::Result<()> {
        self.reactor.wait(until_us)
    }

    /// Feeds the worker what the last `wait` found.
    pub fn receive(&mut self, worker: &mut Worker) {
        while let Some(event) = self.reactor.next_event() {
            match event {
                Event::Received(stream, bytes) => worker.receive(stream, bytes),
                Event::Ended(stream) => worker.receive_end(stream),
                Event::Writable(stream) => self.writable.push(stream),
                Event::Failed(stream, error) => self.fail(stream, &error, worker),
                Event::Accepted(Traffic::Client, socket) => {
                    if let Err(socket) = self.dealer.deal(socket) {
                        self.refuse(socket, worker);
                    }
                }
                Event::Accepted(Traffic::Peer, socket) => {
                    if let Some(stream) = worker.open_peer() {
                        *self.socket(stream) =
                            Some(self.reactor.adopt(socket, Traffic::Peer, stream));
                    }
                }
            }
        }
        while let Some(socket) = self.dealer.take() {
            if let Some(stream) = worker.open_client() {
                worker.locate_client(stream, socket.peer_addr().ok());
                *self.socket(stream) = Some(self.reactor.adopt(socket, Traffic::Client, stream));
            } else {
                self.dealer.release();
                self.refuse(socket, worker);
            }
        }
    }

    /// Queues the connects, sends, pauses and closes that the worker asks for.
    pub fn send(&mut self, worker: &mut Worker) {
        while let Some(stream) = self.writable.pop().or_else(|| worker.poll_ready()) {
            self.flush(stream, worker);
        }
        // A stream that was ready before it was dialled is flushed when it connects.
        while let Some((stream, address)) = worker.poll_dial() {
            match self.reactor.connect(address, stream) {
                Ok(id) => *self.socket(stream) = Some(id),
                Err(error) => self.fail(stream, &error, worker),
            }
        }
    }

    fn flush(&mut self, stream: Stream, worker: &mut Worker) {
        let Some(id) = *self.socket(stream) else { return };
        let is_busy = self.reactor.send(id, |output| worker.take_output(stream, output));
        match worker.flow(stream) {
            Flow::Finished if !is_busy => {
                self.reactor.finish(id);
                self.forget(stream, worker);
            }
            Flow::Aborted => {
                self.reactor.close(id);
                self.forget(stream, worker);
            }
            flow => self.reactor.set_paused(id, !matches!(flow, Flow::Open)),
        }
    }

    fn refuse(&mut self, socket: TcpStream, worker: &mut Worker) {
        worker.count_refused_client();
        self.reactor.refuse(socket, REFUSAL);
    }

    fn fail(&mut self, stream: Stream, error: &io::Error, worker: &mut Worker) {
        tracing::debug!("lost {stream:?}: {error}");
        self.forget(stream, worker);
    }

    fn forget(&mut self, stream: Stream, worker: &mut Worker) {
        *self.socket(stream) = None;
        if matches!(stream, Stream::Client(_)) {
            self.dealer.release();
        }
        worker.close(stream);
    }

    fn socket(&mut self, stream: Stream) -> &mut Option<SocketId> {
        let (sockets, at) = match stream {
            Stream::Client(at) => (&mut self.clients, at as usize),
            Stream::Peer(at) => (&mut self.peers, at as usize),
        };
        if at >= sockets.len() {
            sockets.resize(at + 1, None);
        }
        &mut sockets[at]
    }
}
