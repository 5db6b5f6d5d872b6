//! The source's side of a slot move: copy while serving, seal, copy the rest, open the target.
//!
//! Only the seal is in the log. A new owner, or one whose target has lost track or has no room,
//! starts another attempt, which makes the target forget the last. The slots are unsealed for that,
//! so the source gives an item up only once the target has it, and nobody waits for a whole copy.

use std::collections::BTreeSet;

use super::{Ground, Owner};
use crate::cluster::{Assignment, GroupReport};
use crate::frame;
use crate::group::Context;
use crate::protocol::peer::{Attempt, Term, Transfer};
use crate::queue::ByteQueue;
use crate::rule::Rule;
use crate::slots::slot_of;
use crate::store::{Change, Item, Outcome};

/// Unanswered steps. They share a route with clients' requests, which should not wait long.
const WINDOW: usize = scaled(512, 2);
const WINDOW_BYTES: usize = 256 << 10;
/// Of the index, per turn.
const SCAN_BUCKETS: usize = scaled(512, 1);
/// The keys that one step of the scan adds. It gets its turn after twice as many have gone.
const SCAN_KEYS: usize = scaled(64, 1);
/// Beyond this many due keys, writes of the moving slots wait for a target that answers.
const CROWDED_KEYS: usize = scaled(4096, 2);
/// Beyond this many, the attempt is given up.
const MAX_KEYS: usize = scaled(1 << 16, 6);
/// A target that is full, and may not evict, is not soon otherwise.
const FULL_RETRY_LEASES: u64 = 10;

/// The simulator's columns hold a few keys. With small bounds, moving them still takes a while.
const fn scaled(real: usize, simulated: usize) -> usize {
    if cfg!(test) { simulated } else { real }
}

pub struct Departure {
    slot_move: Assignment,
    attempt: Attempt,
    phase: Phase,
    /// An `Open` may have reached the target, from this owner or an earlier one, or may yet.
    may_be_open: bool,
    /// The target's column is lost, and has no node yet.
    is_target_lost: bool,
    /// The target has refused an item, and no copy starts before this time.
    full_until_us: Option<u64>,
    /// Keys whose present state the target lacks.
    due: BTreeSet<Box<[u8]>>,
    sent_since_scan: usize,
    in_flight: usize,
    in_flight_bytes: usize,
    /// When the target last answered.
    heard_us: u64,
    moved_bytes: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Phase {
    /// Another attempt begins at this time, once nothing is in flight.
    Failed {
        retry_us: u64,
    },
    Beginning,
    /// The target has begun the attempt, and is sent nothing yet.
    Begun,
    Scanning {
        cursor: u64,
    },
    Sealed,
    Opening,
    Opened,
    Over,
}

impl Departure {
    fn new(slot_move: Assignment) -> Departure {
        Departure {
            slot_move,
            attempt: Attempt::default(),
            phase: Phase::Failed { retry_us: 0 },
            may_be_open: true,
            is_target_lost: false,
            full_until_us: None,
            due: BTreeSet::new(),
            sent_since_scan: 0,
            in_flight: 0,
            in_flight_bytes: 0,
            heard_us: 0,
            moved_bytes: 0,
        }
    }

    /// Sees each change of the column. After the seal only expiry and eviction touch the slots,
    /// and the target may as well keep those items.
    pub fn note(&mut self, change: &Change<'_>) {
        let slots = self.slot_move.slots;
        match (*change, self.phase) {
            (
                Change::Put { item: Item { key, .. }, .. }
                | Change::Touch { key, .. }
                | Change::Remove { key },
                Phase::Scanning { .. },
            ) if slots.contains(slot_of(key)) && Rule::ForwardWrites.holds() => {
                self.due.insert(key.into());
                if self.due.len() > MAX_KEYS {
                    self.fail(0);
                }
            }
            (Change::Drop { slots: dropped, .. }, _) if !dropped.overlaps(slots) => {}
            (
                Change::Drop { .. } | Change::Flush { .. },
                Phase::Scanning { .. } | Phase::Sealed,
            ) => {
                self.fail(0);
            }
            _ => {}
        }
    }

    /// Whether a write of `slot` should wait for the copy to catch up.
    pub fn holds_back(&self, slot: u16, cx: &Context<'_>) -> bool {
        self.due.len() > CROWDED_KEYS
            && matches!(self.phase, Phase::Scanning { .. })
            && self.slot_move.slots.contains(slot)
            && cx.now.mono_us < self.heard_us + cx.spec.heartbeat_us()
    }

    fn fail(&mut self, retry_us: u64) {
        self.phase = Phase::Failed { retry_us };
        self.due.clear();
    }

    fn has_room(&self) -> bool {
        self.in_flight < WINDOW && self.in_flight_bytes < WINDOW_BYTES
    }

    fn send(&mut self, step: Transfer<'_>, out: &mut ByteQueue) {
        let before = out.len();
        frame::write(&(self.slot_move, self.attempt, step), out.back());
        let len = out.len() - before;
        self.in_flight += 1;
        self.in_flight_bytes += len;
        self.moved_bytes += len as u64;
    }

    /// Takes the answer to a step whose frame was `len_bytes` long.
    fn hear(&mut self, len_bytes: usize, outcome: Outcome<'_>, cx: &Context<'_>) {
        self.in_flight -= 1;
        self.in_flight_bytes -= len_bytes;
        self.heard_us = cx.now.mono_us;
        self.is_target_lost = outcome == Outcome::Unavailable;
        match (outcome, self.phase) {
            (_, Phase::Opened | Phase::Over) => {}
            (Outcome::Exists, _) | (Outcome::Done, Phase::Opening) => self.phase = Phase::Opened,
            (Outcome::Done, Phase::Beginning) => {
                (self.phase, self.may_be_open) = (Phase::Begun, false)
            }
            (Outcome::Done, _) => {}
            (Outcome::OutOfMemory, Phase::Sealed) if !Rule::KeepRefused.holds() => {}
            (_, Phase::Failed { .. }) => {}
            (Outcome::OutOfMemory, _) => {
                let retry_us = cx.now.mono_us + FULL_RETRY_LEASES * cx.spec.lease_us();
                if self.full_until_us.replace(retry_us).is_none() {
                    tracing::warn!("slots {} wait for room at their target", self.slot_move.slots);
                }
                // The next attempt begins at once, which frees the room that this one has taken.
                self.moved_bytes = 0;
                self.fail(0);
            }
            _ => self.fail(cx.now.mono_us + cx.spec.heartbeat_us()),
        }
    }
}

impl Owner {
    /// Moves slots away, as far as it can this turn. `out` gets frames of the move, the attempt
    /// and a step, for the lane to send as it would commands. True if it could do more at once.
    pub fn send_slots(
        &mut self,
        ground: &mut Ground<'_>,
        out: &mut ByteQueue,
        cx: &mut Context<'_>,
    ) -> bool {
        // A rebuild comes first, unless clients wait for the move. A restore always does.
        let is_sealed = ground.replica.contents.tenure.sealed().is_some();
        if !self.may_answer(cx)
            || self.restore.is_some()
            || !(is_sealed || ground.arena.holdings.has_all())
        {
            return false;
        }
        self.choose_departure(ground);
        if self.departure.is_some() {
            store!(self, ground, cx, mut store => store.flush_if_due());
        }
        // While it is out of its place, `note` misses only the removal of a damaged value.
        let Some(mut departure) = self.departure.take() else { return false };
        let is_busy = self.depart(&mut departure, ground, out, cx);
        self.departure = Some(departure);
        is_busy
    }

    fn choose_departure(&mut self, ground: &Ground<'_>) {
        let wanted = ground.replica.contents.tenure.sealed().or(self.ordered);
        // Answers in flight name no move, so they must all have come before the next begins.
        self.departure.take_if(|it| Some(it.slot_move) != wanted && it.in_flight == 0);
        if let (Some(slot_move), None) = (wanted, &self.departure) {
            self.departure = Some(Departure::new(slot_move));
        }
    }

    fn depart(
        &mut self,
        departure: &mut Departure,
        ground: &mut Ground<'_>,
        out: &mut ByteQueue,
        cx: &mut Context<'_>,
    ) -> bool {
        let slot_move @ Assignment { slots, place } = departure.slot_move;
        if ground.replica.contents.tenure.has_reached(slots, place.generation) {
            departure.phase = Phase::Over;
        }
        let has_stopped =
            matches!(departure.phase, Phase::Failed { .. } | Phase::Beginning | Phase::Begun);
        if has_stopped
            && ground.replica.contents.tenure.sealed() == Some(slot_move)
            && (!departure.may_be_open || !Rule::SafeUnseal.holds())
        {
            self.unseal(ground);
            return true;
        }
        let is_idle = departure.in_flight == 0 && departure.due.is_empty();
        let mut is_busy = false;
        match departure.phase {
            Phase::Failed { retry_us } if is_idle && retry_us <= cx.now.mono_us => {
                let count = departure.attempt.count.wrapping_add(1);
                departure.attempt = Attempt { epoch: cx.view.epoch, count };
                departure.phase = Phase::Beginning;
                departure.send(Transfer::Begin, out);
            }
            Phase::Begun if departure.full_until_us.is_none_or(|us| us <= cx.now.mono_us) => {
                (departure.phase, is_busy) = (Phase::Scanning { cursor: 0 }, true);
            }
            Phase::Scanning { cursor } => is_busy = self.scan(departure, cursor, ground, cx),
            Phase::Sealed if is_idle && (self.is_tenure_stable() || !Rule::StableSeal.holds()) => {
                let summary = ground.replica.contents.column.summary();
                let (last_cas, flush_at) = (summary.last_cas, summary.flush_at);
                departure.phase = Phase::Opening;
                (departure.may_be_open, departure.full_until_us) = (true, None);
                let era = ground.replica.contents.ledger.era;
                departure.send(Transfer::Open { last_cas, flush_at, era }, out);
            }
            Phase::Opened => self.let_go(slot_move, ground, cx),
            _ => {}
        }
        while departure.has_room()
            && let Some(key) = departure.due.pop_first()
        {
            match store!(self, ground, cx, store => store.export(&key)) {
                Ok(parcel) => departure.send(Transfer::Item { key: &key, parcel }, out),
                Err(blocked) => {
                    self.demand(blocked);
                    departure.due.insert(key);
                    return false;
                }
            }
            departure.sent_since_scan += 1;
        }
        is_busy
    }

    /// Finds some more of the moving keys, and seals the slots after the last. True if it did.
    fn scan(
        &mut self,
        departure: &mut Departure,
        mut cursor: u64,
        ground: &mut Ground<'_>,
        cx: &mut Context<'_>,
    ) -> bool {
        let is_turn = departure.due.is_empty() || departure.sent_since_scan >= 2 * SCAN_KEYS;
        if !is_turn || !cx.post.meter().allows_move(cx.now.mono_us) {
            return false;
        }
        departure.sent_since_scan = 0;
        let (slots, enough) = (departure.slot_move.slots, departure.due.len() + SCAN_KEYS);
        for _ in 0..SCAN_BUCKETS {
            let next =
                ground.replica.contents.column.scan(cursor, |Item { key, value, .. }| {
                    // Only what the scan finds is paced, or clients' writes could stop it for good.
                    if slots.contains(slot_of(key)) {
                        departure.due.insert(key.into());
                        cx.post.meter().charge_move(
                            key.len() + value.len(),
                            cx.spec,
                            cx.now.mono_us,
                        );
                    }
                });
            let Some(next) = next else {
                self.amend_tenure(Term::Seal(departure.slot_move), ground);
                self.note_seal(ground, cx);
                departure.phase = Phase::Sealed;
                return true;
            };
            cursor = next;
            if departure.due.len() >= enough {
                break;
            }
        }
        departure.phase = Phase::Scanning { cursor };
        true
    }

    /// Takes the answer to a step of `attempt`. One that an earlier owner on this node made is
    /// of an earlier epoch, and is ignored.
    pub fn hear_transfer(
        &mut self,
        attempt: Attempt,
        len_bytes: usize,
        outcome: Outcome<'_>,
        cx: &Context<'_>,
    ) {
        if let Some(departure) = self.departure.as_mut().filter(|it| it.attempt == attempt) {
            departure.hear(len_bytes, outcome, cx);
        }
    }

    /// Whether the sealed slots may have gone to a column that is lost. They share its fate.
    pub(super) fn is_target_lost(&self) -> bool {
        self.departure.as_ref().is_some_and(|it| it.is_target_lost && it.may_be_open)
    }

    #[cfg(test)]
    pub fn departure_phase(&self, slot_move: Assignment) -> Option<String> {
        self.departure
            .as_ref()
            .filter(|it| it.slot_move == slot_move)
            .map(|it| format!("{:?}", it.phase))
    }

    /// A move counts as over once its items are reclaimed too, so that the figures are even then.
    pub fn report_departure(&self, report: &mut GroupReport) {
        let Some(departure) = &self.departure else { return };
        report.moved_bytes = departure.moved_bytes;
        report.waits_for_room = departure.full_until_us.is_some();
        if departure.phase == Phase::Over && self.is_tenure_stable() && !self.keeper.is_purging() {
            report.handed_over = departure.slot_move.place.generation;
        }
    }
}
