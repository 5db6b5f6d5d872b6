//! What the owner and every follower of a column hold, and how a follower keeps it up to date.

use super::bitmap::Bitmap;
use super::change::{Change, Item, Summary, Value};
use super::entries::EntryId;
use super::entry::{MAX_CAS, Marks};
use super::expiry::{Floors, Horizon};
use super::extent::{self, Extent, GRANULE_BYTES, MAX_INLINE_BYTES};
use super::index::Index;
use super::limits::{Limits, MAX_KEY_BYTES, MAX_VALUE_BYTES};
use crate::time::Time;

/// Why a follower refused a change, which then had no effect. No correct owner sends one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadChange {
    #[error("a key of {0} bytes; keys have 1 to {MAX_KEY_BYTES}")]
    KeyLength(usize),
    #[error("a value of {0} bytes, which is too long or in the wrong form for its length")]
    ValueLength(usize),
    #[error("address {0} is misaligned or out of range")]
    Address(u64),
    #[error("a delta of {found} bytes where {expected} were expected")]
    DeltaLength { expected: usize, found: usize },
    #[error("the bytes from address {0} on overlap another item")]
    Overlap(u64),
    #[error("the index would outgrow the column's quota")]
    OverQuota,
    #[error("CAS token {0} is out of range")]
    Cas(u64),
}

/// A column's index, the map of its used granules, and its [`Summary`]. The arena is kept apart,
/// since a follower's holds parity.
pub struct Column {
    pub(super) limits: Limits,
    pub(super) index: Index,
    pub(super) bitmap: Bitmap,
    pub(super) summary: Summary,
    pub(super) floors: Floors,
}

impl Column {
    /// An empty column.
    pub fn new(limits: Limits) -> Self {
        Column {
            limits,
            index: Index::new(limits.hash_seed),
            bitmap: Bitmap::new(limits.granules()),
            summary: Summary::default(),
            floors: Floors::default(),
        }
    }

    /// The start of an index copy: a column that lacks only its items.
    pub fn from_summary(limits: Limits, summary: Summary) -> Result<Self, BadChange> {
        granule_at(summary.top, limits.granules())?;
        check_cas(summary.last_cas.max(summary.flushed_cas))?;
        Ok(Column { summary, ..Column::new(limits) })
    }

    pub fn summary(&self) -> Summary {
        self.summary
    }

    /// The number of items, including expired and flushed ones that are not yet reclaimed.
    pub fn len(&self) -> usize {
        self.index.len()
    }

    /// The arena bytes that items occupy, with their padding.
    pub fn value_bytes(&self) -> u64 {
        extent::offset(self.bitmap.used()) as u64
    }

    /// The bytes that items occupy in the arena and in one copy of the index.
    pub fn used_bytes(&self) -> u64 {
        self.value_bytes() + self.index.bytes()
    }

    /// About what the items take of the quota, in steps that few writes cross.
    pub fn quota_used_bytes(&self) -> u64 {
        let index_bytes = self.index.bytes() * u64::from(self.limits.index_weight_percent) / 100;
        (self.value_bytes() + index_bytes).next_multiple_of(self.limits.quota_bytes.div_ceil(256))
    }

    /// The changes that would flush the same slots of a copy.
    pub fn drops(&self) -> impl Iterator<Item = Change<'static>> {
        self.floors.runs().map(|(slots, through_cas)| Change::Drop { slots, through_cas })
    }

    pub(super) fn horizon(&self, now: Time) -> Horizon<'_> {
        Horizon::new(now, &self.summary, &self.floors)
    }

    /// The item under `key`, even if it has expired or been flushed.
    pub fn peek(&self, key: &[u8]) -> Option<Item<'_>> {
        self.find(key).map(|id| self.index.get(id).item())
    }

    /// Visits the few items at `cursor`, and returns the next cursor unless the scan is over.
    /// A scan from 0 sees, at least once, every item that is present throughout.
    pub fn scan(&self, cursor: u64, mut visit: impl FnMut(Item<'_>)) -> Option<u64> {
        self.index.scan(cursor as u32, |entry| visit(entry.item())).map(u64::from)
    }

    /// Repeats a change of the owner's, but for its delta, which is the caller's to apply.
    ///
    /// An index copy is a series of puts with empty deltas, in order with the log. Until it ends,
    /// changes may name keys that are not here yet.
    pub fn apply(&mut self, change: &Change<'_>) -> Result<(), BadChange> {
        match *change {
            Change::Put { ref item, delta } => {
                let hash = self.index.hash(check_key(item.key)?);
                let old = self.index.find(hash, item.key);
                let extent = self.check_put(item, delta, old)?;
                self.put(hash, old, item, extent, Marks::default());
            }
            Change::Touch { key, deadline, cas, standing } => {
                check_cas(cas)?;
                if let Some(id) = self.find(check_key(key)?) {
                    self.index.get_mut(id).touch(deadline, cas, standing);
                }
                self.summary.last_cas = self.summary.last_cas.max(cas);
            }
            Change::Remove { key } => {
                if let Some(id) = self.find(check_key(key)?) {
                    self.remove(id);
                }
            }
            Change::Flush { through_cas, next_at } => {
                check_cas(through_cas)?;
                self.flush(through_cas, next_at);
            }
            Change::Drop { slots, through_cas } => {
                self.apply(&Change::Advance { last_cas: through_cas })?;
                self.floors.raise(slots, through_cas);
            }
            Change::Advance { last_cas } => {
                check_cas(last_cas)?;
                self.summary.last_cas = self.summary.last_cas.max(last_cas);
            }
            Change::Trim { top, delta } => {
                let given_up = Extent { start: granule_at(top, self.top())?, end: self.top() };
                check_delta(delta, given_up.bytes().len())?;
                if !self.bitmap.is_free(given_up) {
                    return Err(BadChange::Overlap(top));
                }
                self.summary.top = top;
            }
        }
        Ok(())
    }

    /// The top, in granules.
    pub(super) fn top(&self) -> u32 {
        (self.summary.top / GRANULE_BYTES as u64) as u32
    }

    /// The free granules below the top.
    pub(super) fn free(&self) -> u32 {
        self.top() - self.bitmap.used()
    }

    /// Stores `item`, whose value lies in `extent`. Returns the extent that `old` gave up.
    pub(super) fn put(
        &mut self,
        hash: u32,
        old: Option<EntryId>,
        item: &Item<'_>,
        extent: Option<Extent>,
        marks: Marks,
    ) -> Option<Extent> {
        let old_extent = old.and_then(|old| self.index.get(old).extent());
        self.index.put(hash, old, item, marks);
        self.summary.last_cas = self.summary.last_cas.max(item.cas);
        if extent == old_extent {
            return None;
        }
        if let Some(old_extent) = old_extent {
            self.bitmap.release(old_extent);
        }
        if let Some(extent) = extent {
            self.bitmap.claim(extent);
            self.summary.top = self.summary.top.max(extent.bytes().end as u64);
        }
        old_extent
    }

    /// Returns the extent that the item gave up.
    pub(super) fn remove(&mut self, id: EntryId) -> Option<Extent> {
        let extent = self.index.get(id).extent();
        self.index.remove(id);
        extent.inspect(|&extent| self.bitmap.release(extent))
    }

    pub(super) fn flush(&mut self, through_cas: u64, next_at: u32) {
        self.summary.last_cas = self.summary.last_cas.max(through_cas);
        self.summary.flushed_cas = self.summary.flushed_cas.max(through_cas);
        self.summary.flush_at = next_at;
        self.floors.forget_through(through_cas);
    }

    pub(super) fn find(&self, key: &[u8]) -> Option<EntryId> {
        self.index.find(self.index.hash(key), key)
    }

    /// Returns the item's extent.
    fn check_put(
        &self,
        item: &Item<'_>,
        delta: &[u8],
        old: Option<EntryId>,
    ) -> Result<Option<Extent>, BadChange> {
        check_cas(item.cas)?;
        let len = item.value.len();
        let is_inline = matches!(item.value, Value::Inline(_));
        if len > MAX_VALUE_BYTES || is_inline != (len <= MAX_INLINE_BYTES) {
            return Err(BadChange::ValueLength(len));
        }
        let index_bytes =
            self.index.bytes_without(old) + Index::bytes_for(item.key.len(), len, item.chosen_cas);
        if index_bytes > self.limits.usable_bytes() {
            return Err(BadChange::OverQuota);
        }
        let granules = extent::granules_for(len);
        if !delta.is_empty() {
            check_delta(delta, extent::offset(granules))?;
        }
        let Value::Coded { address, .. } = item.value else { return Ok(None) };
        let highest = self.limits.granules().checked_sub(granules);
        let start = granule_at(address, highest.ok_or(BadChange::ValueLength(len))?)?;
        let extent = Extent::at(start, granules);
        let own = old.and_then(|old| self.index.get(old).extent());
        if own != Some(extent) && !self.bitmap.is_free(extent) {
            return Err(BadChange::Overlap(address));
        }
        Ok(Some(extent))
    }
}

fn check_key(key: &[u8]) -> Result<&[u8], BadChange> {
    match key.len() {
        1..=MAX_KEY_BYTES => Ok(key),
        len => Err(BadChange::KeyLength(len)),
    }
}

fn check_cas(cas: u64) -> Result<(), BadChange> {
    if cas <= MAX_CAS { Ok(()) } else { Err(BadChange::Cas(cas)) }
}

fn check_delta(delta: &[u8], expected: usize) -> Result<(), BadChange> {
    if delta.len() != expected {
        return Err(BadChange::DeltaLength { expected, found: delta.len() });
    }
    Ok(())
}

/// The granule that starts at `address`, if it is no higher than `highest`.
fn granule_at(address: u64, highest: u32) -> Result<u32, BadChange> {
    let granule = address / GRANULE_BYTES as u64;
    if !address.is_multiple_of(GRANULE_BYTES as u64) || granule > u64::from(highest) {
        return Err(BadChange::Address(address));
    }
    Ok(granule as u32)
}
