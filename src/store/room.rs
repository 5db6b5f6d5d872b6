//! Makes room for an item within the quota.
//!
//! The arena grows from below and the index takes what is left, so the index sets a *ceiling* for
//! the top. An item needs the top to be under the ceiling, and an extent unless it is inline.

use std::cell::Cell;

use super::change::Journal;
use super::entries::EntryId;
use super::entry::Entry;
use super::expiry::Horizon;
use super::extent::{self, Extent, GRANULE_BYTES};
use super::index::Index;
use super::owner::{Draft, Store};
use super::policy;

/// Holes may take up one part in this many of the quota before ranges are cleared.
const SLACK_PARTS: u32 = 25;
/// Victims that one item may cost, in the hope of a hole, before a range is cleared for it.
const MAX_SCATTERED: u32 = 16;
/// Victims that may be passed over because their space is not writable.
const MAX_SPARED: u32 = 32;
/// Batches of dead items that one item may reclaim before it turns to the policy.
const MAX_SWEEPS: u32 = 256;
/// Steps of the scan for forgotten holes: before the top is raised, and before anything is evicted.
const QUICK_ROVE_STEPS: u32 = 32;
const THOROUGH_ROVE_STEPS: u32 = 4096;
/// The most granules that one trim gives up, which bounds its delta.
const MAX_TRIM: u32 = 4096;

/// Why there is no room.
pub enum Refusal {
    /// The item can never fit, or only by evictions that are not allowed.
    Full,
    /// The space that it needs is frozen or unconverted.
    Unwritable(Extent),
}

/// Where an item can go.
pub struct Room {
    /// The entry it replaces, if that survived the search.
    pub old: Option<EntryId>,
    /// `None` for an inline value.
    pub extent: Option<Extent>,
}

/// What the search for one item's room has done so far.
#[derive(Default)]
struct Effort {
    has_roved: bool,
    sweeps: u32,
    scattered: u32,
    spared: u32,
}

impl<J: Journal> Store<'_, '_, J> {
    /// Finds room for `draft`, which replaces `old`. The caller must then put it there.
    pub(super) fn make_room(
        &mut self,
        draft: &Draft<'_>,
        mut old: Option<EntryId>,
    ) -> Result<Room, Refusal> {
        let entry_bytes = Index::bytes_for(draft.key.len(), draft.value.len(), draft.chosen_cas);
        let need = extent::granules_for(draft.value.len());
        if self.ceiling(entry_bytes, 1).is_none_or(|ceiling| ceiling < need) {
            return Err(Refusal::Full);
        }
        let mut effort = Effort::default();
        loop {
            let index = &self.column.index;
            let items = index.len() + usize::from(old.is_none());
            let ceiling = self.ceiling(index.bytes_without(old) + entry_bytes, items);
            let mut found = None;
            match ceiling.filter(|&ceiling| self.column.top() <= ceiling) {
                None => self.free_for_index(&mut effort)?,
                Some(_) if need == 0 => return Ok(Room { old, extent: None }),
                Some(ceiling) => {
                    if let Some(extent) = self.place(need, old, ceiling, &mut effort)? {
                        self.keeper.awaited = None;
                        return Ok(Room { old, extent: Some(extent) });
                    }
                    found = self.free_for_value(need, &mut effort)?;
                }
            }
            old = old.and_then(|_| self.column.index.find(draft.hash, draft.key));
            if found.is_some() {
                self.keeper.awaited = None;
                return Ok(Room { old, extent: found });
            }
        }
    }

    /// The highest top that the quota allows beside such an index.
    fn ceiling(&self, index_bytes: u64, items: usize) -> Option<u32> {
        let limits = &self.column.limits;
        let weight = u64::from(limits.index_weight_percent.max(100));
        let copies = (index_bytes + self.column.bitmap.bytes()).saturating_mul(weight);
        let policy = policy::FIXED_BYTES + policy::BYTES_PER_ITEM * items as u64;
        let taken = copies.div_ceil(100) + policy + self.keeper.holes.bytes();
        Some((limits.usable_bytes().checked_sub(taken)? / GRANULE_BYTES as u64) as u32)
    }

    /// Finds `need` granules at no cost to other items: those of `old`, a hole, or the top.
    fn place(
        &mut self,
        need: u32,
        old: Option<EntryId>,
        ceiling: u32,
        effort: &mut Effort,
    ) -> Result<Option<Extent>, Refusal> {
        let (column, holes) = (&*self.column, &mut self.keeper.holes);
        let passed_over = Cell::new(None);
        let is_writable = |extent| check_writable(self.journal, extent, &passed_over);
        let own = old.and_then(|old| column.index.get(old).extent());
        let found = own
            .filter(|&own| own.len() == need && is_writable(own))
            .or_else(|| holes.take(column, need, QUICK_ROVE_STEPS, is_writable));
        if found.is_some() {
            return Ok(found);
        }

        let top = column.top();
        let last_end = column.bitmap.free_down_to(top, top.saturating_sub(need));
        let on_top = [last_end, top].map(|start| Extent::at(start, need));
        if let Some(&extent) = on_top.iter().find(|&&e| e.end <= ceiling && is_writable(e)) {
            return Ok(Some(extent));
        }

        if on_top[0].end > ceiling && self.keeper.awaited.is_some_and(|it| it.len() == need) {
            return Ok(None);
        }
        if !std::mem::replace(&mut effort.has_roved, true)
            && let Some(extent) = holes.take(column, need, THOROUGH_ROVE_STEPS, is_writable)
        {
            return Ok(Some(extent));
        }
        // Waiting for a conversion is better than evicting from a column that is not full.
        if on_top[0].end <= ceiling {
            return Err(Refusal::Unwritable(on_top[0]));
        }
        passed_over.get().map_or(Ok(None), |extent| Err(self.wait_for(extent)))
    }

    fn wait_for(&mut self, extent: Extent) -> Refusal {
        self.keeper.awaited = Some(extent);
        Refusal::Unwritable(extent)
    }

    /// Takes one step towards a top that is under the ceiling.
    fn free_for_index(&mut self, effort: &mut Effort) -> Result<(), Refusal> {
        let top = self.column.top();
        let step = (self.column.limits.granules() / 256).clamp(1, MAX_TRIM);
        let floor = top.saturating_sub(step);
        let last_end = self.column.bitmap.free_down_to(top, floor);
        if last_end < top {
            return self.clear_and_trim(last_end);
        }
        if self.reclaim(effort)? {
            return Ok(());
        }
        if self.column.free() > self.slack() {
            if self.journal.is_writable(Extent::at(0, top).bytes()) {
                return self.clear_and_trim(floor);
            }
            // During a conversion, what a trim frees may be the only writable space, so that each
            // new item would evict the last. So evict by policy, unless all of much free space is
            // out of reach for now.
            if self.column.free() > 2 * self.slack() {
                self.reach_free_space()?;
            }
        }
        let victim = self.victim()?;
        self.discard(victim);
        Ok(())
    }

    /// Waits for a hole, unless one is writable or has been waited for.
    fn reach_free_space(&mut self) -> Result<(), Refusal> {
        let passed_over = Cell::new(None);
        let is_writable = |extent| check_writable(self.journal, extent, &passed_over);
        if let Some(extent) = self.keeper.awaited {
            return is_writable(extent).then_some(()).ok_or(Refusal::Unwritable(extent));
        }
        if let Some(hole) = self.keeper.holes.take(self.column, 1, THOROUGH_ROVE_STEPS, is_writable)
        {
            self.keeper.holes.note(self.column, hole);
            return Ok(());
        }
        passed_over.get().map_or(Ok(()), |hole| Err(self.wait_for(hole)))
    }

    /// Takes one step towards `need` free granules, and returns them if it cleared a range.
    fn free_for_value(
        &mut self,
        need: u32,
        effort: &mut Effort,
    ) -> Result<Option<Extent>, Refusal> {
        if let Some(range) = self.keeper.awaited.filter(|it| it.len() == need) {
            if !self.journal.is_writable(range.bytes()) {
                return Err(Refusal::Unwritable(range));
            }
            self.keeper.awaited = None;
            let is_free = self.column.bitmap.is_free(range);
            let may_take = range.end <= self.column.top() && (is_free || self.column.limits.evict);
            return Ok(may_take.then(|| self.clear_for_value(range)));
        }
        if self.reclaim(effort)? {
            return Ok(None);
        }
        let victim = self.victim()?;
        let top = self.column.top();
        // Evicting an inline item raises the ceiling. That alone helps a value larger than the top.
        let Some(extent) = self.column.index.get(victim).extent().filter(|_| need <= top) else {
            self.discard(victim);
            return Ok(None);
        };
        let may_scatter = effort.scattered < MAX_SCATTERED && self.column.free() <= self.slack();
        let is_scattered = may_scatter || extent.len() >= need;
        let range = if is_scattered { extent } else { self.range_around(extent, need) };
        if !self.journal.is_writable(range.bytes()) {
            effort.spared += 1;
            if effort.spared < MAX_SPARED {
                return Ok(None);
            }
            return Err(self.wait_for(self.range_around(extent, need)));
        }
        if is_scattered {
            effort.scattered += 1;
            self.discard(victim);
            return Ok(None);
        }
        Ok(Some(self.clear_for_value(range)))
    }

    /// Evicts what lies in a writable range below the top, and picks as many granules there.
    fn clear_for_value(&mut self, range: Extent) -> Extent {
        let need = range.len();
        self.clear(range);
        // The lowest item may have reached below the range. Keep what is left in one piece.
        let start = self.column.bitmap.free_down_to(range.start, range.start.saturating_sub(need));
        let lowered = Extent::at(start, need);
        let taken = if self.journal.is_writable(lowered.bytes()) { lowered } else { range };
        self.keeper.holes.note_around(self.column, taken);
        taken
    }

    /// Reclaims a few dead items, and says whether there were any. If not, eviction must follow.
    fn reclaim(&mut self, effort: &mut Effort) -> Result<bool, Refusal> {
        if !self.column.limits.evict {
            return if self.sweep(4096, 16) > 0 { Ok(true) } else { Err(Refusal::Full) };
        }
        effort.sweeps += 1;
        Ok(effort.sweeps <= MAX_SWEEPS && self.sweep(16, 16) > 0)
    }

    fn victim(&mut self) -> Result<EntryId, Refusal> {
        let horizon = Horizon::new(self.now, &self.column.summary, &self.column.floors);
        let is_dead = |entry: Entry<'_>| horizon.is_dead(entry);
        self.keeper.policy.victim(&mut self.column.index, is_dead).ok_or(Refusal::Full)
    }

    /// The granules that holes may take up in a full column.
    fn slack(&self) -> u32 {
        self.column.limits.granules() / SLACK_PARTS
    }

    /// `need` granules that end with `victim` and the hole above it, or else at the top.
    fn range_around(&self, victim: Extent, need: u32) -> Extent {
        let top = self.column.top();
        let end = self.column.bitmap.next_used(victim.end, top.min(victim.start + need));
        let end = end.max(victim.end);
        Extent::at(end.checked_sub(need).unwrap_or(top - need), need)
    }

    fn clear_and_trim(&mut self, top: u32) -> Result<(), Refusal> {
        let range = Extent { start: top, end: self.column.top() };
        if !self.journal.is_writable(range.bytes()) {
            return Err(Refusal::Unwritable(range));
        }
        self.clear(range);
        self.trim(top);
        Ok(())
    }

    /// Evicts every item that overlaps `range`. It must be readable, and no item may cross its end.
    fn clear(&mut self, range: Extent) {
        let mut end = range.end;
        loop {
            end = self.column.bitmap.free_down_to(end, range.start);
            if end == range.start {
                return;
            }
            self.discard(self.item_ending_at(end));
        }
    }

    fn item_ending_at(&self, end: u32) -> EntryId {
        let index = &self.column.index;
        let ends_here = |entry: Entry<'_>| entry.extent().is_some_and(|extent| extent.end == end);
        index
            .find_by(extent::trailer(self.arena, end), ends_here)
            // Only a damaged trailer leads this far.
            .or_else(|| index.entries().ids().find(|&id| ends_here(index.get(id))))
            .expect("every used granule belongs to an item")
    }
}

/// Whether `extent` is writable. The first that is not is left in `passed_over`.
fn check_writable(
    journal: &impl Journal,
    extent: Extent,
    passed_over: &Cell<Option<Extent>>,
) -> bool {
    let is_writable = journal.is_writable(extent.bytes());
    if !is_writable && passed_over.get().is_none() {
        passed_over.set(Some(extent));
    }
    is_writable
}
