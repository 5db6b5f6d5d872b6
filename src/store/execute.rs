//! What each command means, as in memcached.

use super::change::{Journal, Standing, Value};
use super::command::{Action, Cas, Command, Mode};
use super::entries::EntryId;
use super::entry::{Entry, Marks};
use super::expiry::{self, PAST};
use super::extent::checksum;
use super::outcome::Outcome;
use super::owner::{Blocked, Draft, NO_CRC, Store};
use super::room::Refusal;
use crate::native::is_key;
use crate::slots::Slots;

pub(super) type Answer = Result<Outcome<'static>, Blocked>;

impl<'a, J: Journal> Store<'a, '_, J> {
    /// Runs one command. A hit borrows its value from the arena or the index.
    pub fn execute(mut self, command: &Command<'_>) -> Result<Outcome<'a>, Blocked> {
        self.flush_if_due();
        let key = command.key;
        if command.action.has_key() && !is_key(key) {
            return Ok(Outcome::NotStored);
        }
        let hash = self.column.index.hash(key);
        let found = self.find_live(hash, command);
        let blank = Draft { key, hash, ..Draft::default() };
        match (command.action, found) {
            (Action::Get { touch, max_len }, Some(id)) => self.get(id, touch, max_len),
            (Action::Store { mode, cas, flags, exptime, value }, old) => {
                let (deadline, chosen_cas) = (self.deadline(exptime), cas.chosen);
                self.store(Draft { flags, deadline, chosen_cas, value, ..blank }, mode, cas, old)
            }
            (Action::Flush { exptime }, _) => Ok(self.flush_all(exptime, None)),
            (Action::Call(_) | Action::Archive(_), _) => Ok(Outcome::Unavailable),
            (Action::List(position), _) => Ok(self.list(position.cursor)),
            (Action::Fetch(fetch), Some(id)) => self.fetch(id, &fetch),
            (Action::Fetch(fetch), None) => self.vivify(blank, &fetch),
            (Action::Count(count), old) => self.count(blank, &count, old),
            (_, None) => Ok(Outcome::Miss),
            (Action::Invalidate(how), Some(id)) => self.invalidate(blank, &how, id),
            (Action::Delete { cas }, Some(id)) => {
                if !Cas::expecting(cas).allows(self.column.index.get(id).client_cas()) {
                    return Ok(Outcome::Exists);
                }
                self.remove(id);
                Ok(Outcome::Done)
            }
            (Action::Touch { exptime }, Some(id)) => {
                self.count_use(id);
                self.touch(id, self.deadline(exptime));
                Ok(Outcome::Done)
            }
        }
    }

    /// A command removes an expired item that it meets, so that no slower clock can bring it back.
    /// A flush is in the log already, so reads leave its items to the sweep.
    fn find_live(&mut self, hash: u32, command: &Command<'_>) -> Option<EntryId> {
        let id = self.column.index.find(hash, command.key)?;
        let (horizon, entry) = (self.horizon(), self.column.index.get(id));
        if !horizon.is_dead(entry) {
            return Some(id);
        }
        let is_expired = horizon.has_passed(entry.deadline()) && self.journal.records_expiry();
        if command.action.is_write() || is_expired {
            self.discard(id);
        }
        None
    }

    fn get(
        mut self,
        id: EntryId,
        touch: Option<i64>,
        max_len: u32,
    ) -> Result<Outcome<'a>, Blocked> {
        let len = self.column.index.get(id).value_len();
        if len > max_len {
            return Ok(Outcome::Oversize { len });
        }
        if !self.verify(id)? {
            return Ok(Outcome::Miss);
        }
        self.count_use(id);
        if let Some(exptime) = touch {
            self.touch(id, self.deadline(exptime));
        }
        let entry = self.column.index.get(id);
        let value = value_of(entry, self.arena);
        Ok(Outcome::Hit {
            flags: entry.flags(),
            deadline: entry.deadline(),
            cas: entry.client_cas(),
            value,
        })
    }

    fn store(
        &mut self,
        mut draft: Draft<'_>,
        mode: Mode,
        cas: Cas,
        old: Option<EntryId>,
    ) -> Answer {
        let entry = old.map(|old| self.column.index.get(old));
        let is_older = |entry: Entry<'_>| {
            cas.expected.is_some_and(|cas| (1..entry.client_cas()).contains(&cas))
        };
        let outcome = match (mode, old.zip(entry)) {
            (Mode::Append | Mode::Prepend, None) => Outcome::NotStored,
            (Mode::AppendOrAdd | Mode::PrependOrAdd, None) => self.replace(draft, None)?,
            (_, None) if cas.expected.is_some() => Outcome::Miss,
            (Mode::SetOrStale, Some((_, entry))) if is_older(entry) => {
                draft.deadline = entry.deadline();
                draft.standing = Standing { is_stale: true, ..entry.standing() };
                self.replace(draft, old)?
            }
            (_, Some((_, entry))) if !cas.allows(entry.client_cas()) => Outcome::Exists,
            (Mode::Add, Some(_)) | (Mode::Replace, None) => Outcome::NotStored,
            (Mode::Append | Mode::AppendOrAdd, Some((old, _))) => {
                self.extend(draft, old, &[], draft.value)?
            }
            (Mode::Prepend | Mode::PrependOrAdd, Some((old, _))) => {
                self.extend(draft, old, draft.value, &[])?
            }
            (Mode::Set | Mode::SetOrStale | Mode::Add | Mode::Replace, _) => {
                self.replace(draft, old)?
            }
        };
        match outcome {
            Outcome::Stored { .. } => self.keeper.counts.total_items += 1,
            // The client meant to replace the value, so the old one is stale.
            Outcome::OutOfMemory if mode == Mode::Set && cas.expected.is_none() => {
                if let Some(old) = self.column.index.find(draft.hash, draft.key) {
                    self.remove(old);
                }
            }
            _ => {}
        }
        Ok(outcome)
    }

    fn replace(&mut self, mut draft: Draft<'_>, old: Option<EntryId>) -> Answer {
        let len = draft.value.len() as u32;
        if draft.deadline == PAST {
            // Nobody will read it, so it need not displace anything.
            draft.value = &[];
        }
        Ok(self.save(&draft, old)?.map_or(Outcome::OutOfMemory, |cas| Outcome::Stored { cas, len }))
    }

    fn extend(&mut self, draft: Draft<'_>, old: EntryId, before: &[u8], after: &[u8]) -> Answer {
        let entry = self.column.index.get(old);
        let draft = Draft { flags: entry.flags(), deadline: entry.deadline(), ..draft };
        let len = before.len() + entry.value_len() as usize + after.len();
        if !self.column.limits.allows_value(len) || !self.verify(old)? {
            return Ok(Outcome::NotStored);
        }
        let saved = self.rewrite(draft, old, |old_value, value| {
            value.reserve_exact(len);
            [before, old_value, after].iter().for_each(|part| value.extend_from_slice(part));
        })?;
        Ok(saved.map_or(Outcome::OutOfMemory, |cas| Outcome::Stored { cas, len: len as u32 }))
    }

    /// Flushes the whole column, or `only` some slots. A delayed flush is always of all.
    pub fn flush_all(&mut self, exptime: i64, only: Option<Slots>) -> Outcome<'static> {
        // memcached's delay runs a second short.
        let due = self.deadline(exptime).saturating_sub(1);
        self.flush_if_due();
        match only {
            _ if due > self.now.unix_secs() => self.flush_at(due),
            None => self.flush_now(),
            Some(slots) => {
                self.drop_slots(slots);
                if self.column.summary.flush_at != 0 {
                    self.flush_at(0);
                }
            }
        }
        Outcome::Done
    }

    /// Saves `draft` with a value built from that of `old`. It is built aside, since making room
    /// may evict `old`.
    pub(super) fn rewrite(
        &mut self,
        draft: Draft<'_>,
        old: EntryId,
        build: impl FnOnce(&[u8], &mut Vec<u8>),
    ) -> Result<Option<u64>, Blocked> {
        let mut value = std::mem::take(&mut self.keeper.draft);
        value.clear();
        build(value_of(self.column.index.get(old), self.arena), &mut value);
        let saved = self.save(&Draft { value: &value, ..draft }, Some(old));
        self.keeper.draft = value;
        saved
    }

    /// Returns the new item's token, or `None` if it does not fit.
    pub(super) fn save(
        &mut self,
        draft: &Draft<'_>,
        old: Option<EntryId>,
    ) -> Result<Option<u64>, Blocked> {
        if !self.column.limits.allows_value(draft.value.len()) {
            return Ok(None);
        }
        match self.make_room(draft, old) {
            Ok(room) => Ok(Some(self.put(draft, room.old, room.extent))),
            Err(Refusal::Full) => {
                #[cfg(test)]
                if !self.column.limits.evict {
                    super::witness::refused(draft.key);
                }
                Ok(None)
            }
            Err(Refusal::Unwritable(extent)) => Err(Blocked::NoRoom(extent.bytes())),
        }
    }

    /// Makes sure that the value can be read. One that fails its CRC is removed, giving `false`.
    pub(super) fn verify(&mut self, id: EntryId) -> Result<bool, Blocked> {
        let entry = self.column.index.get(id);
        let Value::Coded { address, len, crc } = entry.value() else { return Ok(true) };
        let bytes = address as usize..address as usize + len as usize;
        if !self.journal.is_readable(bytes.clone()) {
            return Err(Blocked::Unreadable(bytes));
        }
        let marks = entry.marks();
        if marks.verified {
            return Ok(true);
        }
        if crc != NO_CRC && crc != checksum(&self.arena[bytes]) {
            self.keeper.counts.crc_failures += 1;
            self.remove(id);
            return Ok(false);
        }
        self.column.index.get_mut(id).set_marks(Marks { verified: true, ..marks });
        Ok(true)
    }

    pub(super) fn count_use(&mut self, id: EntryId) {
        let marks = self.column.index.get(id).marks();
        let used = Marks { fetched: true, ..marks.used() };
        if used != marks {
            self.column.index.get_mut(id).set_marks(used);
        }
    }

    pub(super) fn deadline(&self, exptime: i64) -> u32 {
        expiry::deadline(exptime, self.now.unix_secs())
    }
}

pub(super) fn value_of<'a>(entry: Entry<'a>, arena: &'a [u8]) -> &'a [u8] {
    match entry.value() {
        Value::Inline(value) => value,
        Value::Coded { address, len, .. } => &arena[address as usize..][..len as usize],
    }
}
