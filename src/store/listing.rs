//! Lists a column's items, a few at a time.

use std::iter;

use serde::{Deserialize, Serialize};

use super::change::Journal;
use super::command::Position;
use super::extent;
use super::index::Index;
use super::outcome::Outcome;
use super::owner::Store;
use crate::frame;

/// A batch ends with the bucket that takes it past either bound.
const BATCH_BYTES: usize = 16 << 10;
const BATCH_BUCKETS: usize = 2048;

/// One item of a listing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Listed<'a> {
    #[serde(with = "serde_bytes")]
    pub key: &'a [u8],
    pub len: u32,
    /// Unix seconds; 0 never expires.
    pub deadline: u32,
    pub written_secs: u32,
    pub cas: u64,
    pub was_fetched: bool,
}

impl<'a> Listed<'a> {
    /// The items of an [`Outcome::Listing`], as far as they decode.
    pub fn all(mut items: &'a [u8]) -> impl Iterator<Item = Listed<'a>> {
        iter::from_fn(move || frame::decode_next::<Listed<'a>>(&mut items).ok())
    }
}

impl Position {
    /// Where a listing goes on after this answer, unless it is over.
    pub fn after(self, outcome: &Outcome<'_>) -> Option<Position> {
        match *outcome {
            Outcome::Listing { next: Some(cursor), .. } => Some(Position { cursor, ..self }),
            Outcome::Miss | Outcome::TimedOut => None,
            _ => Some(Position { column: self.column.checked_add(1)?, cursor: 0 }),
        }
    }
}

/// What an item takes in the arena and in one copy of the index, but for a chosen token.
pub fn footprint_bytes(key_len: usize, value_len: u32) -> u64 {
    let value_len = value_len as usize;
    Index::bytes_for(key_len, value_len, None)
        + extent::offset(extent::granules_for(value_len)) as u64
}

impl<'a, J: Journal> Store<'a, '_, J> {
    /// Removes the expired items that it leaves out, as a read of each would.
    pub(super) fn list(mut self, cursor: u32) -> Outcome<'a> {
        let (horizon, items) = (self.column.horizon(self.now), &mut self.keeper.draft);
        items.clear();
        let (mut next, mut expired) = (Some(cursor), Vec::new());
        for _ in 0..BATCH_BUCKETS {
            let Some(cursor) = next.filter(|_| items.len() < BATCH_BYTES) else { break };
            next = self.column.index.scan(cursor, |entry| {
                let item = Listed {
                    key: entry.key(),
                    len: entry.value_len(),
                    deadline: entry.deadline(),
                    written_secs: entry.written_secs(),
                    cas: entry.client_cas(),
                    was_fetched: entry.marks().fetched,
                };
                if !horizon.is_dead(entry) {
                    frame::encode(&item, items);
                } else if horizon.has_passed(item.deadline) {
                    expired.push(item.key.to_vec());
                }
            });
        }
        for key in expired {
            self.column.find(&key).into_iter().for_each(|id| self.discard(id));
        }
        Outcome::Listing { next, items: &self.keeper.draft }
    }
}
