//! Snapshots of the column that a shard owns.

use super::Shard;
use crate::group::{Context, Page};

impl Shard {
    /// Asks for a snapshot. False if it owns no column.
    pub fn want_snapshot(&mut self) -> bool {
        self.owner.as_mut().map(|owner| owner.captures.is_wanted = true).is_some()
    }

    /// See [`Owner::begin_capture`](super::Owner::begin_capture), and the calls after it.
    pub fn begin_capture(&mut self, cx: &Context<'_>) -> Option<u64> {
        self.owning().and_then(|(owner, mut ground)| owner.begin_capture(&mut ground, cx))
    }

    pub fn capture_page(&mut self, mark: u64, out: &mut Vec<u8>, cx: &Context<'_>) -> Option<Page> {
        self.owning().and_then(|(owner, mut ground)| owner.capture_page(mark, out, &mut ground, cx))
    }

    pub fn end_capture(&mut self, mark: u64, has_failed: bool) {
        self.owner.iter_mut().for_each(|owner| owner.end_capture(mark, has_failed));
    }

    pub(super) fn is_restoring(&self) -> bool {
        self.owned_replica().is_some_and(|replica| replica.contents.ledger.is_restoring())
    }
}
