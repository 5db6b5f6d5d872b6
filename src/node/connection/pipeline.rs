//! Decides when a connection's next command may start, whichever protocol it came in.

use xxhash_rust::xxh3::xxh3_64;

use super::Cache;
use super::pending::{Kind, Load, Pending};
use super::replies::{Part, Replies};
use super::tally::{Ending, Tally};
use super::wording::Wording;
use crate::node::latency::Stamp;
use crate::node::stats::Counters;
use crate::protocol::{Row, Topic};
use crate::store::{Action, Command, Fetch, MAX_KEY_BYTES, Outcome, Position};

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

/// The request must wait, and nothing of it has happened. Offer it again later.
pub struct Stalled;

/// The commands that one connection has in flight, and their replies.
pub struct Pipeline {
    replies: Replies<Pending>,
    load: Load,
    /// The `max_len` of reads behind the head of the queue. It follows recent value sizes.
    allowance_bytes: u32,
    /// During a listing, where its next batch starts, if there is one.
    listing: Option<Option<Position>>,
    hides_cas: bool,
}

impl Pipeline {
    pub fn new(hides_cas: bool) -> Self {
        Self {
            replies: Replies::new(),
            load: Load::default(),
            allowance_bytes: MIN_ALLOWANCE_BYTES,
            listing: None,
            hides_cas,
        }
    }

    /// Starts a read, with a bound on its value unless it heads the queue.
    pub fn read(
        &mut self,
        mut command: Command<'_>,
        wording: Wording,
        note: &[u8],
        cache: &mut impl Cache,
    ) -> Result<(), Stalled> {
        let reserved_bytes = self.allowance_bytes;
        let is_capped = self.replies.queued() > 0;
        let reserved = self.load.reserved_bytes + self.replies.parked_bytes();
        self.admit(!is_capped || reserved + reserved_bytes as usize <= MAX_RESERVED_BYTES)?;
        let changes = asks_for_change(&command.action);
        self.admit(!self.must_wait_for_read(command.key, changes))?;
        if is_capped {
            command.action.limit_value(reserved_bytes);
        }
        let tally =
            if let Wording::Native = wording { Tally::Get } else { Tally::of(&command.action) };
        let is_oversize = match cache.execute(self.replies.next_ticket(), &command) {
            Some(outcome) => {
                self.adapt_allowance(&outcome);
                if !(is_capped && matches!(outcome, Outcome::Oversize { .. })) {
                    self.push(wording, note, &outcome);
                    tally.count(Ending::of(&outcome), cache.counters());
                    return Ok(());
                }
                true
            }
            None => false,
        };
        let (key_hash, touch) = (xxh3_64(command.key), command.action.touch());
        let kind = Kind::Read { key_hash, touch, changes, reserved_bytes, is_capped };
        let started = cache.counters().latency.stamp();
        self.owe(Pending { wording, tally, started, kind, is_oversize }, note);
        Ok(())
    }

    /// Starts any command but a read.
    pub fn write(
        &mut self,
        command: &Command<'_>,
        wording: Wording,
        note: &[u8],
        tally: Tally,
        cache: &mut impl Cache,
    ) -> Result<(), Stalled> {
        let kind = match command.action {
            Action::Flush { .. } => Kind::Barrier,
            Action::Store { value, .. } => Kind::Write { value_bytes: value.len() },
            Action::Call(call) => Kind::Write { value_bytes: call.value().len() },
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
                self.push(wording, note, &outcome);
                tally.count(Ending::of(&outcome), cache.counters());
            }
            None => {
                let started = cache.counters().latency.stamp();
                self.owe(Pending { wording, tally, started, kind, is_oversize: false }, note);
            }
        }
        Ok(())
    }

    /// Asks for the node's figures.
    pub fn stats(
        &mut self,
        topic: Topic,
        wording: Wording,
        cache: &mut impl Cache,
    ) -> Result<(), Stalled> {
        self.admit(self.replies.queued() == 0)?;
        cache.request_stats(self.replies.next_ticket(), topic);
        self.owe_alone(wording);
        Ok(())
    }

    /// Lists every item, a batch at a time and no faster than the output is taken. Unlike other
    /// requests it stalls until it is over, and goes on when it is offered again.
    pub fn list(&mut self, wording: Wording, cache: &mut impl Cache) -> Result<(), Stalled> {
        loop {
            self.admit(self.replies.queued() == 0)?;
            let Some(position) = *self.listing.get_or_insert(Some(Position::default())) else {
                self.listing = None;
                return Ok(());
            };
            let ticket = self.replies.next_ticket();
            self.owe_alone(wording);
            if let Some(outcome) =
                cache.execute(ticket, &Command { key: b"", action: Action::List(position) })
            {
                self.answer(ticket, &outcome);
            }
        }
    }

    /// Adds a reply that needs no command.
    pub fn reply(&mut self, write: impl FnOnce(&mut Vec<u8>)) -> Result<(), Stalled> {
        self.admit(true)?;
        self.replies.push(Part::Plain, write);
        Ok(())
    }

    /// Takes a command's answer. One that is not awaited is ignored.
    pub fn complete(&mut self, ticket: u32, outcome: &Outcome<'_>, counters: &mut Counters) {
        if let Some((tally, started, ending)) = self.answer(ticket, outcome) {
            tally.count_since(started, ending, counters);
        }
    }

    pub fn complete_stats(&mut self, ticket: u32, rows: &[Row]) {
        if let Some((&mut pending @ Pending { kind: Kind::Barrier, .. }, _)) =
            self.replies.owed(ticket)
        {
            self.load.change(pending.kind, |sum, part| *sum -= part);
            self.replies
                .settle(ticket, Part::Plain, |_, out| pending.wording.write_stats(rows, out));
        }
    }

    /// Runs oversize reads again, without a cap, as they reach the head of the queue.
    pub fn retry_oversize(&mut self, cache: &mut impl Cache) {
        while self.load.oversize > 0 && self.replies.output_bytes() < MAX_OUTPUT_BYTES {
            let ticket = self.replies.head_ticket();
            let Some((pending, note)) = self.replies.owed(ticket) else { return };
            let (true, Kind::Read { touch, is_capped, .. }) =
                (pending.is_oversize, &mut pending.kind)
            else {
                return;
            };
            (pending.is_oversize, *is_capped) = (false, false);
            self.load.oversize -= 1;
            let mut buffer = [0; MAX_KEY_BYTES];
            let command = pending.wording.read(note, *touch, &mut buffer);
            let answered = cache.execute(ticket, &command);
            if let Some((tally, started, ending)) = answered.and_then(|it| self.answer(ticket, &it))
            {
                tally.count_since(started, ending, cache.counters());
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

    /// The largest output since the last call.
    pub fn take_peak_bytes(&mut self) -> usize {
        self.replies.take_peak_bytes()
    }

    pub fn capacities(&self) -> [usize; 3] {
        self.replies.capacities()
    }

    /// Checks a request's own `condition` and the bounds that hold for all requests.
    fn admit(&self, condition: bool) -> Result<(), Stalled> {
        let has_room = self.replies.queued() < MAX_QUEUED
            && self.replies.output_bytes() < MAX_OUTPUT_BYTES
            && self.load.barriers == 0;
        if condition && has_room { Ok(()) } else { Err(Stalled) }
    }

    /// An unanswered read may yet run again, after a failover or for its size. So it must not be
    /// overtaken by a write to its key, nor by anything on its key if it asks for a change.
    fn must_wait_for_read(&self, key: &[u8], is_write: bool) -> bool {
        let rivals = if is_write { self.load.reads } else { self.load.changing_reads };
        if rivals == 0 {
            return false;
        }
        let hash = xxh3_64(key);
        self.replies.all_owed().any(|pending| {
            matches!(pending.kind, Kind::Read { key_hash, changes, .. }
                if key_hash == hash && (is_write || changes))
        })
    }

    fn push(&mut self, wording: Wording, note: &[u8], outcome: &Outcome<'_>) {
        let outcome = if self.hides_cas { &outcome.without_cas() } else { outcome };
        self.replies.push(wording.part(outcome), |out| wording.write(note, outcome, out));
    }

    fn owe_alone(&mut self, wording: Wording) {
        let (tally, started) = (Tally::Nothing, Stamp::default());
        self.owe(Pending { wording, tally, started, kind: Kind::Barrier, is_oversize: false }, b"");
    }

    fn owe(&mut self, pending: Pending, note: &[u8]) {
        self.load.change(pending.kind, |sum, part| *sum += part);
        self.load.oversize += usize::from(pending.is_oversize);
        self.replies.owe(pending, note);
    }

    /// Words the reply to a pending command, and returns what to count for it.
    fn answer(&mut self, ticket: u32, outcome: &Outcome<'_>) -> Option<(Tally, Stamp, Ending)> {
        let (place, _) = self.replies.owed(ticket).filter(|(pending, _)| !pending.is_oversize)?;
        if let Kind::Read { is_capped, .. } = place.kind {
            place.is_oversize = is_capped && matches!(outcome, Outcome::Oversize { .. });
        }
        let pending = *place;
        match (pending.kind, &mut self.listing) {
            (Kind::Read { .. }, _) => self.adapt_allowance(outcome),
            (Kind::Barrier, Some(next)) => *next = next.and_then(|at| at.after(outcome)),
            _ => {}
        }
        if pending.is_oversize {
            self.load.oversize += 1;
            return None;
        }
        self.load.change(pending.kind, |sum, part| *sum -= part);
        let outcome = if self.hides_cas { &outcome.without_cas() } else { outcome };
        let part = pending.wording.part(outcome);
        self.replies.settle(ticket, part, |note, out| pending.wording.write(note, outcome, out));
        Some((pending.tally, pending.started, Ending::of(outcome)))
    }

    /// Rises at once to a little over the size seen, and sinks slowly.
    fn adapt_allowance(&mut self, outcome: &Outcome<'_>) {
        let seen = match *outcome {
            Outcome::Hit { value, .. } | Outcome::Found { value, .. } => value.len() as u32,
            Outcome::Oversize { len } => len,
            _ => 0,
        };
        let sunk = self.allowance_bytes - self.allowance_bytes / 64;
        self.allowance_bytes = seen.saturating_add(seen / 8).max(sunk).max(MIN_ALLOWANCE_BYTES);
    }
}

/// Any `mg` may win a stale item, but which of a connection's reads does so hardly matters.
fn asks_for_change(read: &Action<'_>) -> bool {
    read.touch().is_some()
        || matches!(read, Action::Fetch(Fetch { bid: Some(bid), .. }) if bid.vivify.or(bid.recache).is_some())
}
