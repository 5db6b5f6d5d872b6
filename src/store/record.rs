//! Items on their way to a snapshot and back, or back from a client's log.

use std::iter;

use serde::{Deserialize, Serialize};

use super::change::{Item, Journal, Standing};
use super::entry::MAX_CAS;
use super::outcome::Outcome;
use super::owner::{Blocked, Store};
use super::parcel::Parcel;
use crate::frame;
use crate::native::is_key;

/// A page ends with the bucket that takes it past either bound.
const PAGE_BYTES: usize = 128 << 10;
const PAGE_BUCKETS: usize = 1024;

/// One item. Its encoding is part of the snapshot format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record<'a> {
    #[serde(with = "serde_bytes")]
    pub key: &'a [u8],
    pub flags: u32,
    /// Unix seconds; 0 never expires.
    pub deadline: u32,
    pub timestamp: u64,
    /// The CAS token, if it is not the timestamp.
    pub chosen_cas: Option<u64>,
    pub is_stale: bool,
    #[serde(with = "serde_bytes")]
    pub value: &'a [u8],
}

impl<'a> Record<'a> {
    /// Whether `bytes` are nothing but records that could be items.
    pub fn is_series(mut bytes: &[u8]) -> bool {
        let is_item = |it: Record<'_>| is_key(it.key) && it.timestamp <= MAX_CAS;
        while !bytes.is_empty() {
            if !frame::decode_next(&mut bytes).is_ok_and(is_item) {
                return false;
            }
        }
        true
    }

    /// The records of what [`Record::is_series`] has passed.
    pub fn all(mut records: &'a [u8]) -> impl Iterator<Item = Record<'a>> {
        iter::from_fn(move || frame::decode_next(&mut records).ok())
    }
}

impl<J: Journal> Store<'_, '_, J> {
    /// The same store, for a call that would use it up.
    pub fn again(&mut self) -> Store<'_, '_, J> {
        let Store { column, keeper, arena, journal, now } = self;
        Store { column, keeper, arena, journal, now: *now }
    }

    /// Appends the records of the live items at `cursor`, and returns the next cursor unless the
    /// scan is over. A claim on a missing item is left out, since its loader will be gone.
    pub fn write_page(&mut self, cursor: u64, out: &mut Vec<u8>) -> Result<Option<u64>, Blocked> {
        let (mut next, mut keys, mut lens) = (Some(cursor), Vec::new(), Vec::new());
        for _ in 0..PAGE_BUCKETS {
            let Some(cursor) = next.filter(|_| out.len() < PAGE_BYTES) else { break };
            next = self.column.scan(cursor, |Item { key, .. }| {
                keys.extend_from_slice(key);
                lens.push(key.len());
            });
            for len in lens.drain(..) {
                let key = &keys[..len];
                if let Some(Parcel { flags, deadline, cas, chosen_cas, standing, value }) =
                    self.again().export(key)?
                    && let Standing { is_stale, is_claimed } = standing
                    && !(is_claimed && value.is_empty())
                {
                    let timestamp = cas;
                    let record =
                        Record { key, flags, deadline, timestamp, chosen_cas, is_stale, value };
                    frame::encode(&record, out);
                }
                keys.drain(..len);
            }
        }
        Ok(next)
    }

    /// The timestamp of what `key` holds, even if that has expired.
    pub fn timestamp_of(&self, key: &[u8]) -> Option<u64> {
        self.column.peek(key).map(|item| item.cas)
    }

    /// Puts an item back under its old timestamp. If it has expired or been flushed since, or does
    /// not fit, its key holds nothing. False if it does not fit.
    pub fn revive(&mut self, record: &Record<'_>) -> Result<bool, Blocked> {
        let Record { key, flags, deadline, timestamp: cas, chosen_cas, is_stale, value } = *record;
        let is_live = !self.horizon().has_passed(deadline) && !self.horizon().is_flushed(key, cas);
        #[cfg(test)]
        super::witness::restored(record);
        let standing = Standing { is_stale, is_claimed: false };
        let parcel =
            is_live.then_some(Parcel { flags, deadline, cas, chosen_cas, standing, value });
        Ok(self.again().import(key, parcel)? != Outcome::OutOfMemory)
    }
}
