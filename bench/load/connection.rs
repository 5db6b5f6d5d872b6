//! One connection, without its socket: what it has asked, and whether the replies are right.

use std::collections::VecDeque;
use std::time::Instant;

use anyhow::{Result, ensure};

use super::requests::Requests;
use super::tally::Tally;
use super::wire::{Items, Reply, Request};
use crate::queue::ByteQueue;

pub struct Connection<'a> {
    items: &'a Items,
    requests: Requests,
    /// Whether a miss is followed by a set.
    refills: bool,
    /// What the next batch begins with.
    batch: Vec<Request>,
    /// With the time that each one's latency counts from.
    awaited: VecDeque<(Request, Instant)>,
    /// Sets that are stored, but wait for the replicas.
    unconfirmed: usize,
    pub output: Vec<u8>,
    input: ByteQueue,
}

impl<'a> Connection<'a> {
    pub fn new(items: &'a Items, requests: Requests, refills: bool) -> Self {
        let (batch, awaited, output) = Default::default();
        let input = ByteQueue::for_bursts();
        Self { items, requests, refills, batch, awaited, unconfirmed: 0, output, input }
    }

    /// Adds the next batch to the output, if the phase has one.
    pub fn ask(&mut self, due: Instant) {
        self.requests.next_batch(&mut self.batch);
        if self.items.replicas() > 0 && self.batch.iter().any(|it| matches!(it, Request::Set(_))) {
            self.batch.push(Request::Wait);
        }
        for request in self.batch.drain(..) {
            self.items.write(request, &mut self.output);
            self.awaited.push_back((request, due));
        }
    }

    /// When the oldest unanswered request was due.
    pub fn waiting_since(&self) -> Option<Instant> {
        self.awaited.front().map(|&(_, due)| due)
    }

    pub fn receive(&mut self, bytes: &[u8], now: Instant, tally: &mut Tally) -> Result<()> {
        self.input.push(bytes);
        let mut rest = self.input.bytes();
        while let Some(&(request, due)) = self.awaited.front()
            && let Some((reply, after)) = self.items.check(request, rest)?
        {
            self.awaited.pop_front();
            rest = after;
            let times = match (reply, request) {
                (Reply::Stored, _) if self.items.replicas() > 0 => {
                    self.unconfirmed += 1;
                    continue;
                }
                (_, Request::Wait) => std::mem::take(&mut self.unconfirmed),
                (Reply::Miss, Request::Get(item)) if self.refills => {
                    self.batch.push(Request::Set(item));
                    1
                }
                _ => 1,
            };
            (0..times).for_each(|_| tally.record(reply, due, now));
        }
        ensure!(rest.is_empty() || !self.awaited.is_empty(), "more replies than requests");
        self.input.consume(self.input.len() - rest.len());
        Ok(())
    }
}
