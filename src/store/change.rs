//! How a column changes: what its owner decides and its followers repeat.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::slots::Slots;

/// An index entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Item<'a> {
    #[serde(with = "serde_bytes")]
    pub key: &'a [u8],
    pub flags: u32,
    /// Unix seconds; 0 never expires.
    pub deadline: u32,
    /// The column's own token. It rises with every write, so a flush goes by it.
    pub cas: u64,
    /// The token that clients see instead, if one of them chose it.
    pub chosen_cas: Option<u64>,
    pub standing: Standing,
    #[serde(borrow)]
    pub value: Value<'a>,
}

/// Where an item stands in being refreshed. A new value starts with neither mark.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Standing {
    pub is_stale: bool,
    /// A fetch has won the right to refresh it.
    pub is_claimed: bool,
}

/// Where an item's value is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Value<'a> {
    /// In the index entry, so replicated rather than coded.
    Inline(#[serde(with = "serde_bytes")] &'a [u8]),
    /// In the arena, from byte `address`.
    Coded { address: u64, len: u32, crc: u32 },
}

/// One step of a column's history. A `delta` is old ⊕ new of the arena bytes it covers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Change<'a> {
    /// Inserts or replaces an item. The delta starts at its address; an inline item has none.
    Put {
        #[serde(borrow)]
        item: Item<'a>,
        #[serde(with = "serde_bytes")]
        delta: &'a [u8],
    },
    /// Changes what an item's entry holds in place.
    Touch {
        #[serde(with = "serde_bytes")]
        key: &'a [u8],
        deadline: u32,
        cas: u64,
        standing: Standing,
    },
    /// A delete, an expiry or an eviction.
    Remove {
        #[serde(with = "serde_bytes")]
        key: &'a [u8],
    },
    /// Items with tokens up to `through_cas` are dead, and another flush is due at Unix second
    /// `next_at` (0: none).
    Flush { through_cas: u64, next_at: u32 },
    /// Lowers the top to `top`. The delta starts there and turns the bytes given up to zero.
    Trim {
        top: u64,
        #[serde(with = "serde_bytes")]
        delta: &'a [u8],
    },
    /// A flush of some slots only.
    Drop { slots: Slots, through_cas: u64 },
    /// Later tokens are above this one.
    Advance { last_cas: u64 },
}

impl<'a> Change<'a> {
    /// The key of the item that changes, if it is one.
    pub fn key(&self) -> Option<&'a [u8]> {
        match *self {
            Change::Put { item: Item { key, .. }, .. }
            | Change::Touch { key, .. }
            | Change::Remove { key } => Some(key),
            _ => None,
        }
    }

    /// The arena offset and the bytes to XOR in there, if the arena changes.
    pub fn delta(&self) -> Option<(u64, &'a [u8])> {
        match *self {
            Change::Put { item: Item { value: Value::Coded { address, .. }, .. }, delta } => {
                Some((address, delta))
            }
            Change::Trim { top, delta } => Some((top, delta)),
            _ => None,
        }
    }
}

/// A column's state apart from its items: what an index copy starts with.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Summary {
    /// Every arena byte from here on is zero.
    pub top: u64,
    pub last_cas: u64,
    pub flushed_cas: u64,
    /// Unix second of a delayed flush; 0 if none is due.
    pub flush_at: u32,
}

/// What surrounds a column's owner: the log its changes go to, and the state of its arena.
pub trait Journal {
    /// Whether anyone follows. If not, the owner skips deltas, checksums and [`Journal::record`].
    fn is_followed(&self) -> bool;
    /// Takes a change that the owner has just made.
    fn record(&mut self, change: &Change<'_>);
    /// Whether a read removes an expired item that it meets. Only tests say no.
    fn records_expiry(&self) -> bool {
        true
    }
    /// Whether these arena bytes hold the column. A substitute's may still hold parity.
    fn is_readable(&self, bytes: Range<usize>) -> bool;
    /// Whether these arena bytes are readable and no conversion has frozen them.
    fn is_writable(&self, bytes: Range<usize>) -> bool;
}
