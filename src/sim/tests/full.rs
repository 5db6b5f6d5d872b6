//! Full caches: what the random runs need to have them, and races of requests that wait for room.

use std::ops::Range;

use super::failure_without;
use super::scripted::cluster;
use crate::cluster::ColumnId;
use crate::rule::Rule;
use crate::sim::client::slot_of_key;
use crate::sim::history::{Answer, Promise, Request, Verb};
use crate::sim::workload::item;
use crate::sim::world::{LEASE_US, World};

impl World {
    /// Fills every column with keys from `first` on. Nothing reads these before the audit, so after
    /// a failure their runs are converted only for a write, or by the sweep.
    pub(super) fn fill_with_cold_items(&mut self, first: usize) {
        const MOST_LEN: usize = 6000;
        let room_bytes = self.column_count() * self.spec().limits.quota_bytes as usize;
        let sets: Vec<_> = (first..first + room_bytes / (MOST_LEN / 2) * 5 / 4)
            .map(|key| Request { key, verb: Verb::Set(item(0, self.rng.usize(..MOST_LEN))) })
            .collect();
        self.call_all(sets);
    }

    /// Deletes some of `keys` whenever a slot move waits for room, as an operator would.
    pub(super) fn make_room_for_moves(&mut self, keys: Range<usize>) {
        let mut quarters = (0..4).cycle();
        for _ in 0..20 {
            if self.is_resized() {
                return;
            }
            self.run_for(6 * LEASE_US);
            if self.waits_for_room() {
                let quarter = keys.clone().skip(quarters.next().unwrap()).step_by(4);
                self.call_all(quarter.map(|key| Request { key, verb: Verb::Delete }));
            }
        }
    }

    fn waits_for_room(&self) -> bool {
        let records = &self.coordinator.records;
        let sources = records.layout.map.moves.iter().map(|&it| records.layout.map.source_of(it));
        sources.filter_map(|id| records.owner_report(id)).any(|report| report.waits_for_room)
    }

    fn call_all(&mut self, requests: impl IntoIterator<Item = Request>) {
        let client = self.connect(self.machines.iter().position(Option::is_some).unwrap());
        requests.into_iter().for_each(|request| _ = self.send(client, request));
        self.run_until_answered();
    }
}

/// A substitute can convert nothing, since a helper stands still. Small values need no conversion.
fn read_behind_a_waiting_write() {
    let mut world = cluster("rdp:4+2", 0);
    let map = world.coordinator.records.layout.map.clone();
    let is_first = |key: &usize| map.column_of(slot_of_key(*key)) == ColumnId::default();
    let keys: Vec<_> = (0..).filter(is_first).take(2).collect();
    let (written, other) = (keys[0], keys[1]);
    world.call_all(keys.into_iter().map(|key| Request { key, verb: Verb::Set(item(1, 8)) }));
    let owner = world.view(0).owner(0);
    world.set_paused(1, true);
    world.crash(0, true);
    world.run_until("the takeover", |world| world.view(0).owner(0) != owner);
    world.coordinator.has_controller = false;

    let client = world.connect(2);
    let write = world.send(client, Request { key: written, verb: Verb::Set(item(2, 1000)) });
    world.send(client, Request { key: written, verb: Verb::Get });
    world.run_for(2 * LEASE_US);
    assert!(matches!(world.call(2, other, Verb::Get), Answer::Hit(..)));
    assert_eq!(world.history.operations[write].answer, None);

    world.set_paused(1, false);
    world.coordinator.has_controller = true;
    world.audit(Promise::Everything);
}

#[test]
fn only_reads_of_other_keys_pass_a_waiting_write() {
    read_behind_a_waiting_write();
    let failure = failure_without(Rule::ReadAfterWrite, read_behind_a_waiting_write);
    assert!(failure.is_some_and(|cause| cause.contains("not linearizable")));
}
