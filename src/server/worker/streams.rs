//! The logic's streams, joined to the network.

use std::io;
use std::net::TcpStream;

use super::dealer::Dealer;
use super::tls::Tls;
use crate::node::{Flow, Stream, Worker};
use crate::sys::{Event, Network, Traffic};

const REFUSAL: &[u8] = b"ERROR Too many open connections\r\n";

pub struct Streams {
    network: Network,
    dealer: Dealer,
    tls: Tls,
    /// Their send or connect ended in this turn, or TLS has something of its own to say.
    writable: Vec<Stream>,
}

impl Streams {
    pub fn new(network: Network, dealer: Dealer, tls: Tls) -> Streams {
        Streams { network, dealer, tls, writable: Vec::new() }
    }

    /// Submits the sends, and fixes the next turn's input.
    pub fn wait(&mut self, until_us: u64) -> io::Result<()> {
        self.network.wait(until_us)
    }

    /// Feeds the worker what the last `wait` found.
    pub fn receive(&mut self, worker: &mut Worker) {
        self.network.accept_rdma(|| worker.open_peer());
        while let Some(event) = self.network.next_event() {
            match event {
                Event::Received(stream, bytes) => {
                    if self.tls.receive(stream, bytes, worker) {
                        self.writable.push(stream);
                    }
                }
                Event::Ended(stream) => {
                    worker.receive_end(stream);
                    self.half_close(stream, worker);
                }
                Event::HungUp(stream) => self.half_close(stream, worker),
                Event::Writable(stream) => {
                    if self.network.is_rdma(stream) {
                        worker.note_rdma(stream);
                    }
                    self.writable.push(stream);
                }
                Event::Failed(stream, error) => {
                    tracing::debug!("lost {stream:?}: {error}");
                    self.forget(stream, worker);
                }
                Event::Accepted(Traffic::Client, socket) => {
                    if let Err(socket) = self.dealer.deal(socket) {
                        self.refuse(socket, worker);
                    }
                }
                Event::Accepted(Traffic::Peer, socket) => {
                    if let Some(stream) = worker.open_peer() {
                        self.network.adopt(socket, stream);
                    }
                }
            }
        }
        while let Some(socket) = self.dealer.take() {
            if let Some(stream) = worker.open_client() {
                self.tls.open(stream, &socket);
                worker.locate_client(stream, socket.peer_addr().ok());
                self.network.adopt(socket, stream);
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
        self.network.ration_clients(worker.is_short_of_buffers());
        // A stream that was ready before it was dialled is flushed when it connects.
        while let Some((stream, address)) = worker.poll_dial() {
            self.network.dial(stream, address);
        }
    }

    fn flush(&mut self, stream: Stream, worker: &mut Worker) {
        if !self.network.has(stream) {
            return;
        }
        let is_busy =
            self.network.send(stream, |output| self.tls.take_output(stream, output, worker));
        match self.tls.flow(stream, worker) {
            Flow::Finished if !is_busy => {
                self.network.finish(stream);
                self.forget(stream, worker);
            }
            Flow::Aborted => {
                self.network.close(stream);
                self.forget(stream, worker);
            }
            flow => self.network.set_paused(stream, !matches!(flow, Flow::Open)),
        }
    }

    fn half_close(&mut self, stream: Stream, worker: &mut Worker) {
        if matches!(stream, Stream::Client(_))
            && let Some(oldest) = self.dealer.half_close(stream)
        {
            self.network.close(oldest);
            self.forget(oldest, worker);
        }
    }

    fn refuse(&mut self, socket: TcpStream, worker: &mut Worker) {
        worker.count_refused_client();
        self.network.refuse(socket, REFUSAL);
    }

    fn forget(&mut self, stream: Stream, worker: &mut Worker) {
        if matches!(stream, Stream::Client(_)) {
            self.dealer.close(stream);
        }
        if worker.asks_shutdown(stream) {
            crate::sys::daemon::terminate();
        }
        self.tls.close(stream);
        worker.close(stream);
    }
}
