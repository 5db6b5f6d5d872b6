//! What the node's control thread asks of a worker, to write snapshots and to restore from them.

use super::Worker;
use crate::cluster::{ColumnId, GroupId, Node};
use crate::group::{Context, Custody, Page, Shard};
use crate::node::Counters;
use crate::node::cores::Note;
use crate::node::lane::Lane;
use crate::store::{Action, Archive, Command, Cue};

impl Worker {
    /// From now on, slots that a column starts without are restored, and wait this long for clients.
    pub fn keep_snapshots(&mut self, replay_wait_us: u64) {
        self.front.welcome.keeps_snapshots = true;
        self.change_custody(|custody| custody.replay_wait_us = Some(replay_wait_us));
    }

    /// Tells every peer that this node is halting.
    pub fn announce_halt(&mut self) {
        self.lanes.iter_mut().for_each(|lane| lane.links.announce_halt());
    }

    /// Whether `peer` has said that it is halting.
    pub fn has_heard_halt(&self, peer: Node) -> bool {
        self.lanes.iter().any(|lane| lane.links.is_halting(peer))
    }

    /// Whether an owner in its groups has shown no sign of life since [`Worker::announce_halt`].
    pub fn misses_an_owner(&self) -> bool {
        self.lanes.iter().any(Lane::misses_an_owner)
    }

    /// `None` if the worker may be sealed. Otherwise a figure that falls as the rebuilds that need
    /// it go on.
    pub fn work_left(&self) -> Option<u64> {
        let needed = self.lanes.iter().filter(|lane| !lane.shared.custody.is_sealed);
        needed.flat_map(Lane::work_left).reduce(|sum, runs| sum + runs)
    }

    /// From now on it answers no request, takes charge of no column and promises no help. So the
    /// snapshots that follow are its last. Returns how many takeovers of its own this cuts short.
    pub fn seal(&mut self) -> usize {
        let unsealed = self.lanes.iter().filter(|lane| !lane.shared.custody.is_sealed);
        let takeovers = unsealed.map(Lane::count_takeovers).sum();
        self.change_custody(|custody| custody.is_sealed = true);
        takeovers
    }

    /// The columns whose last snapshot it still owes.
    pub fn count_unsaved(&self) -> usize {
        self.lanes.iter().map(Lane::count_unsaved).sum()
    }

    /// Whether it used to own the column, and may yet write a snapshot of it.
    pub fn keeps_former_shard(&self, id: ColumnId) -> bool {
        self.lanes.iter().any(|lane| lane.keeps_former_shard(id))
    }

    fn change_custody(&mut self, change: impl Fn(&mut Custody)) {
        self.lanes.iter_mut().for_each(|lane| change(&mut lane.shared.custody));
    }

    /// Asks for a snapshot of each column that it owns.
    pub fn want_snapshots(&mut self) {
        self.each_source(|shard, _| shard.want_snapshot());
    }

    /// The latest era that any of its shards knows of.
    pub fn latest_era(&mut self) -> u64 {
        let mut era = None;
        self.each_source(|shard, _| era = shard.era().max(era));
        era.unwrap_or(0)
    }

    /// Begins a snapshot that is wanted and can be had. Its group and mark name it from then on.
    pub fn begin_capture(&mut self) -> Option<(GroupId, u64)> {
        let mut begun = None;
        self.each_source(|shard, cx| {
            begun = begun.or_else(|| Some((cx.view.group, shard.begin_capture(cx)?)));
        });
        begun
    }

    /// Appends the snapshot's next records. `None`: the worker no longer owns the column.
    pub fn capture_page(
        &mut self,
        (group, mark): (GroupId, u64),
        out: &mut Vec<u8>,
    ) -> Option<Page> {
        let mut page = None;
        self.each_source(|shard, cx| {
            if cx.view.group == group && page.is_none() {
                page = shard.capture_page(mark, out, cx);
            }
        });
        page
    }

    pub fn end_capture(&mut self, (group, mark): (GroupId, u64), has_failed: bool) {
        self.each_source(|shard, cx| {
            if cx.view.group == group {
                shard.end_capture(mark, has_failed);
            }
        });
    }

    /// Sends `step` to the owner of `slot`, wherever that is. `None`: the column is lost.
    pub fn archive(&mut self, slot: u16, step: Archive<'_>, then: Box<dyn FnOnce(Option<Cue>)>) {
        let origin = self.clients.expect_cue(then, self.cores.me);
        let command = Command { key: b"", action: Action::Archive(step) };
        self.cores.send(self.map.lane_of(slot).0, &Note::Request(origin, slot, command));
    }

    /// For figures that belong to no worker in particular.
    pub fn counters_mut(&mut self) -> &mut Counters {
        &mut self.clients.counters
    }

    fn each_source(&mut self, mut act: impl FnMut(&mut Shard, &Context<'_>)) {
        self.lanes.iter_mut().for_each(|lane| lane.each_source(&mut act));
    }
}
