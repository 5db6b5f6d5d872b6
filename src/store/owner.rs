//! The changes that an owner makes. Each is applied at once, and recorded for the followers.

use std::ops::Range;

use super::change::{Change, Item, Journal, Standing, Value};
use super::column::Column;
use super::entries::EntryId;
use super::entry::{MAX_CAS, Marks};
use super::expiry::{Horizon, Sweep};
use super::extent::{self, Extent, checksum};
use super::keeper::Keeper;
use crate::code::xor_into;
use crate::time::Time;

/// The CRC of a value written while nobody followed. It is never checked.
pub const NO_CRC: u32 = 0;

/// A column as its owner sees it, put together for one command.
pub struct Store<'a, 'j, J: Journal> {
    pub column: &'a mut Column,
    pub keeper: &'a mut Keeper,
    /// At least as long as the quota.
    pub arena: &'a mut [u8],
    pub journal: &'j mut J,
    pub now: Time,
}

/// Why a command must be tried again later. It has had no effect, except perhaps evictions.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Blocked {
    /// It needs these arena bytes converted.
    Unreadable(Range<usize>),
    /// Nothing writable fits. It will use these arena bytes once they are converted and thawed.
    NoRoom(Range<usize>),
}

/// An item that has no token and no place yet.
#[derive(Clone, Copy, Default)]
pub(super) struct Draft<'a> {
    pub key: &'a [u8],
    pub hash: u32,
    pub flags: u32,
    pub deadline: u32,
    /// The token that it had in another column, if it is to keep it.
    pub own_cas: Option<u64>,
    pub chosen_cas: Option<u64>,
    pub standing: Standing,
    pub value: &'a [u8],
}

impl<J: Journal> Store<'_, '_, J> {
    /// Takes a small step of background work, and says whether more is urgent.
    pub fn maintain(mut self) -> bool {
        const MAX_LOOKS: u32 = 1024;
        const MAX_REMOVALS: u32 = 128;
        self.flush_if_due();
        self.keeper.release_scratch();
        self.sweep(MAX_LOOKS, MAX_REMOVALS) == MAX_REMOVALS || self.keeper.is_purging()
    }

    pub(super) fn horizon(&self) -> Horizon<'_> {
        self.column.horizon(self.now)
    }

    /// Writes `draft` to `extent`, or inline, in place of `old`. Returns the token clients see.
    pub(super) fn put(
        &mut self,
        draft: &Draft<'_>,
        old: Option<EntryId>,
        extent: Option<Extent>,
    ) -> u64 {
        let &Draft { key, hash, flags, deadline, chosen_cas, standing, .. } = draft;
        let cas = draft.own_cas.unwrap_or_else(|| self.next_cas());
        let value = extent.map_or(Value::Inline(draft.value), |extent| self.write(draft, extent));
        let item = Item { key, flags, deadline, cas, chosen_cas, standing, value };
        let marks = match old {
            Some(old) => self.column.index.get(old).marks().used(),
            None => self.keeper.policy.admit(&self.column.index, hash),
        };
        let marks = Marks { verified: true, fetched: false, ..marks };
        if let Some(freed) = self.column.put(hash, old, &item, extent, marks) {
            self.keeper.holes.note(self.column, freed);
        }
        self.keeper.sweep.note(deadline);
        let delta = if extent.is_some() { &self.keeper.delta[..] } else { &[] };
        record(self.journal, &Change::Put { item, delta });
        chosen_cas.unwrap_or(cas)
    }

    pub(super) fn next_cas(&self) -> u64 {
        self.column.summary.last_cas.saturating_add(1).max(self.now.unix_us).min(MAX_CAS)
    }

    /// Fills the extent, and leaves the delta with the keeper if anyone follows.
    fn write(&mut self, draft: &Draft<'_>, extent: Extent) -> Value<'static> {
        let bytes = &mut self.arena[extent.bytes()];
        let mut crc = NO_CRC;
        if self.journal.is_followed() {
            let delta = &mut self.keeper.delta;
            delta.clear();
            delta.extend_from_slice(bytes);
            extent::fill(bytes, draft.value, draft.hash);
            xor_into(delta, bytes);
            crc = checksum(draft.value);
        } else {
            extent::fill(bytes, draft.value, draft.hash);
        }
        Value::Coded { address: extent.bytes().start as u64, len: draft.value.len() as u32, crc }
    }

    pub(super) fn touch(&mut self, id: EntryId, deadline: u32) {
        let entry = self.column.index.get(id);
        self.amend(id, deadline, entry.cas(), entry.standing());
    }

    /// Changes an item without moving its entry or its value.
    pub(super) fn amend(&mut self, id: EntryId, deadline: u32, cas: u64, standing: Standing) {
        self.column.index.get_mut(id).touch(deadline, cas, standing);
        self.column.summary.last_cas = self.column.summary.last_cas.max(cas);
        self.keeper.sweep.note(deadline);
        let key = self.column.index.get(id).key();
        record(self.journal, &Change::Touch { key, deadline, cas, standing });
    }

    pub(super) fn remove(&mut self, id: EntryId) {
        record(self.journal, &Change::Remove { key: self.column.index.get(id).key() });
        if let Some(freed) = self.column.remove(id) {
            self.keeper.holes.note(self.column, freed);
        }
        self.keeper.policy.shrink(&mut self.column.index);
    }

    /// Removes an item that no client asked to remove.
    pub(super) fn discard(&mut self, id: EntryId) {
        if self.horizon().is_dead(self.column.index.get(id)) {
            self.keeper.counts.reclaimed += 1;
        } else {
            self.keeper.counts.evictions += 1;
            #[cfg(test)]
            super::witness::evicted(self.column.index.get(id).item());
        }
        self.remove(id);
    }

    /// Lowers the top to granule `top`. Everything above must be free and writable.
    pub(super) fn trim(&mut self, top: u32) {
        let given_up = Extent { start: top, end: self.column.top() }.bytes();
        self.column.summary.top = given_up.start as u64;
        let bytes = &mut self.arena[given_up];
        record(self.journal, &Change::Trim { top: self.column.summary.top, delta: bytes });
        bytes.fill(0);
        self.keeper.holes.note(self.column, Extent::at(top, 0));
    }

    /// Kills every item, and cancels a delayed flush.
    pub(super) fn flush_now(&mut self) {
        self.keeper.sweep = Sweep::new();
        self.flush(self.column.summary.last_cas, 0);
    }

    pub(super) fn flush_at(&mut self, unix_secs: u32) {
        self.flush(self.column.summary.flushed_cas, unix_secs);
    }

    /// Carries out a delayed flush, if its time has come.
    pub fn flush_if_due(&mut self) {
        if self.horizon().has_passed(self.column.summary.flush_at) {
            self.flush_now();
        }
    }

    fn flush(&mut self, through_cas: u64, next_at: u32) {
        self.column.flush(through_cas, next_at);
        record(self.journal, &Change::Flush { through_cas, next_at });
    }

    /// Reclaims dead items within both bounds, and returns how many.
    pub(super) fn sweep(&mut self, max_looks: u32, max_removals: u32) -> u32 {
        let mut removals = 0;
        for _ in 0..max_looks {
            let horizon = self.column.horizon(self.now);
            if removals == max_removals || !self.keeper.sweep.is_due(horizon) {
                break;
            }
            let Some(id) = self.keeper.sweep.advance(self.column.index.entries()) else { continue };
            let entry = self.column.index.get(id);
            if horizon.is_dead(entry) {
                self.discard(id);
                removals += 1;
            } else {
                self.keeper.sweep.note(entry.deadline());
            }
        }
        removals
    }
}

fn record(journal: &mut impl Journal, change: &Change<'_>) {
    if journal.is_followed() {
        journal.record(change);
    }
}
