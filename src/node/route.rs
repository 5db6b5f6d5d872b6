//! A gateway's requests to one data column, kept until answered so that they can be resent.

use std::collections::VecDeque;
use std::ops::Range;

use super::Origin;
use crate::cluster::{Assignment, Generation, GroupId};
use crate::frame;
use crate::group::REQUEST_WINDOW;
use crate::protocol::peer::{Attempt, Errand, Request};
use crate::queue::ByteQueue;
use crate::slots::Slots;

/// With [`REQUEST_WINDOW`], what bounds the owner's queues. One request always fits.
const WINDOW_BYTES: usize = 1 << 20;

/// Who is to have a request's answer.
#[derive(Clone, Copy, Debug)]
pub enum Waiter {
    Client(Origin),
    /// The gateway's flush with this number.
    Flush(usize),
    /// This lane's shard of `group`, for a step of a slot move.
    Move {
        group: GroupId,
        attempt: Attempt,
        len_bytes: u32,
    },
}

/// Bounded by what the node's connections and slot moves may have in flight.
#[derive(Debug, Default)]
pub struct Route {
    /// From the oldest unanswered request on.
    requests: VecDeque<Kept>,
    /// The sequence number of the first of `requests`.
    confirmed: u64,
    errands: ByteQueue,
    /// How many of `requests` have gone out in this epoch, and their bytes.
    sent: usize,
    sent_bytes: usize,
}

#[derive(Clone, Copy, Debug)]
struct Kept {
    /// `None`: answered out of turn.
    waiter: Option<Waiter>,
    slots: Slots,
    generation: Generation,
    len_bytes: u32,
}

impl Route {
    pub fn push(
        &mut self,
        waiter: Waiter,
        Assignment { slots, place }: Assignment,
        errand: &Errand<'_>,
    ) {
        let (len_bytes, generation) =
            (frame::encode(errand, self.errands.back()) as u32, place.generation);
        self.requests.push_back(Kept { waiter: Some(waiter), slots, generation, len_bytes });
    }

    pub fn push_encoded(
        &mut self,
        waiter: Waiter,
        slots: Slots,
        generation: Generation,
        errand: &[u8],
    ) {
        self.errands.push(errand);
        let len_bytes = errand.len() as u32;
        self.requests.push_back(Kept { waiter: Some(waiter), slots, generation, len_bytes });
    }

    pub fn is_all_sent(&self) -> bool {
        self.sent == self.requests.len()
    }

    /// The sequence numbers from the oldest unanswered request to the newest.
    pub fn unanswered(&self) -> Range<u64> {
        self.confirmed..self.confirmed + self.requests.len() as u64
    }

    /// The next request to send, if the window has room.
    pub fn next(&mut self, column: u8) -> Option<Request<'_>> {
        while self.sent < REQUEST_WINDOW && self.sent_bytes < WINDOW_BYTES {
            let (kept, at, start) = (*self.requests.get(self.sent)?, self.sent, self.sent_bytes);
            self.sent += 1;
            self.sent_bytes += kept.len_bytes as usize;
            if kept.waiter.is_some() {
                return Some(self.request_at(column, at, start));
            }
        }
        None
    }

    /// An unanswered request.
    pub fn request(&self, column: u8, sequence: u64) -> Option<(Waiter, Request<'_>)> {
        let at = self.position(sequence)?;
        let start = self.requests.range(..at).map(|kept| kept.len_bytes as usize).sum();
        Some((self.requests[at].waiter?, self.request_at(column, at, start)))
    }

    fn request_at(&self, column: u8, at: usize, start: usize) -> Request<'_> {
        let (Kept { slots, generation, len_bytes, .. }, confirmed) =
            (self.requests[at], self.confirmed);
        let errand = &self.errands.bytes()[start..][..len_bytes as usize];
        Request { column, sequence: confirmed + at as u64, confirmed, slots, generation, errand }
    }

    fn position(&self, sequence: u64) -> Option<usize> {
        self.unanswered().contains(&sequence).then(|| (sequence - self.confirmed) as usize)
    }

    /// Marks a request as answered, and says who waits for it.
    pub fn answer(&mut self, sequence: u64) -> Option<Waiter> {
        let at = self.position(sequence)?;
        let waiter = self.requests[at].waiter.take();
        while let Some(kept) = self.requests.pop_front_if(|kept| kept.waiter.is_none()) {
            self.errands.consume(kept.len_bytes as usize);
            self.confirmed += 1;
            self.sent = self.sent.saturating_sub(1);
            self.sent_bytes = self.sent_bytes.saturating_sub(kept.len_bytes as usize);
        }
        waiter
    }

    /// A new epoch: everything unanswered goes out again, in order.
    pub fn rewind(&mut self) {
        (self.sent, self.sent_bytes) = (0, 0);
    }

    pub fn relax(&mut self) {
        self.errands.relax();
    }
}
