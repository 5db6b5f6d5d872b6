//! Which item to evict: S3-FIFO (Yang et al., SOSP 2023), without links between entries.
//!
//! A new item waits in a short probation queue, and is evicted at its end unless it was used
//! meanwhile. So a scan displaces little. A ghost table remembers the keys evicted that way, and
//! spares them probation if they return. All other items are under a CLOCK, whose hand walks the
//! index's dense arrays.

use std::collections::VecDeque;

use super::entries::{CLASSES, EntryId};
use super::entry::{Entry, Marks};
use super::index::Index;

/// The ghost table takes up to two bytes per item, and the probation queue up to one.
pub const BYTES_PER_ITEM: u64 = 3;
/// What the queue may take beyond that.
pub const FIXED_BYTES: u64 = 64;

/// How many items may leave probation alive in the search for one victim.
const MAX_PROMOTIONS: usize = 64;
/// How many items the hand may spare in the search for one victim.
const MAX_SPARED: usize = 4096;

#[derive(Default)]
pub struct Policy {
    /// Key hashes, oldest first. Some belong to items that have gone.
    probation: VecDeque<u32>,
    /// Fingerprints, placed by hash. A newer one overwrites an older.
    ghosts: Vec<u16>,
    hand_class: usize,
    hand_position: u32,
}

impl Policy {
    /// The marks for a key that is about to be inserted.
    pub fn admit(&mut self, index: &Index, hash: u32) -> Marks {
        let is_ghost = self.ghosts.get(self.ghost_place(hash)) == Some(&fingerprint(hash));
        // The queue overflows only while nothing is being evicted.
        let probation = !is_ghost && self.probation.len() < max_probation(index);
        if probation {
            self.probation.push_back(hash);
        }
        Marks { uses: u8::from(is_ghost), probation, ..Marks::default() }
    }

    /// The next item to evict, unless there are none. The caller may spare it.
    pub fn victim(
        &mut self,
        index: &mut Index,
        is_dead: impl Fn(Entry<'_>) -> bool,
    ) -> Option<EntryId> {
        for _ in 0..MAX_PROMOTIONS {
            if self.probation.len() <= index.len() / 10 {
                break;
            }
            let Some((hash, id)) = self.end_probation(index) else { continue };
            if is_dead(index.get(id)) {
                return Some(id);
            }
            if index.get(id).marks().uses == 0 {
                self.remember(index, hash);
                return Some(id);
            }
        }
        (index.len() > 0).then(|| self.turn_clock(index, is_dead))
    }

    /// Keeps within [`BYTES_PER_ITEM`] after an item has gone.
    pub fn shrink(&mut self, index: &mut Index) {
        if self.ghosts.len() > index.len() {
            self.ghosts = Vec::new();
        }
        if self.probation.len() > max_probation(index) {
            self.end_probation(index);
        }
        if self.probation.capacity() > 2 * max_probation(index) + 8 {
            self.probation.shrink_to(max_probation(index) * 3 / 2);
        }
    }

    /// Moves the oldest item on probation under the clock, if it still exists.
    fn end_probation(&mut self, index: &mut Index) -> Option<(u32, EntryId)> {
        let hash = self.probation.pop_front()?;
        let id = index
            .find_by(hash, |entry| entry.marks().probation && index.hash(entry.key()) == hash)?;
        let marks = index.get(id).marks();
        index.get_mut(id).set_marks(Marks { probation: false, ..marks });
        Some((hash, id))
    }

    fn turn_clock(&mut self, index: &mut Index, is_dead: impl Fn(Entry<'_>) -> bool) -> EntryId {
        for _ in 0..MAX_SPARED {
            let id = self.advance_hand(index);
            let marks = index.get(id).marks();
            if marks.uses == 0 && !marks.probation || is_dead(index.get(id)) {
                return id;
            }
            // Ending probation here means that no mark can outlive the queue that set it.
            let uses = marks.uses.saturating_sub(1);
            index.get_mut(id).set_marks(Marks { uses, probation: false, ..marks });
        }
        self.advance_hand(index)
    }

    /// The newest entry of a class takes a victim's place, just behind the hand, so it has a whole
    /// turn in which to be used. The index must not be empty.
    fn advance_hand(&mut self, index: &Index) -> EntryId {
        while self.hand_position >= index.entries().class_len(self.hand_class) {
            self.hand_class = (self.hand_class + 1) % CLASSES;
            self.hand_position = 0;
        }
        self.hand_position += 1;
        index.entries().id_at(self.hand_class, self.hand_position - 1)
    }

    fn remember(&mut self, index: &Index, hash: u32) {
        if self.ghosts.len() <= index.len() / 2 {
            self.ghosts = vec![0; (index.len() * 3).div_ceil(4)];
        }
        let place = self.ghost_place(hash);
        self.ghosts[place] = fingerprint(hash);
    }

    fn ghost_place(&self, hash: u32) -> usize {
        ((u64::from(hash) * self.ghosts.len() as u64) >> 32) as usize
    }

    #[cfg(test)]
    pub fn allocated_bytes(&self) -> usize {
        self.probation.capacity() * size_of::<u32>() + self.ghosts.capacity() * size_of::<u16>()
    }
}

fn max_probation(index: &Index) -> usize {
    index.len() / 8 + 1
}

/// Never 0, which marks an empty place.
fn fingerprint(hash: u32) -> u16 {
    (hash as u16).max(1)
}
