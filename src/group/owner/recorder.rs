//! Where the store's changes go, and which keys they leave unstable.

use std::ops::Range;

use super::departure::Departure;
use super::freezer::Freezer;
use crate::group::arena::Holdings;
use crate::group::log::Log;
use crate::protocol::peer::{Entry, Xid};
use crate::rule::Rule;
use crate::store::{Change, Item, Journal, Outcome};

const BUCKETS: usize = 2048;

/// For any key, an xid at or after its last change. Keys share buckets, so now and then a read
/// waits a round trip for another key's write.
pub struct Unstable {
    buckets: Box<[Xid; BUCKETS]>,
    last_flush: Xid,
}

impl Default for Unstable {
    fn default() -> Unstable {
        Unstable { buckets: Box::new([0; BUCKETS]), last_flush: 0 }
    }
}

impl Unstable {
    /// Whether what the store holds for `key` might still be undone by a takeover.
    pub fn contains(&self, key: &[u8], log: &Log) -> bool {
        log.latest() > log.stable() && self.buckets[bucket(key)].max(self.last_flush) > log.stable()
    }

    /// Whether a read's miss rests on an unstable change, such as one that the read itself made: it
    /// may have removed an expired item, or carried out a delayed flush.
    pub fn is_behind_miss(&self, outcome: &Outcome<'_>, key: &[u8], log: &Log) -> bool {
        matches!(outcome, Outcome::Miss) && self.contains(key, log) && Rule::StableExpiry.holds()
    }

    /// Notes that the log's latest entry concerns `key`.
    pub fn insert(&mut self, key: &[u8], log: &Log) {
        self.buckets[bucket(key)] = log.latest();
    }

    /// Notes that it concerns every key.
    pub fn insert_all(&mut self, log: &Log) {
        self.last_flush = log.latest();
    }
}

fn bucket(key: &[u8]) -> usize {
    xxhash_rust::xxh3::xxh3_64(key) as usize % BUCKETS
}

/// The store's view of its surroundings.
pub struct Recorder<'a> {
    pub is_protected: bool,
    pub log: &'a mut Log,
    pub unstable: &'a mut Unstable,
    pub holdings: &'a Holdings,
    pub freezer: &'a Freezer,
    pub departure: Option<&'a mut Departure>,
}

impl Journal for Recorder<'_> {
    fn is_followed(&self) -> bool {
        self.is_protected
    }

    fn record(&mut self, change: &Change<'_>) {
        self.log.record(&Entry::Change(*change));
        self.departure.iter_mut().for_each(|departure| departure.note(change));
        match *change {
            Change::Put { item: Item { key, .. }, .. }
            | Change::Touch { key, .. }
            | Change::Remove { key } => self.unstable.insert(key, self.log),
            Change::Flush { .. } | Change::Drop { .. } => {
                self.unstable.insert_all(self.log);
            }
            Change::Trim { .. } | Change::Advance { .. } => {}
        }
    }

    fn records_expiry(&self) -> bool {
        Rule::StableExpiry.holds()
    }

    fn is_readable(&self, bytes: Range<usize>) -> bool {
        self.holdings.has_all() || self.holdings.runs_of(bytes).all(|run| self.holdings.has(run))
    }

    fn is_writable(&self, bytes: Range<usize>) -> bool {
        self.is_readable(bytes.clone()) && !self.freezer.is_any_frozen(self.holdings.runs_of(bytes))
    }
}
