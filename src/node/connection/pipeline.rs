//! Decides when a connection's next command may start, whichever protocol it came in.

use xxhash_rust::xxh3::xxh3_64;

use super::Cache;
use super::replies::Replies;
use super::tally::{Ending, Tally};
use crate::node::stats::{Counters, Stats};
use crate::store::{Action, Command, Outcome};

/// Replies owed or waiting for their turn.
pub const MAX_QUEUED: usize = 128;
/// Values of unanswered writes, unless there is only one.
pub const MAX_WRITTEN_BYTES: usize = 2 << 20;
/// Replies waiting for their turn, plus the allowances of unanswered reads.
pub const MAX_RESERVED_BYTES: usize = 2 << 20;
/// Nothing starts while this much output waits.
pub const MAX_OUTPUT_BYTES: usize = 256 << 10;
/// The least that a read reserves for its value.
pub const MIN_ALLOWANCE_BYTES: u32 = 16 << 10;

/// What a protocol remembers of a request in order to word its reply.
pub trait Wording: Copy {
    /// `key` is given for reads only.
    fn write(self, key: &[u8], outcome: &Outcome<'_>, out: &mut Vec<u8>);
    fn write_stats(self, stats: &Stats, out: &mut Vec<u8>);
}

/// The request must wait, and nothing of it has happened. Offer it again later.
pub struct Stalled;

/// The commands that one connection has in flight, and their replies.
pub struct Pipeline<W> {
    replies: Replies<Pending<W>>,
    load: Load,
    /// The `max_len` of reads behind the head of the queue. It follows recent value sizes.
    allowance_bytes: u32,
}

#[derive(Clone, Copy)]
struct Pending<W> {
    wording: W,
    tally: Tally,
    kind: Kind,
    /// The value outgrew its allowance. The read runs again once it heads the queue.
    is_oversize: bool,
}

#[derive(Clone, Copy)]
enum Kind {
    Read {
        key_hash: u64,
        touch: Option<i64>,
        reserved_bytes: u32,
        is_capped: bool,
    },
    Write {
        value_bytes: usize,
    },
    /// Runs alone.
    Barrier,
}

/// Sums over the pending commands.
#[derive(Default)]
struct Load {
    commands: usize,
    oversize: usize,
    reads: usize,
    touching_reads: usize,
    barriers: usize,
    reserved_bytes: usize,
    written_bytes: usize,
}

impl Load {
    /// Adds or removes one command, by `step`.
    fn change(&mut self, kind: Kind, step: impl Fn(&mut usize, usize)) {
        step(&mut self.commands, 1);
        match kind {
            Kind::Read { touch, reserved_bytes, .. } => {
                step(&mut self.reads, 1);
                step(&mut self.touching_reads, touch.is_some().into());
                step(&mut self.reserved_bytes, reserved_bytes as usize);
            }
            Kind::Write { value_bytes } => step(&mut self.written_bytes, value_bytes),
            Kind::Barrier => step(&mut self.barriers, 1),
        }
    }
}

impl<W: Wording> Pipeline<W> {
    pub fn new() -> Self {
        Self {
            replies: Replies::new(),
            load: Load::default(),
            allowance_bytes: MIN_ALLOWANCE_BYTES,
        }
    }

    /// Starts a read, which sets the item's deadline if `touch` is given.
    pub fn read(
        &mut self,
        key: &[u8],
        touch: Option<i64>,
        wording: W,
        cache: &mut impl Cache,
    ) -> Result<(), Stalled> {
        let reserved_bytes = self.allowance_bytes;
        let is_capped = self.replies.queued() > 0;
        let reserved = self.load.reserved_bytes + self.replies.parked_bytes();
        self.admit(!is_capped || reserved + reserved_bytes as usize <= MAX_RESERVED_BYTES)?;
        self.admit(!self.must_wait_for_read(key, touch.is_some()))?;
        let max_len = if is_capped { reserved_bytes } else { u32::MAX };
        let command = Command { key, action: Action::Get { touch, max_len } };
        let tally = Tally::of(&command.action);
        let is_oversize = match cache.execute(self.replies.next_ticket(), &command) {
            Some(outcome) => {
                self.adapt_allowance(&outcome);
                if !(is_capped && matches!(outcome, Outcome::Oversize { .. })) {
                    self.replies.push(|out| wording.write(key, &outcome, out));
                    tally.count(Ending::of(&outcome), cache.counters());
                    return Ok(());
                }
                true
            }
            None => false,
        };
        let kind = Kind::Read { key_hash: xxh3_64(key), touch, reserved_bytes, is_capped };
        self.owe(Pending { wording, tally, kind, is_oversize }, key);
        Ok(())
    }

    /// Starts any command but a read.
    pub fn write(
        &mut self,
        command: &Command<'_>,
        wording: W,
        tally: Tally,
        cache: &mut impl Cache,
    ) -> Result<(), Stalled> {
        let kind = match command.action {
            Action::Flush { .. } => Kind::Barrier,
            Action::Store { value, .. } => Kind::Write { value_bytes: value.len() },
            _ => Kind::Write { value_bytes: 0 },
        };
        let is_first = self.replies.queued() == 0;
        self.admit(
            is_first
                || matches!(kind, Kind::Write { value_bytes }
                    if self.load.written_bytes + value_bytes <= MAX_WRITTEN_BYTES),
        )?;
        self.admit(!self.must_wait_for_read(command.key, true))?;
        match cache.execute(self.replies.next_ticket(), command) {
            Some(outcome) => {
                self.replies.push(|out| wording.write(b"", &outcome, out));
                tally.count(Ending::of(&outcome), cache.counters());
            }
            None => self.owe(Pending { wording, tally, kind, is_oversize: false }, b""),
        }
        Ok(())
    }

    /// Asks for the node's figures.
    pub fn stats(&mut self, wording: W, cache: &mut impl Cache) -> Result<(), Stalled> {
        self.admit(self.replies.queued() == 0)?;
        cache.request_stats(self.replies.next_ticket());
        let kind = Kind::Barrier;
        self.owe(Pending { wording, tally: Tally::Nothing, kind, is_oversize: false }, b"");
        Ok(())
    }

    /// Adds a reply that needs no command.
    pub fn say(&mut self, parts: &[&[u8]]) -> Result<(), Stalled> {
        self.admit(true)?;
        self.replies.push(|out| parts.iter().for_each(|part| out.extend_from_slice(part)));
        Ok(())
    }

    /// Takes a command's answer. One that is not awaited is ignored.
    pub fn complete(&mut self, ticket: u32, outcome: &Outcome<'_>, counters: &mut Counters) {
        if let Some((tally, ending)) = self.answer(ticket, outcome) {
            tally.count(ending, counters);
        }
    }

    pub fn complete_stats(&mut self, ticket: u32, stats: &Stats) {
        if let Some((&mut pending @ Pending { kind: Kind::Barrier, .. }, _)) =
            self.replies.owed(ticket)
        {
            self.load.change(pending.kind, |sum, part| *sum -= part);
            self.replies.settle(ticket, |_, out| pending.wording.write_stats(stats, out));
        }
    }

    /// Runs oversize reads again, without a cap, as they reach the head of the queue.
    pub fn retry_oversize(&mut self, cache: &mut impl Cache) {
        while self.load.oversize > 0 && self.replies.output_bytes() < MAX_OUTPUT_BYTES {
            let ticket = self.replies.head_ticket();
            let Some((pending, key)) = self.replies.owed(ticket) else { return };
            let (true, Kind::Read { touch, is_capped, .. }) =
                (pending.is_oversize, &mut pending.kind)
            else {
                return;
            };
            (pending.is_oversize, *is_capped) = (false, false);
            self.load.oversize -= 1;
            let command = Command { key, action: Action::Get { touch: *touch, max_len: u32::MAX } };
            let answered = cache.execute(ticket, &command);
            if let Some((tally, ending)) = answered.and_then(|it| self.answer(ticket, &it)) {
                tally.count(ending, cache.counters());
            }
        }
    }

    /// Tickets whose answer the cache owes.
    pub fn in_flight(&self) -> usize {
        self.load.commands - self.load.oversize
    }

    pub fn has_output(&self) -> bool {
        self.replies.output_bytes() > 0
    }

    /// Whether every command is answered and every reply taken.
    pub fn is_drained(&self) -> bool {
        self.replies.queued() == 0 && !self.has_output()
    }

    pub fn swap_output(&mut self, empty: &mut Vec<u8>) {
        self.replies.swap_output(empty);
    }

    /// Frees large buffers that are not in use.
    pub fn give_back(&mut self) {
        self.replies.give_back();
    }

    #[cfg(test)]
    pub fn capacity_bytes(&self) -> usize {
        self.replies.capacity_bytes()
    }

    /// Checks a request's own `condition` and the bounds that hold for all requests.
    fn admit(&self, condition: bool) -> Result<(), Stalled> {
        let has_room = self.replies.queued() < MAX_QUEUED
            && self.replies.output_bytes() < MAX_OUTPUT_BYTES
            && self.load.barriers == 0;
        if condition && has_room { Ok(()) } else { Err(Stalled) }
    }

    /// An unanswered read may yet run again, after a failover or for its size. So it must not be
    /// overtaken by a write to its key, nor by anything on its key if it touches.
    fn must_wait_for_read(&self, key: &[u8], is_write: bool) -> bool {
        let rivals = if is_write { self.load.reads } else { self.load.touching_reads };
        if rivals == 0 {
            return false;
        }
        let hash = xxh3_64(key);
        self.replies.all_owed().any(|pending| {
            matches!(pending.kind, Kind::Read { key_hash, touch, .. }
                if key_hash == hash && (is_write || touch.is_some()))
        })
    }

    fn owe(&mut self, pending: Pending<W>, key: &[u8]) {
        self.load.change(pending.kind, |sum, part| *sum += part);
        self.load.oversize += usize::from(pending.is_oversize);
        self.replies.owe(pending, key);
    }

    /// Words the reply to a pending command, and returns what to count for it.
    fn answer(&mut self, ticket: u32, outcome: &Outcome<'_>) -> Option<(Tally, Ending)> {
        let (place, _) = self.replies.owed(ticket).filter(|(pending, _)| !pending.is_oversize)?;
        if let Kind::Read { is_capped, .. } = place.kind {
            place.is_oversize = is_capped && matches!(outcome, Outcome::Oversize { .. });
        }
        let pending = *place;
        if let Kind::Read { .. } = pending.kind {
            self.adapt_allowance(outcome);
        }
        if pending.is_oversize {
            self.load.oversize += 1;
            return None;
        }
        self.load.change(pending.kind, |sum, part| *sum -= part);
        self.replies.settle(ticket, |key, out| pending.wording.write(key, outcome, out));
        Some((pending.tally, Ending::of(outcome)))
    }

    /// Rises at once to a little over the size seen, and sinks slowly.
    fn adapt_allowance(&mut self, outcome: &Outcome<'_>) {
        let seen = match *outcome {
            Outcome::Hit { value, .. } => value.len() as u32,
            Outcome::Oversize { len } => len,
            _ => 0,
        };
        let sunk = self.allowance_bytes - self.allowance_bytes / 64;
        self.allowance_bytes = seen.saturating_add(seen / 8).max(sunk).max(MIN_ALLOWANCE_BYTES);
    }
}
