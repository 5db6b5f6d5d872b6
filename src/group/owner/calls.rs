//! How an owner answers native clients: sessions, writes that take effect once, and replays.

use super::{Ground, Owner};
use crate::group::Context;
use crate::group::ledger::Precedent;
use crate::native::{Answer, Call, Condition, LoggerId, Receipt, State, Verdict, Write};
use crate::protocol::peer::{Entry, Past, Posting};
use crate::slots::{Slots, slot_of};
use crate::store::{Action, Blocked, Cas, Command, Count, Item, Mode, Outcome, Record};

/// How far past a restore's own clock the timestamps from before it may lie, since wall clocks
/// differ and step back. A replay moves the clock, so this is also how far a client can.
const MAX_LEAD_US: u64 = 600_000_000;

impl Owner {
    pub(super) fn post(&mut self, posting: Posting, ground: &mut Ground<'_>) {
        ground.replica.contents.ledger.apply(posting);
        self.log.record(&Entry::Posting(posting));
    }

    pub(super) fn answer_call(
        &mut self,
        key: &[u8],
        call: Call<'_>,
        ground: &mut Ground<'_>,
        cx: &Context<'_>,
    ) -> Result<Answer, Blocked> {
        let (ledger, clock) = (&ground.replica.contents.ledger, ground.clock());
        let slot = || call.slot().unwrap_or_else(|| slot_of(key));
        match call {
            Call::Join { nonce, logger, .. } => {
                return Ok(self.join(slot(), nonce, logger, ground, cx));
            }
            Call::Write { session, sequence, confirmed, write } => {
                return Ok(match ledger.look_up(session, sequence) {
                    Precedent::Refused => Answer::Stranger,
                    Precedent::Ended(receipt) => Answer::Written(receipt),
                    _ if ledger.is_restoring() && ledger.past.get(slot()) == Past::Restoring => {
                        Answer::Early
                    }
                    Precedent::None => {
                        let receipt = self.carry_out(key, write, ground, cx)?;
                        self.post(Posting::Write { session, sequence, confirmed, receipt }, ground);
                        if let Some(session) = ground.replica.contents.ledger.greediest() {
                            self.post(Posting::Forget(session), ground);
                        }
                        Answer::Written(receipt)
                    }
                });
            }
            Call::Replay { session, .. }
            | Call::Trimmed { session, .. }
            | Call::Poll { session, .. }
                if !ledger.knows(session) =>
            {
                return Ok(Answer::Stranger);
            }
            Call::Replay { timestamp, state, .. } => {
                self.replay(key, timestamp, state, ground, cx)?;
            }
            Call::Trimmed { slots, through, .. } => {
                let through = through.min(self.latest_plausible(slots.start(), ground, cx));
                self.heed_trim(slots, through, ground, cx);
            }
            Call::Poll { session, .. } => {
                let logger = ground.replica.contents.ledger.note_poll(session, cx.now.mono_us);
                if let (Some(restore), Some(logger)) = (&mut self.restore, logger) {
                    restore.note_replayed(logger, ground.run_around(slot(), cx));
                }
                let (slots, marks) = ground.marks_around(slot(), cx);
                return Ok(Answer::Polled { slots, durable: marks.durable, clock });
            }
        }
        Ok(Answer::Noted)
    }

    fn join(
        &mut self,
        slot: u16,
        nonce: u64,
        logger: Option<LoggerId>,
        ground: &mut Ground<'_>,
        cx: &Context<'_>,
    ) -> Answer {
        let slots = ground.run_around(slot, cx);
        let is_restoring = ground.replica.contents.ledger.is_restoring_any(slots);
        if is_restoring && !self.restore.as_ref().is_some_and(|restore| restore.takes_replays()) {
            return Answer::Early;
        }
        let timestamp = store!(self, ground, cx, mut store => store.tick());
        // Two for one, so that the table shrinks again.
        for _ in 0..2 {
            if let Some(session) = ground.replica.contents.ledger.idlest(timestamp) {
                self.post(Posting::Forget(session), ground);
            }
        }
        let session = xxhash_rust::xxh3::xxh3_64_with_seed(&timestamp.to_le_bytes(), nonce);
        self.post(Posting::Join { session, logger, confirmed: 0, timestamp }, ground);
        if let (Some(restore), Some(logger), true) = (&mut self.restore, logger, is_restoring) {
            restore.await_replay(logger, slots, true);
        }
        let restored_at =
            ground.replica.contents.ledger.past.within(slots).map(|run| match run.1 {
                Past::Unbroken => 0,
                Past::Restoring => u64::MAX,
                Past::Restored { opened_at, .. } => opened_at,
            });
        Answer::Joined { session, slots, restored_at: restored_at.max().unwrap_or(0) }
    }

    fn carry_out(
        &mut self,
        key: &[u8],
        write: Write<'_>,
        ground: &mut Ground<'_>,
        cx: &Context<'_>,
    ) -> Result<Receipt, Blocked> {
        let item = ground.replica.contents.column.peek(key);
        let outcome = if builds_on_item(write) && item.is_some_and(passes_for_missing) {
            store!(self, ground, cx, store => store.import(key, None))?;
            Outcome::Miss
        } else {
            let command = Command { key, action: action_of(write) };
            store!(self, ground, cx, store => store.execute(&command))?
        };
        let verdict = match (outcome, write) {
            (Outcome::Stored { .. } | Outcome::Done, _) => Verdict::Applied,
            (Outcome::Counter { value, .. }, _) => Verdict::Counted { value, len: 0 },
            (Outcome::Exists, _)
            | (Outcome::NotStored, Write::Store { condition: Condition::Absent, .. }) => {
                Verdict::Conflict
            }
            (Outcome::NotNumeric, _) => Verdict::NotNumeric,
            (Outcome::OutOfMemory, _) => Verdict::NoRoom,
            _ => Verdict::Missing,
        };
        let has_stored = matches!(outcome, Outcome::Stored { .. } | Outcome::Counter { .. });
        let Some(item) = has_stored.then(|| ground.replica.contents.column.peek(key)).flatten()
        else {
            let timestamp = store!(self, ground, cx, mut store => store.tick());
            return Ok(Receipt { verdict, timestamp, flags: 0, deadline: 0 });
        };
        let verdict = match verdict {
            Verdict::Counted { value, .. } => {
                Verdict::Counted { value, len: item.value.len() as u32 }
            }
            _ => verdict,
        };
        Ok(Receipt { verdict, timestamp: item.cas, flags: item.flags, deadline: item.deadline })
    }

    /// The highest timestamp that `slot` can have given a client.
    fn latest_plausible(&self, slot: u16, ground: &Ground<'_>, cx: &Context<'_>) -> u64 {
        let restored_at = match (ground.replica.contents.ledger.past.get(slot), &self.restore) {
            (Past::Restoring, Some(restore)) => restore.phase_began_at,
            (Past::Restored { opened_at, .. }, _) => opened_at,
            _ => 0,
        };
        restored_at.saturating_add(MAX_LEAD_US).max(ground.clock()).max(cx.now.unix_us)
    }

    /// An item that is older than an acknowledged write is stale, however late that comes out. A
    /// key that holds nothing may have been deleted since, and only a restore can rule that out.
    ///
    /// A timestamp that is too far ahead is believed only so far as to remove the item.
    fn replay(
        &mut self,
        key: &[u8],
        timestamp: u64,
        state: Option<State<'_>>,
        ground: &mut Ground<'_>,
        cx: &Context<'_>,
    ) -> Result<(), Blocked> {
        let past = ground.replica.contents.ledger.past.get(slot_of(key));
        let is_plausible = timestamp <= self.latest_plausible(slot_of(key), ground, cx);
        let restore = self.restore.as_mut().filter(|_| past == Past::Restoring);
        let is_latest = restore.is_some_and(|restore| {
            restore.doubted_replays += u64::from(!is_plausible);
            restore.note_replay(key, timestamp, cx)
        });
        let applies = match (ground.replica.contents.column.peek(key), past) {
            // It was written after the restore, whatever the clocks say.
            (Some(item), Past::Restored { opened_at, .. }) if item.cas > opened_at => false,
            (Some(item), _) => item.cas < timestamp,
            (None, _) => is_latest,
        };
        let fits = store!(self, ground, cx, mut store => {
            if is_plausible {
                store.advance(timestamp);
            }
            match state.filter(|_| is_plausible) {
                _ if !applies => Ok(true),
                None => store.import(key, None).map(|_| true),
                Some(State { flags, deadline, value }) => {
                    let (chosen_cas, is_stale) = (None, false);
                    store.revive(&Record { key, flags, deadline, timestamp, chosen_cas, is_stale, value })
                }
            }
        })?;
        self.restore.iter_mut().filter(|_| !fits).for_each(|restore| restore.leave_out(1));
        Ok(())
    }

    /// A client trimmed its log by snapshots that the restore did not find. Any item that is older
    /// than they were may have been replaced.
    fn heed_trim(&mut self, slots: Slots, through: u64, ground: &mut Ground<'_>, cx: &Context<'_>) {
        let mut gaps = Vec::new();
        for (slots, past) in ground.replica.contents.ledger.past.within(slots) {
            match (past, &self.restore) {
                (Past::Restored { mark, opened_at }, _)
                    if mark < through && through < opened_at =>
                {
                    gaps.push(slots);
                }
                (Past::Restoring, Some(restore)) => {
                    gaps.extend(restore.loaded_below(slots, through))
                }
                _ => {}
            }
        }
        for slots in gaps {
            tracing::error!(
                "a client knows of later snapshots of slots {slots}; dropping what is older"
            );
            store!(self, ground, cx, mut store => store.drop_through(slots, through));
        }
    }
}

fn builds_on_item(write: Write<'_>) -> bool {
    match write {
        Write::Store { condition, .. } => condition == Condition::Present,
        Write::Extend { .. } | Write::Count { .. } | Write::Touch { .. } => true,
        Write::Delete { .. } => false,
    }
}

/// A native read misses these, so no write may make a value of them.
fn passes_for_missing(Item { standing, value, .. }: Item<'_>) -> bool {
    standing.is_stale || (standing.is_claimed && value.len() == 0)
}

fn action_of(write: Write<'_>) -> Action<'_> {
    match write {
        Write::Store { condition, flags, exptime, value } => {
            let (mode, expected) = match condition {
                Condition::Always => (Mode::Set, None),
                Condition::Absent => (Mode::Add, None),
                Condition::Present => (Mode::Replace, None),
                Condition::Cas(cas) => (Mode::Set, Some(cas)),
            };
            Action::Store { mode, cas: Cas::expecting(expected), flags, exptime, value }
        }
        Write::Extend { is_prefix, value } => {
            let mode = if is_prefix { Mode::Prepend } else { Mode::Append };
            Action::Store { mode, cas: Cas::default(), flags: 0, exptime: 0, value }
        }
        Write::Delete { cas } => Action::Delete { cas },
        Write::Count { is_down, by } => Action::Count(Count { is_down, by, ..Count::default() }),
        Write::Touch { exptime } => Action::Touch { exptime },
    }
}
