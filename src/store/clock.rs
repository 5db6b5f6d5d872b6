//! A column's clock, which gives its writes their timestamps.

use super::change::{Change, Journal};
use super::entry::MAX_CAS;
use super::expiry::Sweep;
use super::owner::Store;
use crate::slots::Slots;

impl<J: Journal> Store<'_, '_, J> {
    /// A timestamp above all before, and below all that follow.
    pub fn tick(&mut self) -> u64 {
        self.advance(self.next_cas())
    }

    /// Makes later timestamps higher than this one, and returns the column's latest.
    pub fn advance(&mut self, timestamp: u64) -> u64 {
        if timestamp > self.column.summary.last_cas {
            self.make(Change::Advance { last_cas: timestamp.min(MAX_CAS) });
        }
        self.column.summary.last_cas
    }

    /// Kills the items of `slots` that were written up to a timestamp.
    pub fn drop_through(&mut self, slots: Slots, timestamp: u64) {
        let through_cas = timestamp.min(MAX_CAS);
        for slots in self.column.floors.below(slots, through_cas) {
            self.keeper.sweep = Sweep::urgent();
            self.make(Change::Drop { slots, through_cas });
        }
    }
}
