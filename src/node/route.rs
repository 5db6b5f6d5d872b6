//! A gateway's requests to one data column, kept until answered so that they can be resent.

use std::collections::VecDeque;
use std::mem;
use std::num::NonZeroU64;
use std::ops::Range;

use super::Origin;
use super::clients::CONTROL;
use crate::cluster::{Assignment, Generation, GroupId};
use crate::frame;
use crate::group::REQUEST_WINDOW;
use crate::protocol::peer::{Attempt, Errand, Request};
use crate::queue::ByteQueue;
use crate::slots::Slots;

/// With [`REQUEST_WINDOW`], what bounds the owner's queues. One request always fits.
const WINDOW_BYTES: usize = 1 << 20;

/// What the answers that a column owes may bring, or one answer. So an owner's links hold only a
/// window for each gateway, however many clients read. Small reads have a window of their own.
const REPLY_WINDOW_BYTES: [usize; 2] = [2 << 20, 1 << 20];
const SMALL_REPLY_BYTES: u32 = 16 << 10;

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
    /// It was sent and then given up. The column may still run it, but it is never sent again.
    Nobody,
}

impl Waiter {
    /// Whether the timeout applies. Slot moves and restores wait for as long as it takes.
    pub fn can_time_out(&self) -> bool {
        match self {
            Waiter::Client(origin) => origin.client != CONTROL,
            Waiter::Flush(_) => true,
            Waiter::Move { .. } | Waiter::Nobody => false,
        }
    }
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
    /// What the answers to those may still bring, in small and in large replies.
    awaited_bytes: [usize; 2],
    /// The lowest sequence number that has not gone out in any epoch.
    unused: u64,
    /// The column is past the timeout until it has answered every request below this number.
    overdue_below: u64,
}

#[derive(Clone, Copy, Debug)]
struct Kept {
    /// `None`: answered out of turn.
    waiter: Option<Waiter>,
    slots: Slots,
    generation: Generation,
    len_bytes: u32,
    /// The longest value that its answer may bring.
    reply_bytes: u32,
    /// When [`Route::has_waited`] first saw it, which spares each request a look at the clock.
    seen_us: Option<NonZeroU64>,
}

impl Kept {
    fn reply_window(&self) -> usize {
        usize::from(self.reply_bytes > SMALL_REPLY_BYTES)
    }
}

impl Route {
    pub fn push(
        &mut self,
        waiter: Waiter,
        Assignment { slots, place }: Assignment,
        errand: &Errand<'_>,
    ) {
        let len_bytes = frame::encode(errand, self.errands.back());
        self.keep(waiter, slots, place.generation, len_bytes, reply_bytes(errand));
    }

    pub fn push_encoded(
        &mut self,
        waiter: Waiter,
        slots: Slots,
        generation: Generation,
        errand: &[u8],
    ) {
        self.errands.push(errand);
        let reply_bytes = frame::decode(errand).map_or(0, |errand| reply_bytes(&errand));
        self.keep(waiter, slots, generation, errand.len(), reply_bytes);
    }

    fn keep(
        &mut self,
        waiter: Waiter,
        slots: Slots,
        generation: Generation,
        len_bytes: usize,
        reply_bytes: u32,
    ) {
        let (waiter, len_bytes) = (Some(waiter), len_bytes as u32);
        self.requests.push_back(Kept {
            waiter,
            slots,
            generation,
            len_bytes,
            reply_bytes,
            seen_us: None,
        });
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
            if kept.waiter.is_some() {
                let awaited_bytes = &mut self.awaited_bytes[kept.reply_window()];
                let sum_bytes = *awaited_bytes + kept.reply_bytes as usize;
                if *awaited_bytes > 0 && sum_bytes > REPLY_WINDOW_BYTES[kept.reply_window()] {
                    return None;
                }
                *awaited_bytes = sum_bytes;
            }
            self.sent += 1;
            self.sent_bytes += kept.len_bytes as usize;
            self.unused = self.unused.max(self.confirmed + self.sent as u64);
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
        let kept = &mut self.requests[at];
        let waiter = kept.waiter.take();
        if waiter.is_some() && at < self.sent {
            let awaited_bytes = &mut self.awaited_bytes[kept.reply_window()];
            *awaited_bytes = awaited_bytes.saturating_sub(kept.reply_bytes as usize);
        }
        self.confirm();
        waiter
    }

    fn confirm(&mut self) {
        while let Some(kept) = self.requests.pop_front_if(|kept| kept.waiter.is_none()) {
            self.errands.consume(kept.len_bytes as usize);
            self.confirmed += 1;
            self.sent = self.sent.saturating_sub(1);
            self.sent_bytes = self.sent_bytes.saturating_sub(kept.len_bytes as usize);
        }
    }

    /// A new epoch: everything that is still wanted goes out again, in order. What was given up
    /// has run by now or never will, since an owner drops the requests of older epochs.
    pub fn rewind(&mut self) {
        (self.sent, self.sent_bytes, self.awaited_bytes, self.overdue_below) = Default::default();
        for kept in &mut self.requests {
            kept.waiter.take_if(|waiter| matches!(waiter, Waiter::Nobody));
        }
        self.confirm();
    }

    pub fn is_overdue(&self) -> bool {
        self.confirmed < self.overdue_below
    }

    /// Whether a request has waited for `timeout_us`. Call it on every tick.
    pub fn has_waited(&mut self, timeout_us: u64, now_us: NonZeroU64) -> bool {
        let unseen = self.requests.iter_mut().rev().take_while(|kept| kept.seen_us.is_none());
        unseen.for_each(|kept| kept.seen_us = Some(now_us));
        let oldest = self.requests.iter().find(|it| it.waiter.is_some_and(|it| it.can_time_out()));
        oldest.and_then(|it| it.seen_us).is_some_and(|us| now_us.get() - us.get() >= timeout_us)
    }

    /// Gives up all that can time out. The column is overdue until it has answered those that it
    /// was sent, so that no later command can pass them.
    pub fn time_out(&mut self, given_up: &mut Vec<Waiter>) {
        if self.sent == 0 {
            // The group has no view yet. Its first ends the wait, as any new epoch does.
            (self.sent, self.sent_bytes) = (self.requests.len(), self.errands.len());
        }
        self.overdue_below = self.confirmed + self.sent as u64;
        self.give_up(Waiter::can_time_out, given_up);
    }

    /// Moves the waiters that `is_chosen` to `given_up`, and frees the requests that are not sent.
    pub fn give_up(&mut self, is_chosen: impl Fn(&Waiter) -> bool, given_up: &mut Vec<Waiter>) {
        if !self.requests.iter().any(|kept| kept.waiter.as_ref().is_some_and(&is_chosen)) {
            return;
        }
        let (requests, errands) = (mem::take(&mut self.requests), mem::take(&mut self.errands));
        let mut rest = errands.bytes();
        for (at, mut kept) in requests.into_iter().enumerate() {
            let mut errand = rest.split_off(..kept.len_bytes as usize).expect("each has its bytes");
            if let Some(waiter) = kept.waiter.take_if(|waiter| is_chosen(waiter)) {
                given_up.push(waiter);
                if at < self.sent {
                    kept.waiter = Some(Waiter::Nobody);
                } else if self.confirmed + (at as u64) < self.unused {
                    // The column may know those behind it by their numbers.
                    (errand, kept.len_bytes) = (&[], 0);
                } else {
                    continue;
                }
            }
            self.errands.push(errand);
            self.requests.push_back(kept);
        }
        self.confirm();
    }

    pub fn relax(&mut self) {
        self.errands.relax();
    }
}

fn reply_bytes(errand: &Errand<'_>) -> u32 {
    if let Errand::Command(command) = errand { command.action.value_limit() } else { 0 }
}
