//! Keys to entries, by linear hashing with chains.
//!
//! The table gains or loses one bucket at a time, so no request waits for a rehash. It never has
//! more buckets than entries.

use std::iter;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::change::Item;
use super::entries::{Entries, EntryId};
use super::entry::{self, Entry, EntryMut, Marks};
use crate::code::prefetch;

/// The end of a chain.
const NIL: u32 = u32::MAX;
const BUCKET_BYTES: usize = size_of::<u32>();

pub struct Index {
    buckets: Vec<u32>,
    entries: Entries,
    len: usize,
    entry_bytes: u64,
    seed: u64,
}

impl Index {
    pub fn new(seed: u64) -> Self {
        Index { buckets: vec![NIL], entries: Entries::default(), len: 0, entry_bytes: 0, seed }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    /// The entries, and a bucket for each.
    pub fn bytes(&self) -> u64 {
        self.entry_bytes + (self.len * BUCKET_BYTES) as u64
    }

    /// What an item with a key and a value of these lengths adds to [`Index::bytes`].
    pub fn bytes_for(key_len: usize, value_len: usize, chosen_cas: Option<u64>) -> u64 {
        (entry::size(key_len, value_len, chosen_cas) + BUCKET_BYTES) as u64
    }

    /// What [`Index::bytes`] would be without the entry `id`.
    pub fn bytes_without(&self, id: Option<EntryId>) -> u64 {
        self.bytes() - id.map_or(0, |id| (self.get(id).0.len() + BUCKET_BYTES) as u64)
    }

    pub fn hash(&self, key: &[u8]) -> u32 {
        xxh3_64_with_seed(key, self.seed) as u32
    }

    pub fn entries(&self) -> &Entries {
        &self.entries
    }

    pub fn get(&self, id: EntryId) -> Entry<'_> {
        self.entries.get(id)
    }

    pub fn get_mut(&mut self, id: EntryId) -> EntryMut<'_> {
        self.entries.get_mut(id)
    }

    pub fn find(&self, hash: u32, key: &[u8]) -> Option<EntryId> {
        self.find_by(hash, |entry| entry.key() == key)
    }

    /// The first match among the entries that share a bucket with `hash`.
    pub fn find_by(&self, hash: u32, matches: impl Fn(Entry<'_>) -> bool) -> Option<EntryId> {
        self.chain(self.bucket_of(hash)).find(|&(_, entry)| matches(entry)).map(|(id, _)| id)
    }

    pub fn prefetch_bucket(&self, hash: u32) {
        prefetch(std::slice::from_ref(&self.buckets[self.bucket_of(hash)]));
    }

    /// The head of the chain for `hash`.
    pub fn first(&self, hash: u32) -> Option<EntryId> {
        Some(EntryId(self.buckets[self.bucket_of(hash)])).filter(|id| id.0 != NIL)
    }

    /// The next entry of a chain.
    pub fn after(&self, id: EntryId) -> Option<EntryId> {
        Some(EntryId(self.get(id).next())).filter(|id| id.0 != NIL)
    }

    /// Stores `item`, in place of `old` if its key is present.
    pub fn put(&mut self, hash: u32, old: Option<EntryId>, item: &Item<'_>, marks: Marks) {
        let size = entry::size(item.key.len(), item.value.len(), item.chosen_cas);
        if let Some(old) = old {
            if self.get(old).0.len() == size {
                return self.get_mut(old).fill(item, marks);
            }
            self.remove(old);
        }
        let id = self.entries.push(size);
        self.get_mut(id).fill(item, marks);
        self.link(self.bucket_of(hash), id);
        self.len += 1;
        self.entry_bytes += size as u64;
        // The margin keeps a steady population from splitting and merging one bucket for ever.
        if self.len > self.buckets.len() + self.buckets.len() / 16 + 1 {
            self.split();
        }
    }

    pub fn remove(&mut self, id: EntryId) {
        self.len -= 1;
        self.entry_bytes -= self.get(id).0.len() as u64;
        self.redirect(id, self.get(id).next());
        let last = self.entries.last_like(id);
        if last != id {
            self.redirect(last, id.0);
        }
        self.entries.swap_remove(id);
        if self.buckets.len() > self.len.max(1) {
            self.merge();
        }
    }

    /// Visits one bucket, and returns the cursor of the next.
    ///
    /// Read with their bits reversed, the hashes of a bucket form an interval, which a split
    /// halves. The cursor is a point in that order, and moves to the end of its interval.
    pub fn scan(&self, cursor: u32, mut visit: impl FnMut(Entry<'_>)) -> Option<u32> {
        let bucket = self.bucket_of(cursor);
        self.chain(bucket).for_each(|(_, entry)| visit(entry));
        let span = self.buckets.len().next_power_of_two();
        let is_split = (bucket | (span / 2)) < self.buckets.len();
        let mask = if is_split { span - 1 } else { span / 2 - 1 } as u32;
        (cursor | !mask).reverse_bits().checked_add(1).map(u32::reverse_bits)
    }

    fn bucket_of(&self, hash: u32) -> usize {
        let mask = self.buckets.len().next_power_of_two() - 1;
        let bucket = hash as usize & mask;
        if bucket < self.buckets.len() { bucket } else { bucket & (mask >> 1) }
    }

    fn home_of(&self, id: EntryId) -> usize {
        self.bucket_of(self.hash(self.get(id).key()))
    }

    fn chain(&self, bucket: usize) -> impl Iterator<Item = (EntryId, Entry<'_>)> {
        let mut next = self.buckets[bucket];
        iter::from_fn(move || {
            let id = (next != NIL).then_some(EntryId(next))?;
            let entry = self.get(id);
            next = entry.next();
            Some((id, entry))
        })
    }

    fn link(&mut self, bucket: usize, id: EntryId) {
        let head = std::mem::replace(&mut self.buckets[bucket], id.0);
        self.get_mut(id).set_next(head);
    }

    /// Makes the link that leads to `id` lead to `target`.
    fn redirect(&mut self, id: EntryId, target: u32) {
        let bucket = self.home_of(id);
        if self.buckets[bucket] == id.0 {
            self.buckets[bucket] = target;
            return;
        }
        let before = self.chain(bucket).find(|(_, entry)| entry.next() == id.0);
        let (before, _) = before.expect("every entry is in its bucket's chain");
        self.get_mut(before).set_next(target);
    }

    fn split(&mut self) {
        let new = self.buckets.len();
        let source = new - (1 << new.ilog2());
        if new == self.buckets.capacity() {
            self.buckets.reserve_exact(new / 8 + 8);
        }
        self.buckets.push(NIL);
        let chain = std::mem::replace(&mut self.buckets[source], NIL);
        self.relink(chain);
    }

    fn merge(&mut self) {
        let chain = self.buckets.pop().expect("more than one bucket");
        self.relink(chain);
        let len = self.buckets.len();
        if self.buckets.capacity() > len + len / 4 + 16 {
            self.buckets.shrink_to(len + len / 8 + 8);
        }
    }

    /// Puts each entry of a detached chain into its bucket.
    fn relink(&mut self, mut next: u32) {
        while next != NIL {
            let id = EntryId(next);
            next = self.get(id).next();
            self.link(self.home_of(id), id);
        }
    }

    #[cfg(test)]
    pub fn allocated_bytes(&self) -> usize {
        self.entries.allocated_bytes() + self.buckets.capacity() * BUCKET_BYTES
    }
}
