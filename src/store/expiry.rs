//! When items die, and the sweep that finds the dead ones.

use super::change::Summary;
use super::entries::{CLASSES, Entries, EntryId};
use super::entry::Entry;
use crate::slots::{SlotMap, Slots, slot_of};
use crate::time::Time;

/// A deadline that has passed by every clock.
pub const PAST: u32 = 1;
/// A larger `exptime` is a Unix time.
const MAX_RELATIVE_SECS: i64 = 30 * 24 * 60 * 60;

/// The deadline for a client's `exptime`.
pub fn deadline(exptime: i64, now_secs: u32) -> u32 {
    match exptime {
        0 => 0,
        1..=MAX_RELATIVE_SECS => now_secs.saturating_add(exptime as u32),
        _ if exptime <= i64::from(now_secs) => PAST,
        _ => u32::try_from(exptime).unwrap_or(u32::MAX),
    }
}

/// The time left until a deadline, if there is one.
pub fn ttl_secs(deadline: u32, now_secs: u32) -> Option<u32> {
    (deadline != 0).then(|| deadline.saturating_sub(now_secs))
}

/// For slots that were flushed on their own, the highest token that is dead.
#[derive(Default)]
pub struct Floors {
    by_slot: SlotMap<u64>,
    /// Spares most items the hash of their key.
    highest: u64,
}

impl Floors {
    pub fn raise(&mut self, slots: Slots, through_cas: u64) {
        self.by_slot.set(slots, through_cas);
        self.highest = self.highest.max(through_cas);
    }

    /// The runs of `slots` whose floor is lower.
    pub fn below(&self, slots: Slots, cas: u64) -> Vec<Slots> {
        self.by_slot.within(slots).filter(|run| run.1 < cas).map(|run| run.0).collect()
    }

    /// Call it when the whole column is flushed through this token.
    pub fn forget_through(&mut self, cas: u64) {
        if self.highest <= cas {
            *self = Floors::default();
        }
    }

    pub fn runs(&self) -> impl Iterator<Item = (Slots, u64)> {
        self.by_slot.runs().filter(|&(_, floor)| floor > 0)
    }
}

/// What decides whether an item is dead.
#[derive(Clone, Copy)]
pub struct Horizon<'a> {
    pub now_secs: u32,
    flushed_cas: u64,
    floors: &'a Floors,
}

impl<'a> Horizon<'a> {
    pub fn new(now: Time, summary: &Summary, floors: &'a Floors) -> Self {
        Horizon { now_secs: now.unix_secs(), flushed_cas: summary.flushed_cas, floors }
    }

    pub fn is_flushed(self, key: &[u8], cas: u64) -> bool {
        cas <= self.flushed_cas
            || (cas <= self.floors.highest && cas <= self.floors.by_slot.get(slot_of(key)))
    }

    pub fn has_passed(self, deadline: u32) -> bool {
        deadline != 0 && deadline <= self.now_secs.max(PAST)
    }

    pub fn is_dead(self, entry: Entry<'_>) -> bool {
        self.has_passed(entry.deadline()) || self.is_flushed(entry.key(), entry.cas())
    }
}

/// A cursor over all entries, which rests while no item can be dead.
///
/// It walks each array from its end. A removal moves an entry from the end, which has been seen or
/// is new, so a round misses none.
pub struct Sweep {
    /// No deadline is earlier.
    earliest: u32,
    /// The same, among the items seen or written in this round.
    earliest_behind: u32,
    class: usize,
    /// The entries of `class` below this position are still to be seen.
    position: u32,
    /// This round goes on without a rest, however few dead items it finds.
    pub is_urgent: bool,
}

impl Sweep {
    /// A sweep that takes any item to be possibly dead.
    pub fn new() -> Self {
        let (earliest_behind, position) = (u32::MAX, u32::MAX);
        Sweep { earliest: PAST, earliest_behind, class: 0, position, is_urgent: false }
    }

    pub fn urgent() -> Self {
        Sweep { is_urgent: true, ..Sweep::new() }
    }

    pub fn is_due(&self, horizon: Horizon<'_>) -> bool {
        horizon.has_passed(self.earliest)
    }

    /// Notes the deadline of an item that was written, touched, or seen alive.
    pub fn note(&mut self, deadline: u32) {
        if deadline != 0 {
            self.earliest = self.earliest.min(deadline);
            self.earliest_behind = self.earliest_behind.min(deadline);
        }
    }

    /// The next entry, or `None` at the end of a round.
    pub fn advance(&mut self, entries: &Entries) -> Option<EntryId> {
        while self.class < CLASSES {
            if let Some(position) = self.position.min(entries.class_len(self.class)).checked_sub(1)
            {
                self.position = position;
                return Some(entries.id_at(self.class, position));
            }
            self.class += 1;
            self.position = u32::MAX;
        }
        *self = Sweep { earliest: self.earliest_behind, ..Sweep::new() };
        None
    }
}
