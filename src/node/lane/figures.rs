//! What a lane says of itself: to the controller, and in `stats`.

use super::{Group, Heard, Lane};
use crate::cluster::{GroupReport, Report};
use crate::code::plan::Shape;
use crate::group::{Shard, Tally};
use crate::node::Counters;

impl Lane {
    pub fn report(&self, report: &mut Report) {
        report.suspects.extend(self.links.suspects());
        report.routes_by = report.routes_by.into_iter().chain([self.routes_by]).min();
        for Group { view, shard, sizes, .. } in self.groups.values() {
            if shard.is_some() || view.vacant().next().is_some() {
                let mut entry = GroupReport { group: view.group, epoch: view.epoch, ..*sizes };
                shard.iter().for_each(|shard| shard.report(&mut entry));
                report.groups.push(entry);
            }
        }
    }

    pub fn heard(&self) -> impl Iterator<Item = Heard> {
        self.groups.values().flat_map(|group| group.gossip.heard(&group.view))
    }

    pub fn counters(&self) -> Counters {
        let mut counters = self.retired;
        counters.peer_errors = self.links.errors;
        counters.columns_timed_out = self.gateway.count_overdue() as u64;
        for tally in self.groups.values().filter_map(|it| it.shard.as_ref()).map(Shard::tally) {
            add_totals(&mut counters, &tally);
            counters.curr_items += tally.items;
            counters.columns_restoring += u64::from(tally.is_restoring);
            counters.bytes += tally.bytes;
            counters.parity_lag_bytes += tally.unstable_bytes;
        }
        let views = self.groups.values().map(|group| &group.view);
        counters.cluster_rebuilding = views.map(|view| view.rebuilding() as u64).sum();
        let ours = self.shared.layout.map.assignments().map(|it| it.place.id.group);
        let mut ours = ours.filter(|&group| self.shared.spec.lane_of(group) == self.number);
        let unknown = ours.any(|group| !self.groups.contains_key(&group)).then_some(0);
        let tolerates = |it: &Group| it.gossip.tolerates(&it.view, &self.links) as u64;
        counters.cluster_tolerates = self.groups.values().map(tolerates).chain(unknown).min();
        counters.columns_unreachable = self.groups.values().map(|it| self.unreachable(it)).sum();
        counters
    }

    /// Of the group's columns that have slots.
    fn unreachable(&self, Group { view, gossip, .. }: &Group) -> u64 {
        let columns = self.shared.spec.columns_of(view.group);
        let columns = columns.filter(|id| gossip.is_unreachable(id.column, view, &self.links));
        columns.filter(|&id| self.shared.layout.map.assignments_of(id).next().is_some()).count()
            as u64
    }
}

pub(super) fn add_totals(counters: &mut Counters, tally: &Tally) {
    counters.total_items += tally.counts.total_items;
    counters.evictions += tally.counts.evictions;
    counters.reclaimed += tally.counts.reclaimed;
    counters.crc_failures += tally.counts.crc_failures;
    counters.restores_incomplete += tally.restores.incomplete;
    counters.restore_empty_slots += tally.restores.empty_slots;
    let (work, jobs) = (&tally.recovery, |shape: Shape| tally.recovery.jobs[shape as usize]);
    counters.recovery_bytes_sent += work.bytes_sent;
    counters.recovery_bytes_received += work.bytes_received;
    counters.recovery_jobs_copy += work.copies;
    counters.recovery_jobs_direct += jobs(Shape::Direct);
    counters.recovery_jobs_rdor += jobs(Shape::Rdor);
    counters.recovery_jobs_crr += jobs(Shape::Crr);
    counters.recovery_jobs_chain += jobs(Shape::Chain);
    counters.recovery_fallbacks += work.fallbacks;
}
