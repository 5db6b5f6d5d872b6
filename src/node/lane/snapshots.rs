//! A lane's part in snapshots and in halting, for its shards and for those that it still keeps.

use super::{Group, Lane};
use crate::cluster::ColumnId;
use crate::group::{Context, Shard};

impl Lane {
    /// Visits every shard that may have a snapshot to write.
    pub fn each_source(&mut self, mut act: impl FnMut(&mut Shard, &Context<'_>)) {
        for Group { view, shard, succession, .. } in self.groups.values_mut() {
            let mut cx = self.shared.context(view, &mut self.links);
            shard.iter_mut().for_each(|shard| act(shard, &cx));
            let due = succession.due(view, cx.custody.is_sealed);
            cx.custody.is_sealed = true;
            due.for_each(|shard| act(shard, &cx));
            succession.tidy(view, |shard| self.host.discard(shard.scrap()));
        }
    }

    /// See [`Succession::work_left`](crate::group::Succession::work_left).
    pub fn work_left(&self) -> impl Iterator<Item = u64> {
        self.groups.values().filter_map(|Group { view, succession, .. }| {
            let is_silent = |node| self.links.is_out_of_reach(node);
            succession.work_left(view, self.shared.me, is_silent)
        })
    }

    pub fn misses_an_owner(&self) -> bool {
        let ours = self.groups.values().filter(|group| group.shard.is_some());
        ours.flat_map(|it| it.view.owner_nodes()).any(|it| !self.links.is_accounted_for(it))
    }

    pub fn keeps_former_shard(&self, id: ColumnId) -> bool {
        self.groups.get(&id.group).is_some_and(|group| group.succession.keeps(id.column))
    }

    pub fn count_takeovers(&self) -> usize {
        self.groups.values().flat_map(|it| &it.shard).filter(|it| it.is_taking_over()).count()
    }

    /// The columns whose last snapshot it still owes.
    pub fn count_unsaved(&self) -> usize {
        let unsaved = |Group { shard, succession, .. }: &Group| {
            shard.iter().filter_map(Shard::duty).count() + succession.unsaved()
        };
        self.groups.values().map(unsaved).sum()
    }
}
