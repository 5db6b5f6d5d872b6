//! What an owner does between requests.

use super::{Ground, Owner, QUANTUM_BYTES};
use crate::group::Context;
use crate::store::{Action, Command};

impl Owner {
    /// Takes a step of restoring, scrubbing and expiry. True if more is urgent.
    pub fn maintain(&mut self, ground: &mut Ground<'_>, cx: &mut Context<'_>) -> bool {
        // Under load it gets one step per round trip, so it neither starves nor fills the window.
        let is_turn = self.log.len_bytes() < QUANTUM_BYTES || self.maintained <= self.log.stable();
        if !self.may_answer(cx) || !is_turn {
            return false;
        }
        let is_clearing = self.tend_restore(ground, cx);
        for key in self.inspections.step(&ground.replica.contents.column, ground.arena, cx) {
            tracing::error!(key = %key.escape_ascii(), "dropping a value that fails its checksum");
            let command = Command { key: &key, action: Action::Delete { cas: None } };
            store!(self, ground, cx, store => store.execute(&command))
                .expect("a delete never waits");
        }
        let is_urgent = store!(self, ground, cx, store => store.maintain());
        self.maintained = self.log.latest();
        is_urgent || is_clearing || !self.inspections.is_empty()
    }
}
