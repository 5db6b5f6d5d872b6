//! Items on their way from one column to another.

use serde::{Deserialize, Serialize};

use super::change::{Change, Journal, Standing};
use super::entry::MAX_CAS;
use super::execute::{Answer, value_of};
use super::expiry::Sweep;
use super::outcome::Outcome;
use super::owner::{Blocked, Draft, Store};
use crate::slots::Slots;

/// An item with its value, but without its key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Parcel<'a> {
    pub flags: u32,
    pub deadline: u32,
    pub cas: u64,
    pub chosen_cas: Option<u64>,
    pub standing: Standing,
    #[serde(with = "serde_bytes")]
    pub value: &'a [u8],
}

impl<'a, J: Journal> Store<'a, '_, J> {
    /// The live item under `key`. That does not count as a use.
    pub fn export(mut self, key: &[u8]) -> Result<Option<Parcel<'a>>, Blocked> {
        let found = self.column.find(key);
        let Some(id) = found.filter(|&id| !self.horizon().is_dead(self.column.index.get(id)))
        else {
            return Ok(None);
        };
        if !self.verify(id)? {
            return Ok(None);
        }
        let entry = self.column.index.get(id);
        Ok(Some(Parcel {
            flags: entry.flags(),
            deadline: entry.deadline(),
            cas: entry.cas(),
            chosen_cas: entry.chosen_cas(),
            standing: entry.standing(),
            value: value_of(entry, self.arena),
        }))
    }

    /// Makes `key` hold what another column exported. If that does not fit, it holds nothing.
    pub fn import(mut self, key: &[u8], parcel: Option<Parcel<'_>>) -> Answer {
        let hash = self.column.index.hash(key);
        if let Some(Parcel { flags, deadline, cas, chosen_cas, standing, value }) = parcel {
            // A flush goes by the column's own tokens, so one that this column has flushed through
            // can be kept only for clients to see.
            let own_cas =
                Some(cas).filter(|&it| it <= MAX_CAS && !self.horizon().is_flushed(key, it));
            let chosen_cas = chosen_cas.or(own_cas.is_none().then_some(cas));
            let draft = Draft { key, hash, flags, deadline, own_cas, chosen_cas, standing, value };
            if self.save(&draft, self.column.index.find(hash, key))?.is_some() {
                return Ok(Outcome::Done);
            }
        }
        self.column.index.find(hash, key).into_iter().for_each(|old| self.remove(old));
        Ok(if parcel.is_some() { Outcome::OutOfMemory } else { Outcome::Done })
    }

    /// Kills the items of `slots` at once. The sweep reclaims them.
    pub fn drop_slots(&mut self, slots: Slots) {
        self.keeper.sweep = Sweep::urgent();
        self.make(Change::Drop { slots, through_cas: self.column.summary.last_cas });
    }

    /// Takes `slots` over from a column that has given out tokens up to `last_cas`, and was to be
    /// flushed at Unix second `flush_at`. A column that `was_idle` has heard of no recent flush.
    pub fn succeed(&mut self, slots: Slots, last_cas: u64, mut flush_at: u32, was_idle: bool) {
        self.make(Change::Advance { last_cas: last_cas.min(MAX_CAS) });
        // The other slots have had that flush already, and may have been written since.
        if self.horizon().has_passed(flush_at) {
            self.drop_slots(slots);
            flush_at = 0;
        }
        let own = self.column.summary.flush_at;
        if own != flush_at && (own == 0 || was_idle) {
            self.flush_at(flush_at);
        }
    }

    pub(super) fn make(&mut self, change: Change<'_>) {
        self.column.apply(&change).expect("the token is in range");
        if self.journal.is_followed() {
            self.journal.record(&change);
        }
    }
}
