//! A gateway's requests to one data column, kept until answered so that they can be resent.

use std::collections::VecDeque;

use super::Origin;
use crate::group::REQUEST_WINDOW;
use crate::protocol::peer::{Request, frame};
use crate::queue::ByteQueue;
use crate::store::Command;

/// With [`REQUEST_WINDOW`], what bounds the owner's queues. One request always fits.
const WINDOW_BYTES: usize = 1 << 20;

/// Bounded by what the node's connections may have in flight.
#[derive(Debug, Default)]
pub struct Route {
    /// From the oldest unanswered request on. `None`: answered out of turn.
    requests: VecDeque<(Option<Origin>, u32)>,
    /// The sequence number of the first of `requests`.
    confirmed: u64,
    commands: ByteQueue,
    /// How many of `requests` have gone out in this epoch, and their bytes.
    sent: usize,
    sent_bytes: usize,
}

impl Route {
    pub fn push(&mut self, origin: Origin, command: &Command<'_>) {
        let len = frame::encode(command, self.commands.back());
        self.requests.push_back((Some(origin), len as u32));
    }

    pub fn is_all_sent(&self) -> bool {
        self.sent == self.requests.len()
    }

    /// The next request to send, if the window has room.
    pub fn next(&mut self, column: u8) -> Option<Request<'_>> {
        while self.sent < REQUEST_WINDOW && self.sent_bytes < WINDOW_BYTES {
            let (origin, len) = *self.requests.get(self.sent)?;
            let (sequence, start) = (self.confirmed + self.sent as u64, self.sent_bytes);
            self.sent += 1;
            self.sent_bytes += len as usize;
            if origin.is_some() {
                let command = &self.commands.bytes()[start..self.sent_bytes];
                return Some(Request { column, sequence, confirmed: self.confirmed, command });
            }
        }
        None
    }

    /// Marks a request as answered, and says who waits for it.
    pub fn answer(&mut self, sequence: u64) -> Option<Origin> {
        let at = usize::try_from(sequence.checked_sub(self.confirmed)?).ok()?;
        let origin = self.requests.get_mut(at)?.0.take();
        while let Some((_, len)) = self.requests.pop_front_if(|request| request.0.is_none()) {
            self.commands.consume(len as usize);
            self.confirmed += 1;
            self.sent = self.sent.saturating_sub(1);
            self.sent_bytes = self.sent_bytes.saturating_sub(len as usize);
        }
        origin
    }

    /// Gives up on the oldest request.
    pub fn abandon(&mut self) -> Option<Origin> {
        self.answer(self.confirmed)
    }

    /// A new epoch: everything unanswered goes out again, in order.
    pub fn rewind(&mut self) {
        (self.sent, self.sent_bytes) = (0, 0);
    }

    pub fn relax(&mut self) {
        self.commands.relax();
    }
}
