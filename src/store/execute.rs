//! What each command means, as in memcached.

use super::change::{Journal, Value};
use super::command::{Action, Command, Mode, Outcome};
use super::entries::EntryId;
use super::entry::{Entry, Marks};
use super::expiry::{self, PAST};
use super::extent::checksum;
use super::limits::MAX_KEY_BYTES;
use super::owner::{Blocked, Draft, NO_CRC, Store};
use super::room::Refusal;

type Answer = Result<Outcome<'static>, Blocked>;

impl<'a, J: Journal> Store<'a, '_, J> {
    /// Runs one command. A hit borrows its value from the arena or the index.
    pub fn execute(mut self, command: &Command<'_>) -> Result<Outcome<'a>, Blocked> {
        self.flush_if_due();
        let key = command.key;
        let hash = self.column.index.hash(key);
        let found = self.find_live(hash, command);
        match (command.action, found) {
            (Action::Flush { exptime }, _) => Ok(self.flush_all(exptime)),
            (Action::Store { mode, cas, flags, exptime, value }, old) => {
                let deadline = self.deadline(exptime);
                self.store(Draft { key, hash, flags, deadline, value }, mode, cas, old)
            }
            (_, None) => Ok(Outcome::Miss),
            (Action::Get { touch, max_len }, Some(id)) => self.get(id, touch, max_len),
            (Action::Delete, Some(id)) => {
                self.remove(id);
                Ok(Outcome::Done)
            }
            (Action::Touch { exptime }, Some(id)) => {
                self.count_use(id);
                self.touch(id, self.deadline(exptime));
                Ok(Outcome::Done)
            }
            (Action::Increment { by }, Some(id)) => {
                self.count(key, hash, id, |value| value.wrapping_add(by))
            }
            (Action::Decrement { by }, Some(id)) => {
                self.count(key, hash, id, |value| value.saturating_sub(by))
            }
        }
    }

    /// A write removes a dead item, so that an owner with a slower clock cannot bring it back.
    fn find_live(&mut self, hash: u32, command: &Command<'_>) -> Option<EntryId> {
        let id = self.column.index.find(hash, command.key)?;
        if !self.horizon().is_dead(self.column.index.get(id)) {
            return Some(id);
        }
        if command.action.is_write() {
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
            cas: entry.cas(),
            value,
        })
    }

    fn store(
        &mut self,
        mut draft: Draft<'_>,
        mode: Mode,
        cas: Option<u64>,
        old: Option<EntryId>,
    ) -> Answer {
        if !(1..=MAX_KEY_BYTES).contains(&draft.key.len()) {
            return Ok(Outcome::NotStored);
        }
        let old_cas = old.map(|old| self.column.index.get(old).cas());
        let outcome = match (mode, old) {
            (Mode::Append | Mode::Prepend, None) => Outcome::NotStored,
            (_, None) if cas.is_some() => Outcome::Miss,
            (_, Some(_)) if cas.is_some() && cas != old_cas => Outcome::Exists,
            (Mode::Add, Some(_)) | (Mode::Replace, None) => Outcome::NotStored,
            (Mode::Append, Some(old)) => self.extend(&draft, old, &[], draft.value)?,
            (Mode::Prepend, Some(old)) => self.extend(&draft, old, draft.value, &[])?,
            (Mode::Set | Mode::Add | Mode::Replace, _) => {
                if draft.deadline == PAST {
                    // Nobody will read it, so it need not displace anything.
                    draft.value = &[];
                }
                self.save(&draft, old)?.map_or(Outcome::OutOfMemory, |cas| Outcome::Stored { cas })
            }
        };
        match outcome {
            Outcome::Stored { .. } => self.keeper.counts.total_items += 1,
            // The client meant to replace the value, so the old one is stale.
            Outcome::OutOfMemory if mode == Mode::Set && cas.is_none() => {
                if let Some(old) = self.column.index.find(draft.hash, draft.key) {
                    self.remove(old);
                }
            }
            _ => {}
        }
        Ok(outcome)
    }

    fn extend(&mut self, draft: &Draft<'_>, old: EntryId, before: &[u8], after: &[u8]) -> Answer {
        let len = before.len() + self.column.index.get(old).value_len() as usize + after.len();
        if !self.column.limits.allows_value(len) || !self.verify(old)? {
            return Ok(Outcome::NotStored);
        }
        let saved = self.rewrite(draft.key, draft.hash, old, |old_value, value| {
            value.reserve_exact(len);
            [before, old_value, after].iter().for_each(|part| value.extend_from_slice(part));
        })?;
        Ok(saved.map_or(Outcome::OutOfMemory, |cas| Outcome::Stored { cas }))
    }

    fn count(&mut self, key: &[u8], hash: u32, old: EntryId, step: impl Fn(u64) -> u64) -> Answer {
        if !self.verify(old)? {
            return Ok(Outcome::Miss);
        }
        let text = value_of(self.column.index.get(old), self.arena);
        let Some(value) = parse_counter(text).map(step) else { return Ok(Outcome::NotNumeric) };
        let saved = self.rewrite(key, hash, old, |old_text, text| {
            text.extend_from_slice(itoa::Buffer::new().format(value).as_bytes());
            // memcached never shortens a counter.
            text.resize(text.len().max(old_text.len()), b' ');
        })?;
        Ok(saved.map_or(Outcome::OutOfMemory, |cas| Outcome::Counter { value, cas }))
    }

    fn flush_all(&mut self, exptime: i64) -> Outcome<'static> {
        // memcached's delay runs a second short.
        let due = self.deadline(exptime).saturating_sub(1);
        if due <= self.now.unix_secs() {
            self.flush_now();
        } else {
            self.flush_at(due);
        }
        Outcome::Done
    }

    /// Saves a value built from that of `old`, with the same flags and deadline. It is built aside,
    /// since making room may evict `old`.
    fn rewrite(
        &mut self,
        key: &[u8],
        hash: u32,
        old: EntryId,
        build: impl FnOnce(&[u8], &mut Vec<u8>),
    ) -> Result<Option<u64>, Blocked> {
        let mut value = std::mem::take(&mut self.keeper.draft);
        value.clear();
        let entry = self.column.index.get(old);
        build(value_of(entry, self.arena), &mut value);
        let (flags, deadline) = (entry.flags(), entry.deadline());
        let saved = self.save(&Draft { key, hash, flags, deadline, value: &value }, Some(old));
        self.keeper.draft = value;
        saved
    }

    /// Returns the new item's token, or `None` if it does not fit.
    fn save(&mut self, draft: &Draft<'_>, old: Option<EntryId>) -> Result<Option<u64>, Blocked> {
        if !self.column.limits.allows_value(draft.value.len()) {
            return Ok(None);
        }
        match self.make_room(draft, old) {
            Ok(room) => Ok(Some(self.put(draft, room.old, room.extent))),
            Err(Refusal::Full) => Ok(None),
            Err(Refusal::Unwritable) => Err(Blocked::NoRoom),
        }
    }

    /// Makes sure that the value can be read. One that fails its CRC is removed, giving `false`.
    fn verify(&mut self, id: EntryId) -> Result<bool, Blocked> {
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

    fn count_use(&mut self, id: EntryId) {
        let marks = self.column.index.get(id).marks();
        if marks.used() != marks {
            self.column.index.get_mut(id).set_marks(marks.used());
        }
    }

    fn deadline(&self, exptime: i64) -> u32 {
        expiry::deadline(exptime, self.now.unix_secs())
    }
}

fn value_of<'a>(entry: Entry<'a>, arena: &'a [u8]) -> &'a [u8] {
    match entry.value() {
        Value::Inline(value) => value,
        Value::Coded { address, len, .. } => &arena[address as usize..][..len as usize],
    }
}

/// The first word, if it is a decimal number with an optional `+`.
fn parse_counter(text: &[u8]) -> Option<u64> {
    let word = text.trim_ascii_start().split(u8::is_ascii_whitespace).next()?;
    str::from_utf8(word).ok()?.parse().ok()
}

impl Outcome<'_> {
    /// The same outcome without a borrow, unless it is a hit.
    pub fn detach(&self) -> Option<Outcome<'static>> {
        Some(match *self {
            Outcome::Hit { .. } => return None,
            Outcome::Oversize { len } => Outcome::Oversize { len },
            Outcome::Miss => Outcome::Miss,
            Outcome::Stored { cas } => Outcome::Stored { cas },
            Outcome::NotStored => Outcome::NotStored,
            Outcome::Exists => Outcome::Exists,
            Outcome::Done => Outcome::Done,
            Outcome::Counter { value, cas } => Outcome::Counter { value, cas },
            Outcome::NotNumeric => Outcome::NotNumeric,
            Outcome::OutOfMemory => Outcome::OutOfMemory,
            Outcome::Unavailable => Outcome::Unavailable,
        })
    }
}
