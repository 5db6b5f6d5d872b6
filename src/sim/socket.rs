//! A client's socket with backpressure: its buffer is small, and it stops receiving when paused.

use super::network::Machine;
use crate::node::{Flow, Stream, Worker};
use crate::output::Output;

pub struct NarrowSocket {
    pub machine: Machine,
    pub core: u16,
    pub stream: Stream,
    /// What the client has written and the node has not received.
    pub input: Vec<u8>,
    /// What the client can read, up to `capacity_bytes`.
    pub readable: Vec<u8>,
    capacity_bytes: usize,
    /// The send in flight. The node has its memory until all of it is readable.
    sending: Output,
    sent_bytes: usize,
    pub is_closed: bool,
}

impl NarrowSocket {
    pub fn new(machine: Machine, core: u16, stream: Stream, capacity_bytes: usize) -> NarrowSocket {
        let (input, readable, sending, sent_bytes, is_closed) = Default::default();
        Self {
            machine,
            core,
            stream,
            input,
            readable,
            capacity_bytes,
            sending,
            sent_bytes,
            is_closed,
        }
    }

    pub fn sending_bytes(&self) -> usize {
        self.sending.len()
    }

    /// Gives the worker input, `piece_bytes` at a time, until it pauses.
    pub fn deliver(&mut self, piece_bytes: usize, worker: &mut Worker) {
        while !self.input.is_empty() && worker.flow(self.stream) == Flow::Open {
            let piece = self.input.drain(..piece_bytes.min(self.input.len()));
            worker.receive(self.stream, piece.as_slice());
        }
    }

    /// Sends as much as fits, and closes if the worker says so.
    pub fn flush(&mut self, worker: &mut Worker) {
        loop {
            let rest = &self.sending.bytes[self.sent_bytes..];
            let len = rest.len().min(self.capacity_bytes - self.readable.len());
            self.readable.extend_from_slice(&rest[..len]);
            self.sent_bytes += len;
            if len < rest.len() {
                break;
            }
            self.sending.clear();
            self.sent_bytes = 0;
            worker.take_output(self.stream, &mut self.sending);
            if self.sending.is_empty() {
                break;
            }
        }
        match worker.flow(self.stream) {
            Flow::Finished if self.sending.is_empty() => self.close(worker),
            Flow::Aborted => self.close(worker),
            _ => {}
        }
    }

    pub fn close(&mut self, worker: &mut Worker) {
        self.is_closed = true;
        worker.close(self.stream);
    }
}
