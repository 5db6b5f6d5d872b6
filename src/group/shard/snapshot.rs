//! Snapshots of the column that a shard owns.

use super::Shard;
use crate::cluster::{Node, State};
use crate::group::{Context, Duty, Page};
use crate::protocol::peer::Handover;

impl Shard {
    /// Asks for a snapshot, if it owns a column.
    pub fn want_snapshot(&mut self) {
        self.owner.iter_mut().for_each(|owner| owner.captures.is_wanted = true);
    }

    /// See [`Owner::begin_capture`](super::Owner::begin_capture), and the calls after it.
    pub fn begin_capture(&mut self, cx: &Context<'_>) -> Option<u64> {
        self.owning().and_then(|(owner, mut ground)| owner.begin_capture(&mut ground, cx))
    }

    pub fn capture_page(&mut self, mark: u64, out: &mut Vec<u8>, cx: &Context<'_>) -> Option<Page> {
        self.owning().and_then(|(owner, mut ground)| owner.capture_page(mark, out, &mut ground, cx))
    }

    pub fn end_capture(&mut self, mark: u64, has_failed: bool) {
        self.owner.iter_mut().for_each(|owner| owner.captures.end(mark, has_failed));
    }

    /// The column whose last snapshot it owes, if any.
    pub fn duty(&self) -> Option<(u8, Duty)> {
        Some((self.role.column, self.owner.as_ref()?.duty(self.owned_replica()?, &self.arena)?))
    }

    /// The latest era of the columns that it owns or follows.
    pub fn era(&self) -> Option<u64> {
        self.replicas.iter().flatten().map(|replica| replica.contents.ledger.era).max()
    }

    /// From now on it is kept only for its last snapshot.
    pub fn depose(&mut self) {
        self.owner.iter_mut().for_each(|owner| owner.captures.keep_only_last());
    }

    /// Whether it has been given the column of a failed owner, and is not in charge of it yet.
    pub fn is_taking_over(&self) -> bool {
        self.role.state == State::Converting
            && self.owner.as_ref().is_some_and(|owner| !owner.charge.is_taken)
    }

    pub fn hear_handover(&mut self, from: Node, step: Handover) {
        self.owner.iter_mut().for_each(|owner| owner.charge.hear(from, step));
    }

    pub(super) fn is_restoring(&self) -> bool {
        self.owned_replica().is_some_and(|replica| replica.contents.ledger.is_restoring())
    }
}
