//! What only a column's owner holds.

use super::expiry::Sweep;
use super::extent::Extent;
use super::holes::Holes;
use super::limits::Limits;
use super::policy::Policy;

/// What has happened since this shard became the owner.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counts {
    /// Values stored.
    pub total_items: u64,
    /// Live items dropped to make room.
    pub evictions: u64,
    /// Expired or flushed items dropped.
    pub reclaimed: u64,
    /// Items dropped because the value did not match its CRC.
    pub crc_failures: u64,
}

/// The owner's bookkeeping. None of it is needed to be right, so a new owner starts afresh.
pub struct Keeper {
    pub(super) holes: Holes,
    pub(super) policy: Policy,
    pub(super) sweep: Sweep,
    pub(super) counts: Counts,
    /// The place that a blocked write has asked to have converted. Its retries keep to that place,
    /// since another search would choose another. Taking any extent ends the choice.
    pub(super) awaited: Option<Extent>,
    /// Where a delta is built.
    pub(super) delta: Vec<u8>,
    /// Where a value is built from an old one, or a listing.
    pub(super) draft: Vec<u8>,
}

impl Keeper {
    /// A keeper for a column with these limits, whatever the column holds.
    pub fn new(limits: Limits) -> Self {
        Keeper {
            holes: Holes::new(&limits),
            policy: Policy::default(),
            sweep: Sweep::new(),
            counts: Counts::default(),
            awaited: None,
            delta: Vec::new(),
            draft: Vec::new(),
        }
    }

    pub fn counts(&self) -> Counts {
        self.counts
    }

    /// Call it when a blocked write is dropped, so that no other evicts from the place it chose.
    pub fn stop_awaiting(&mut self) {
        self.awaited = None;
    }

    /// Whether items of dropped slots may still be waiting to be reclaimed.
    pub fn is_purging(&self) -> bool {
        self.sweep.is_urgent
    }

    /// Frees scratch space that a large value left behind.
    pub(super) fn release_scratch(&mut self) {
        const KEPT_BYTES: usize = 64 << 10;
        for scratch in [&mut self.delta, &mut self.draft] {
            if scratch.capacity() > KEPT_BYTES {
                *scratch = Vec::new();
            }
        }
    }
}
