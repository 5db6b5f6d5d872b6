//! The write log: what this client's latest write left under each key, until snapshots hold it.

use std::borrow::Cow;
use std::sync::Arc;

use hashbrown::HashTable;
use tokio::sync::{Semaphore, SemaphorePermit};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::random;
use crate::native::{Condition, Receipt, State, Verdict, Write};
use crate::slots::{SLOTS, Slots, slot_of};

/// The table is cut by slot, so that a trim or a replay looks only at its own part.
const SLOTS_PER_PART: usize = 16;
/// What an entry costs beyond its key and value: its place in a table that may be under half full,
/// and its allocation's header.
const OVERHEAD_BYTES: usize = 112;
/// The longest that a counter can be, unless it is padded.
const COUNTER_BYTES: usize = 20;

/// What the write log holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct LogUsage {
    /// Keys whose latest write is not yet in two snapshots.
    pub entries: usize,
    /// What they count toward [the bound](super::Options::write_log).
    pub bytes: usize,
    /// Entries sent again so far, to a column that was restored or new to them.
    pub replayed: u64,
}

/// What a write has left under its key.
pub struct Left<'a> {
    key: &'a [u8],
    value: Cow<'a, [u8]>,
    about: About,
}

/// The same, as the log keeps it. Clones share their bytes.
#[derive(Clone)]
pub struct Entry {
    /// The key, then the value.
    bytes: Arc<[u8]>,
    about: About,
}

#[derive(Clone, Copy)]
struct About {
    timestamp: u64,
    flags: u32,
    deadline: u32,
    /// The spaces after a counter, which no reservation could have foreseen.
    padding: u32,
    key_len: u8,
    is_removal: bool,
}

impl<'a> Left<'a> {
    /// `None`: it changed nothing. A delete that found nothing counts, since a snapshot may hold an
    /// item that was evicted afterwards.
    pub fn by(key: &'a [u8], write: Write<'a>, receipt: Receipt) -> Option<Left<'a>> {
        let Receipt { verdict, timestamp, flags, deadline } = receipt;
        let (value, padding) = match (write, verdict) {
            (Write::Store { value, .. }, Verdict::Applied) => (Some(Cow::from(value)), 0),
            (Write::Count { .. }, Verdict::Counted { value, len }) => {
                let digits = value.to_string().into_bytes();
                let padding = len.saturating_sub(digits.len() as u32);
                (Some(digits.into()), padding)
            }
            (Write::Delete { .. }, Verdict::Applied | Verdict::Missing)
            | (Write::Store { condition: Condition::Always, .. }, Verdict::NoRoom) => (None, 0),
            _ => return None,
        };
        let (key_len, is_removal) = (key.len() as u8, value.is_none());
        let about = About { timestamp, flags, deadline, padding, key_len, is_removal };
        Some(Left { key, value: value.unwrap_or_default(), about })
    }
}

impl Entry {
    /// With one allocation, and no loop over the bytes.
    fn new(Left { key, value, about }: Left<'_>) -> Entry {
        let mut bytes: Arc<[u8]> = std::iter::repeat_n(0, key.len() + value.len()).collect();
        let (head, tail) = Arc::get_mut(&mut bytes).expect("it is new").split_at_mut(key.len());
        head.copy_from_slice(key);
        tail.copy_from_slice(&value);
        Entry { bytes, about }
    }

    /// In place, unless the length differs or a replay shares the bytes.
    fn overwrite(&mut self, left: Left<'_>) {
        match Arc::get_mut(&mut self.bytes).map(|bytes| &mut bytes[left.key.len()..]) {
            Some(value) if value.len() == left.value.len() => {
                value.copy_from_slice(&left.value);
                self.about = left.about;
            }
            _ => *self = Entry::new(left),
        }
    }

    pub fn key(&self) -> &[u8] {
        &self.bytes[..self.about.key_len.into()]
    }

    pub fn timestamp(&self) -> u64 {
        self.about.timestamp
    }

    /// The item, whose value is put together in `buffer`.
    pub fn state<'a>(&self, buffer: &'a mut Vec<u8>) -> Option<State<'a>> {
        let About { flags, deadline, padding, key_len, is_removal, .. } = self.about;
        buffer.clear();
        buffer.extend_from_slice(&self.bytes[key_len.into()..]);
        buffer.resize(buffer.len() + padding as usize, b' ');
        (!is_removal).then_some(State { flags, deadline, value: buffer })
    }

    fn cost_bytes(&self) -> usize {
        self.bytes.len() + OVERHEAD_BYTES
    }
}

/// The bound on the log. A write takes its share before it is sent.
pub struct Budget {
    max_bytes: u32,
    free: Semaphore,
}

impl Budget {
    pub fn new(max_bytes: u32) -> Budget {
        let max_bytes = max_bytes.max(4096);
        Budget { max_bytes, free: Semaphore::new(max_bytes as usize) }
    }

    pub fn max_value_bytes(&self, key: &[u8]) -> usize {
        self.max_bytes as usize - OVERHEAD_BYTES - key.len()
    }

    /// Waits for room, in turn.
    pub async fn reserve(&self, key: &[u8], value_len: usize) -> SemaphorePermit<'_> {
        let bytes = key.len() + value_len.max(COUNTER_BYTES) + OVERHEAD_BYTES;
        match self.free.try_acquire_many(bytes as u32) {
            Ok(reserved) => reserved,
            Err(_) => self.free.acquire_many(bytes as u32).await.expect("it is never closed"),
        }
    }

    pub fn release(&self, bytes: usize) {
        self.free.add_permits(bytes);
    }

    /// Writes that come later wait behind it.
    pub async fn wait_unused(&self) {
        drop(self.free.acquire_many(self.max_bytes).await);
    }
}

pub struct Log {
    /// Empty until the first entry.
    parts: Vec<HashTable<Entry>>,
    seed: u64,
    usage: LogUsage,
}

impl Default for Log {
    fn default() -> Log {
        Log { parts: Vec::new(), seed: random(), usage: LogUsage::default() }
    }
}

impl Log {
    pub fn usage(&self) -> LogUsage {
        self.usage
    }

    pub fn timestamp(&self, key: &[u8]) -> Option<u64> {
        let part = self.parts.get(usize::from(slot_of(key)) / SLOTS_PER_PART)?;
        part.find(xxh3_64_with_seed(key, self.seed), |it| it.key() == key).map(Entry::timestamp)
    }

    /// Keeps the later of `left` and the key's entry, and as much of `reserved` as the log grew.
    pub fn insert(&mut self, slot: u16, left: Left<'_>, mut reserved: SemaphorePermit<'_>) {
        self.parts.resize_with(usize::from(SLOTS) / SLOTS_PER_PART, HashTable::new);
        let (part, seed) = (&mut self.parts[usize::from(slot) / SLOTS_PER_PART], self.seed);
        let hash = xxh3_64_with_seed(left.key, seed);
        let cost_bytes = left.key.len() + left.value.len() + OVERHEAD_BYTES;
        let freed_bytes = match part.find_mut(hash, |it| it.key() == left.key) {
            // Answers to concurrent writes come in any order.
            Some(later) if later.timestamp() > left.about.timestamp => return,
            Some(earlier) => {
                let freed_bytes = earlier.cost_bytes();
                earlier.overwrite(left);
                freed_bytes
            }
            None => {
                part.insert_unique(hash, Entry::new(left), |it| xxh3_64_with_seed(it.key(), seed));
                0
            }
        };
        self.usage.entries += usize::from(freed_bytes == 0);
        self.usage.bytes = self.usage.bytes + cost_bytes - freed_bytes;
        if freed_bytes > cost_bytes {
            reserved.semaphore().add_permits(freed_bytes - cost_bytes);
        } else {
            reserved.split(cost_bytes - freed_bytes).expect("it was reserved").forget();
        }
    }

    /// Drops the entries of `slots` up to a timestamp, and returns the bytes that frees.
    pub fn trim(&mut self, slots: Slots, through: u64) -> usize {
        let (before, usage) = (self.usage.bytes, &mut self.usage);
        for part in self.parts.get_mut(parts_of(slots)).unwrap_or_default() {
            part.retain(|entry| {
                let goes = entry.timestamp() <= through && slots.contains(slot_of(entry.key()));
                if goes {
                    usage.entries -= 1;
                    usage.bytes -= entry.cost_bytes();
                }
                !goes
            });
            part.shrink_to_fit(|it| xxh3_64_with_seed(it.key(), self.seed));
        }
        before - self.usage.bytes
    }

    /// The entries of `slots`, for a replay.
    pub fn take_copies(&mut self, slots: Slots) -> Vec<Entry> {
        let entries = self.parts.get(parts_of(slots)).unwrap_or_default().iter().flatten();
        let copies: Vec<_> =
            entries.filter(|entry| slots.contains(slot_of(entry.key()))).cloned().collect();
        self.usage.replayed += copies.len() as u64;
        copies
    }
}

fn parts_of(slots: Slots) -> std::ops::Range<usize> {
    usize::from(slots.start()) / SLOTS_PER_PART..usize::from(slots.end()).div_ceil(SLOTS_PER_PART)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn entry<'a>(
        key: &'a [u8],
        write: Write<'a>,
        verdict: Verdict,
        timestamp: u64,
    ) -> Option<Left<'a>> {
        Left::by(key, write, Receipt { verdict, timestamp, flags: 0, deadline: 0 })
    }

    fn set(value: &[u8]) -> Write<'_> {
        Write::Store { condition: Condition::Always, flags: 0, exptime: 0, value }
    }

    #[tokio::test]
    async fn the_latest_write_stays_and_the_budget_follows_the_log() {
        let (budget, mut log) = (Budget::new(1 << 20), Log::default());
        for (key, len, timestamp) in
            [("a", 10, 5), ("a", 900, 4), ("a", 500, 6), ("a", 1, 8), ("b", 0, 7)]
        {
            let (key, value) = (key.as_bytes(), vec![0; len]);
            let entry = entry(key, set(&value), Verdict::Applied, timestamp).unwrap();
            log.insert(slot_of(key), entry, budget.reserve(key, len).await);
            assert_eq!(budget.free.available_permits() + log.usage().bytes, 1 << 20);
        }
        assert_eq!((log.timestamp(b"a"), log.usage().entries), (Some(8), 2));
        let elsewhere = Slots::one(slot_of(b"b") + 1);
        assert_eq!(log.trim(elsewhere, 9), 0);
        assert_eq!(log.trim(Slots::ALL, 7), 1 + OVERHEAD_BYTES);
        assert_eq!((log.timestamp(b"b"), log.take_copies(Slots::ALL).len()), (None, 1));
    }

    #[tokio::test]
    async fn a_later_write_leaves_a_replays_copy_alone() {
        let (budget, mut log, mut copies) = (Budget::new(1 << 20), Log::default(), Vec::new());
        for (timestamp, value) in [b"1", b"2", b"3"].into_iter().enumerate() {
            let left = entry(b"k", set(value), Verdict::Applied, timestamp as u64).unwrap();
            log.insert(slot_of(b"k"), left, budget.reserve(b"k", 1).await);
            copies.extend((timestamp > 0).then(|| log.take_copies(Slots::ALL).remove(0)));
        }
        let seen = |it: &Entry| (it.timestamp(), it.state(&mut Vec::new()).unwrap().value[0]);
        assert_eq!(Vec::from_iter(copies.iter().map(seen)), [(1, b'2'), (2, b'3')]);
    }

    #[test]
    fn an_entry_is_what_the_write_left() {
        let left = |write, verdict| {
            let entry = Entry::new(entry(b"k", write, verdict, 1)?);
            Some(entry.state(&mut Vec::new()).map(|state| state.value.to_vec()))
        };
        let (count, counted) =
            (Write::Count { is_down: true, by: 1 }, Verdict::Counted { value: 9, len: 2 });
        assert_eq!(left(count, counted), Some(Some(b"9 ".to_vec())));
        assert_eq!(left(count, Verdict::Missing), None);
        assert_eq!(left(Write::Delete { cas: None }, Verdict::Missing), Some(None));
        assert_eq!(left(Write::Delete { cas: Some(1) }, Verdict::Conflict), None);
        assert_eq!(left(set(b"v"), Verdict::NoRoom), Some(None));
    }
}
