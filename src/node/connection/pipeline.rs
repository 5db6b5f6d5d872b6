//! Decides when a connection's next command may start, whichever protocol it came in.

use xxhash_rust::xxh3::xxh3_64;

use super::Cache;
use super::large_reply::LargeReply;
use super::outlet::Outlet;
use super::pending::{Kind, Load, Pending};
use super::replies::{Part, Replies};
use super::room::Room;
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
/// The least that a read reserves for its value, and the least while there is ample room.
const MIN_ALLOWANCE_BYTES: u32 = 256;
const AMPLE_ALLOWANCE_BYTES: u32 = 8 << 10;
/// About what a command takes in the queues on its way, besides its key and value.
const COMMAND_BYTES: usize = 128;

/// The request must wait, and nothing of it has happened. Offer it again later.
pub struct Stalled;

/// The commands that one connection has in flight, and their replies.
pub struct Pipeline {
    replies: Replies<Pending>,
    load: Load,
    pub outlet: Outlet,
    pub room: Room,
    /// The read at the head of the queue, or the large reply that it became, has a grant.
    has_grant: bool,
    /// A reply was begun and cannot be finished.
    pub is_broken: bool,
    /// The `max_len` of a read's first attempt. It follows recent value sizes.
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
            outlet: Outlet::default(),
            room: Room::default(),
            has_grant: false,
            is_broken: false,
            allowance_bytes: MIN_ALLOWANCE_BYTES,
            listing: None,
            hides_cas,
        }
    }

    /// Starts a read. Its value is paid for in advance, so it has a bound.
    pub fn read(
        &mut self,
        mut command: Command<'_>,
        wording: Wording,
        note: &[u8],
        cache: &mut impl Cache,
    ) -> Result<(), Stalled> {
        let least_bytes = if self.room.is_ample { AMPLE_ALLOWANCE_BYTES } else { 0 };
        let (allowance_bytes, free_bytes) =
            (self.allowance_bytes.max(least_bytes) as usize, self.free_bytes());
        let reserved = self.load.reserved_bytes + self.replies.parked_bytes();
        let fits =
            allowance_bytes <= free_bytes && reserved + allowance_bytes <= MAX_RESERVED_BYTES;
        self.admit(fits || self.replies.queued() == 0)?;
        let changes = asks_for_change(&command.action);
        self.admit(!self.must_wait_for_read(command.key, changes))?;
        let max_len = allowance_bytes.min(free_bytes) as u32;
        command.action.limit_value(max_len);
        let tally =
            if let Wording::Native = wording { Tally::Get } else { Tally::of(&command.action) };
        let mut oversize = None;
        if let Some(outcome) = cache.execute(self.replies.next_ticket(), &command) {
            self.adapt_allowance(&outcome);
            oversize = len_beyond(max_len, &outcome);
            if oversize.is_none() {
                self.push(wording, note, &outcome);
                tally.count(Ending::of(&outcome), cache.counters());
                return Ok(());
            }
        }
        let (key_hash, touch) = (xxh3_64(command.key), command.action.touch());
        let kind = Kind::Read { key_hash, touch, changes, max_len, reserved_bytes: max_len };
        let started = cache.counters().latency.stamp();
        self.owe(Pending { wording, tally, started, kind, oversize }, note);
        self.retry_oversize(cache);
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
                    if self.load.written_bytes + value_bytes <= MAX_WRITTEN_BYTES
                        && 2 * value_bytes <= self.free_bytes()),
        )?;
        self.admit(!self.must_wait_for_read(command.key, true))?;
        match cache.execute(self.replies.next_ticket(), command) {
            Some(outcome) => {
                self.push(wording, note, &outcome);
                tally.count(Ending::of(&outcome), cache.counters());
            }
            None => {
                let started = cache.counters().latency.stamp();
                self.owe(Pending { wording, tally, started, kind, oversize: None }, note);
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
        if self.outlet.large.as_ref().is_some_and(|it| it.is_rereading && it.ticket == ticket) {
            self.restore_large(outcome);
        } else if let Some((tally, started, ending)) = self.answer(ticket, outcome) {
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

    /// Runs oversize reads again as they reach the head of the queue, if their values have room or
    /// a grant. With a grant it also fetches the value of a large reply that has dropped it.
    pub fn retry_oversize(&mut self, cache: &mut impl Cache) {
        if let Some(large) = &mut self.outlet.large
            && self.has_grant
            && !(large.has_value() || large.is_rereading)
        {
            large.is_rereading = true;
            if let Some(outcome) = cache.execute(large.ticket, &large.read()) {
                self.restore_large(&outcome);
            }
        }
        while let Some(len) = self.oversize_head()
            && (self.has_grant || self.has_room_for(len))
        {
            let ticket = self.replies.head_ticket();
            let Some((pending, note)) = self.replies.owed(ticket) else { return };
            let Kind::Read { touch, max_len, reserved_bytes, .. } = &mut pending.kind else {
                return;
            };
            self.load.reserved_bytes -= *reserved_bytes as usize;
            *max_len = with_slack(len);
            *reserved_bytes = if self.has_grant { 0 } else { *max_len };
            self.load.reserved_bytes += *reserved_bytes as usize;
            pending.oversize = None;
            self.load.oversize -= 1;
            let mut buffer = [0; MAX_KEY_BYTES];
            let mut command = pending.wording.read(note, *touch, &mut buffer);
            command.action.limit_value(*max_len);
            let answered = cache.execute(ticket, &command);
            if let Some((tally, started, ending)) = answered.and_then(|it| self.answer(ticket, &it))
            {
                tally.count_since(started, ending, cache.counters());
            }
        }
    }

    /// The size of the grant that it cannot go on without. A client that is not reading needs none.
    pub fn wanted_grant_bytes(&self) -> Option<usize> {
        match &self.outlet.large {
            _ if self.has_grant || self.is_broken || self.outlet.sending_bytes > 0 => None,
            Some(large) => Some(large.value_bytes()),
            None if self.has_output() => None,
            None => self.oversize_head().map(|len| with_slack(len) as usize),
        }
    }

    /// Call it only while a grant is wanted.
    pub fn grant(&mut self) {
        self.has_grant = true;
    }

    pub fn has_grant(&self) -> bool {
        self.has_grant
    }

    /// Gives the grant back, if it is the client that holds it up.
    pub fn revoke(&mut self) {
        if let Some(large) = self.outlet.large.as_mut().filter(|_| self.outlet.sending_bytes > 0) {
            large.drop_value();
            self.has_grant = large.is_rereading;
        }
    }

    /// What it holds or has reserved, but for a large reply. A value that is being written is
    /// copied on its way, and counts twice.
    pub fn held_bytes(&self) -> usize {
        let Load { commands, reserved_bytes, written_bytes, .. } = self.load;
        let in_flight_bytes = commands * COMMAND_BYTES + reserved_bytes + 2 * written_bytes;
        self.replies.held_bytes() + self.outlet.sending_bytes + in_flight_bytes
    }

    /// The replies that it really has in memory.
    #[cfg(test)]
    pub fn reply_bytes(&self) -> usize {
        let large_bytes = self.outlet.large.as_ref().map_or(0, |large| large.len());
        self.replies.output_bytes() + self.replies.parked_bytes() + large_bytes
    }

    pub fn written_bytes(&self) -> usize {
        self.load.written_bytes
    }

    /// Tickets whose answer the cache owes.
    pub fn in_flight(&self) -> usize {
        let is_rereading = self.outlet.large.as_ref().is_some_and(|large| large.is_rereading);
        self.load.commands - self.load.oversize + usize::from(is_rereading)
    }

    pub fn has_output(&self) -> bool {
        self.outlet.large.as_ref().map_or(self.replies.output_bytes() > 0, |it| it.has_value())
    }

    /// Whether every command is answered and every reply taken.
    pub fn is_drained(&self) -> bool {
        self.replies.queued() == 0 && self.outlet.large.is_none() && !self.has_output()
    }

    pub fn take_output(&mut self, into: &mut Vec<u8>) {
        let was_large = self.outlet.large.is_some();
        self.outlet.take(self.replies.output(), self.room.bytes, into);
        self.has_grant &= !was_large || self.outlet.large.is_some();
    }

    /// Frees the replies that can no longer be sent.
    pub fn discard_output(&mut self) {
        *self.replies.output() = Vec::new();
        if self.outlet.large.take_if(|large| !large.is_rereading).is_some() {
            self.has_grant = false;
        }
        (self.outlet.sending_bytes, self.outlet.lent_capacity) = (0, 0);
    }

    /// Frees large buffers that are not in use.
    pub fn give_back(&mut self) {
        self.replies.give_back();
    }

    /// The largest output since the last call.
    pub fn take_peak_bytes(&mut self) -> usize {
        self.replies.take_peak_bytes()
    }

    pub fn capacities(&self) -> impl Iterator<Item = usize> {
        self.replies.capacities().into_iter().chain([self.outlet.lent_capacity])
    }

    fn free_bytes(&self) -> usize {
        self.room.bytes.saturating_sub(self.held_bytes())
    }

    /// The length of the value, if the next reply to go out is that of an oversize read.
    fn oversize_head(&self) -> Option<u32> {
        let is_next = self.load.oversize > 0 && self.outlet.large.is_none();
        is_next.then(|| self.replies.all_owed().next()?.oversize)?
    }

    /// The floor holds even if replies that wait behind this one have used up the room.
    fn has_room_for(&self, len: u32) -> bool {
        let unsent_bytes = self.replies.output_bytes() + self.outlet.sending_bytes;
        (with_slack(len) as usize <= self.free_bytes()
            && self.replies.output_bytes() < MAX_OUTPUT_BYTES)
            || (len as usize <= self.room.floor_bytes && unsent_bytes == 0)
    }

    fn restore_large(&mut self, outcome: &Outcome<'_>) {
        if !self.outlet.large.as_mut().is_some_and(|large| large.restore_value(outcome)) {
            (self.is_broken, self.has_grant) = (true, false);
        }
    }

    /// Checks a request's own `condition` and the bounds that hold for all requests.
    fn admit(&self, condition: bool) -> Result<(), Stalled> {
        let has_room = self.replies.queued() < MAX_QUEUED
            && self.replies.output_bytes() < MAX_OUTPUT_BYTES
            && self.load.barriers == 0
            && self.outlet.large.is_none()
            && self.free_bytes() > 0;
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
        self.owe(Pending { wording, tally, started, kind: Kind::Barrier, oversize: None }, b"");
    }

    fn owe(&mut self, pending: Pending, note: &[u8]) {
        self.load.change(pending.kind, |sum, part| *sum += part);
        self.load.oversize += usize::from(pending.oversize.is_some());
        self.replies.owe(pending, note);
    }

    /// Words the reply to a pending command, and returns what to count for it.
    fn answer(&mut self, ticket: u32, outcome: &Outcome<'_>) -> Option<(Tally, Stamp, Ending)> {
        let (place, _) =
            self.replies.owed(ticket).filter(|(pending, _)| pending.oversize.is_none())?;
        if let Kind::Read { max_len, .. } = place.kind {
            place.oversize = len_beyond(max_len, outcome);
        }
        let pending = *place;
        let is_granted =
            self.has_grant && self.outlet.large.is_none() && ticket == self.replies.head_ticket();
        self.has_grant &= !is_granted;
        match (pending.kind, &mut self.listing) {
            (Kind::Read { .. }, _) => self.adapt_allowance(outcome),
            (Kind::Barrier, Some(next)) => *next = next.and_then(|at| at.after(outcome)),
            _ => {}
        }
        if pending.oversize.is_some() {
            self.load.oversize += 1;
            return None;
        }
        self.load.change(pending.kind, |sum, part| *sum -= part);
        let outcome = if self.hides_cas { &outcome.without_cas() } else { outcome };
        let part = pending.wording.part(outcome);
        self.replies.settle(ticket, part, |note, out| {
            pending.wording.write(note, outcome, out);
            if is_granted && let Some(value) = outcome.value() {
                let mut buffer = [0; MAX_KEY_BYTES];
                let key = pending.wording.read(note, None, &mut buffer).key;
                self.outlet.large = LargeReply::take_from(out, value, key, ticket).map(Box::new);
                self.has_grant = self.outlet.large.is_some();
            }
        });
        Some((pending.tally, pending.started, Ending::of(outcome)))
    }

    /// Rises at once to a little over the size seen. It sinks slowly, unless it is large.
    fn adapt_allowance(&mut self, outcome: &Outcome<'_>) {
        let seen = match *outcome {
            Outcome::Oversize { len } => len,
            _ => outcome.value().map_or(0, |value| value.len() as u32),
        };
        let is_large = self.allowance_bytes > 4 * AMPLE_ALLOWANCE_BYTES;
        let sunk = self.allowance_bytes - self.allowance_bytes / if is_large { 8 } else { 64 };
        self.allowance_bytes = with_slack(seen).max(sunk).max(MIN_ALLOWANCE_BYTES);
    }
}

/// A value may have grown a little by the next read.
fn with_slack(len: u32) -> u32 {
    len.saturating_add(len / 8)
}

/// The length of a value that was not sent because it is longer than `max_len`.
fn len_beyond(max_len: u32, outcome: &Outcome<'_>) -> Option<u32> {
    match *outcome {
        Outcome::Oversize { len } if len > max_len => Some(len),
        _ => None,
    }
}

/// Any `mg` may win a stale item, but which of a connection's reads does so hardly matters.
fn asks_for_change(read: &Action<'_>) -> bool {
    read.touch().is_some()
        || matches!(read, Action::Fetch(Fetch { bid: Some(bid), .. }) if bid.vivify.or(bid.recache).is_some())
}
