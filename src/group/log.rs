//! The updates of one column that are not yet known to be stable.

use std::collections::VecDeque;

use crate::frame;
use crate::protocol::peer::{Entry, Xid};
use crate::queue::ByteQueue;

/// Sealed updates after `stable`, then the entries of an open one.
#[derive(Debug, Default)]
pub struct Log {
    stable: Xid,
    lens: VecDeque<usize>,
    bytes: ByteQueue,
    open_bytes: usize,
}

impl Log {
    /// An empty log whose next update is `stable + 1`.
    pub fn after(stable: Xid) -> Log {
        Log { stable, ..Log::default() }
    }

    pub fn stable(&self) -> Xid {
        self.stable
    }

    /// The last sealed update.
    pub fn sealed(&self) -> Xid {
        self.stable + self.lens.len() as Xid
    }

    /// The update that holds the latest entry, sealed or not.
    pub fn latest(&self) -> Xid {
        self.sealed() + Xid::from(self.open_bytes > 0)
    }

    pub fn len_bytes(&self) -> usize {
        self.bytes.len()
    }

    pub fn open_bytes(&self) -> usize {
        self.open_bytes
    }

    /// Adds an entry to the open update.
    pub fn record(&mut self, entry: &Entry<'_>) {
        self.open_bytes += frame::encode(entry, self.bytes.back());
    }

    /// Adds encoded entries to the open update.
    pub fn append(&mut self, entries: &[u8]) {
        self.bytes.push(entries);
        self.open_bytes += entries.len();
    }

    /// Closes the open update, and gives its entries.
    pub fn seal(&mut self) -> &[u8] {
        let len = std::mem::take(&mut self.open_bytes);
        self.lens.push_back(len);
        &self.bytes.bytes()[self.bytes.len() - len..]
    }

    /// The sealed updates, oldest first.
    pub fn updates(&self) -> impl Iterator<Item = (Xid, &[u8])> {
        let mut rest = self.bytes.bytes();
        (self.stable + 1..).zip(&self.lens).map(move |(xid, &len)| {
            let entries;
            (entries, rest) = rest.split_at(len);
            (xid, entries)
        })
    }

    /// Drops the sealed updates up to `xid`, showing each to `apply` first.
    pub fn stabilise(&mut self, xid: Xid, mut apply: impl FnMut(&[u8])) {
        while self.stable < xid
            && let Some(len) = self.lens.pop_front()
        {
            apply(&self.bytes.bytes()[..len]);
            self.bytes.consume(len);
            self.stable += 1;
        }
    }

    /// Forgets everything after `stable`.
    pub fn discard(&mut self) {
        self.lens.clear();
        self.bytes.clear();
        self.open_bytes = 0;
    }

    pub fn relax(&mut self) {
        self.bytes.relax();
    }
}
