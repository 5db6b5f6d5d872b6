//! Brings the items of several commands into the cache at once, before any of them runs.
//!
//! A lookup is a chain of cache misses: bucket, entry, perhaps more entries, value. Taking each step
//! for all keys before the next lets those misses overlap. Nothing changes, and nothing rests on it.

use super::column::Column;
use super::entries::EntryId;
use crate::code::prefetch;

/// How much of a value is asked for. The CPU sees the rest coming by itself.
pub const LOOKAHEAD_BYTES: usize = 2048;

#[derive(Default)]
pub struct Lookahead<'a> {
    probes: [Option<Probe<'a>>; Lookahead::KEYS],
    len: usize,
}

#[derive(Clone, Copy)]
struct Probe<'a> {
    column: &'a Column,
    arena: &'a [u8],
    key: &'a [u8],
    /// What has been asked for last.
    at: Step,
}

#[derive(Clone, Copy)]
enum Step {
    Bucket { hash: u32 },
    Entry(EntryId),
}

impl<'a> Lookahead<'a> {
    /// Enough to keep the memory busy, and few enough for their values to stay in the cache.
    pub const KEYS: usize = 16;

    /// Adds a key of `column`. With an empty `arena` its value is left alone.
    pub fn add(&mut self, column: &'a Column, arena: &'a [u8], key: &'a [u8]) {
        if self.len == Self::KEYS {
            self.finish();
        }
        let hash = column.index.hash(key);
        column.index.prefetch_bucket(hash);
        self.probes[self.len] = Some(Probe { column, arena, key, at: Step::Bucket { hash } });
        self.len += 1;
    }

    /// Follows all keys to their values.
    pub fn finish(&mut self) {
        // One alone has nothing to overlap with.
        while self.len > 1 {
            for at in 0..std::mem::take(&mut self.len) {
                self.probes[self.len] = self.probes[at].and_then(Probe::advance);
                self.len += usize::from(self.probes[self.len].is_some());
            }
        }
        self.len = 0;
    }
}

impl Probe<'_> {
    fn advance(self) -> Option<Self> {
        let index = &self.column.index;
        let next = match self.at {
            Step::Bucket { hash } => index.first(hash)?,
            Step::Entry(id) if index.get(id).key() != self.key => index.after(id)?,
            Step::Entry(id) => {
                let value = self.arena.get(index.get(id).extent()?.bytes())?;
                prefetch(&value[..value.len().min(LOOKAHEAD_BYTES)]);
                return None;
            }
        };
        prefetch(index.get(next).0);
        Some(Probe { at: Step::Entry(next), ..self })
    }
}
