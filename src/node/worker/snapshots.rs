//! What the node's control thread asks of a worker, to write snapshots and to restore from them.

use super::Worker;
use crate::cluster::GroupId;
use crate::group::{Context, Custody, Page, Shard};
use crate::node::Counters;
use crate::node::cores::Note;
use crate::store::{Action, Archive, Command, Cue};

impl Worker {
    /// From now on, slots that a column starts without are restored, and wait this long for clients.
    pub fn keep_snapshots(&mut self, replay_wait_us: u64) {
        self.front.welcome.keeps_snapshots = true;
        self.change_custody(|custody| custody.replay_wait_us = Some(replay_wait_us));
    }

    /// No column of this worker runs another request, so a snapshot misses nothing acknowledged.
    pub fn seal(&mut self) {
        self.change_custody(|custody| custody.is_sealed = true);
    }

    fn change_custody(&mut self, change: impl Fn(&mut Custody)) {
        self.lanes.iter_mut().for_each(|lane| change(&mut lane.shared.custody));
    }

    /// Asks for a snapshot of each column that it owns, and counts them.
    pub fn want_snapshots(&mut self) -> usize {
        let mut count = 0;
        self.each_shard(|shard, _| count += usize::from(shard.want_snapshot()));
        count
    }

    /// Begins a snapshot that is wanted and can be had. Its group and mark name it from then on.
    pub fn begin_capture(&mut self) -> Option<(GroupId, u64)> {
        let mut begun = None;
        self.each_shard(|shard, cx| {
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
        self.each_shard(|shard, cx| {
            if cx.view.group == group {
                page = shard.capture_page(mark, out, cx);
            }
        });
        page
    }

    pub fn end_capture(&mut self, (group, mark): (GroupId, u64), has_failed: bool) {
        self.each_shard(|shard, cx| {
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

    fn each_shard(&mut self, mut act: impl FnMut(&mut Shard, &mut Context<'_>)) {
        self.lanes.iter_mut().for_each(|lane| lane.each_shard(&mut act));
    }
}
