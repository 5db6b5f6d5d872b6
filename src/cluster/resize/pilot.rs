//! Takes a resize from stage to stage. All that it relies on is in the layout, so any controller
//! can go on from where another stopped.

use std::collections::{BTreeMap, BTreeSet};

use super::{Rehoming, Resize, Stage};
use crate::cluster::controller::available;
use crate::cluster::health::Verdicts;
use crate::cluster::{
    Assignment, Decision, GroupId, Health, Layout, Member, NodeId, Records, Seat, State, placement,
};

/// A plan waits until no node has joined for this many leases.
const SETTLING_LEASES: u64 = 4;

#[derive(Debug, Default)]
pub struct Pilot {
    joining: Vec<Seat>,
    /// When `joining` last changed, or planning last failed.
    since_us: Option<u64>,
}

impl Pilot {
    pub fn decide(&mut self, records: &Records, verdicts: &Verdicts, now_us: u64) -> Vec<Decision> {
        if let Some(next) = rescue(records, verdicts).or_else(|| forgive(records)) {
            return vec![Decision::layout(next)];
        }
        if !records.layout.has_tasks() {
            return self
                .plan(records, verdicts, now_us)
                .map(Decision::layout)
                .into_iter()
                .collect();
        }
        *self = Pilot::default();
        let mut next = records.layout.successor();
        let mut resize = next.resize.take().unwrap_or_default();
        let mut step = Step { records, verdicts, next, forgotten: Vec::new() };
        step.finish_moves(&mut resize);
        step.advance(&mut resize);
        let next = Layout { resize: Some(resize), ..step.next };
        if next == records.layout.successor() {
            return step.forgotten;
        }
        // A plan that someone has edited must not lead to a layout that no node accepts.
        next.fits(&records.spec).then(|| Decision::layout(next)).into_iter().collect()
    }

    fn plan(&mut self, records: &Records, verdicts: &Verdicts, now_us: u64) -> Option<Layout> {
        let is_shrinking = !records.layout.leaving.is_empty();
        let joining = if is_shrinking { Vec::new() } else { joining(records, verdicts) };
        if joining != self.joining {
            self.since_us = (!joining.is_empty()).then_some(now_us);
            self.joining = joining;
        }
        let settling_us = SETTLING_LEASES * records.spec.lease_us();
        if self.since_us.is_some_and(|since_us| now_us < since_us + settling_us)
            || (self.joining.is_empty() && !is_shrinking)
        {
            return None;
        }
        self.since_us = Some(now_us);
        records.plan_resize(&self.joining, &[]).ok()
    }
}

/// Gives another home to a lost column whose seat is leaving. It would wait for that seat's node
/// for ever, and no slot could move from it or to it.
fn rescue(records: &Records, verdicts: &Verdicts) -> Option<Layout> {
    let Records { spec, layout, views, members, .. } = records;
    let mut vacancies = views.values().flat_map(|view| view.vacant().map(|it| (view.group, it)));
    vacancies.find_map(|(group, column)| {
        let set = layout.groups.get(&group)?;
        let from = set[usize::from(column)];
        if !layout.leaving.contains(&layout.seats[from].id()) {
            return None;
        }
        let fits = |&to: &usize| {
            let others = set.iter().copied().filter(|&seat| seat != from);
            !set.contains(&to)
                && placement::is_spread(spec.code, &layout.seats, others.chain([to]))
                && members
                    .get(&layout.seats[to].id())
                    .is_some_and(|it| available(it, verdicts).is_some())
        };
        let load = |seat: &usize| layout.groups.values().filter(|set| set.contains(seat)).count();
        let to = layout.staying().filter(fits).min_by_key(load)?;
        let mut next = layout.without(&[]);
        for group in spec.in_all_lanes(group) {
            Rehoming { group, column, from, to }.apply(&mut next.groups);
        }
        next.fits(spec).then_some(next)
    })
}

/// A replaced node that has been removed is a stranger again, free to join.
fn forgive(records: &Records) -> Option<Layout> {
    let is_member = |id: &NodeId| records.members.contains_key(id);
    (!records.layout.replaced.iter().all(is_member)).then(|| {
        let mut next = records.layout.successor();
        next.replaced.retain(is_member);
        next
    })
}

/// While a seat's node is in trouble, a new node waits to see whether it is needed there.
fn joining(records: &Records, verdicts: &Verdicts) -> Vec<Seat> {
    let is_available = |member: &Member| available(member, verdicts).is_some();
    let is_filled = |seat: &Seat| records.members.get(&seat.id()).is_some_and(is_available);
    if !records.layout.seats.iter().all(is_filled) {
        return Vec::new();
    }
    records.joiners().filter(|member| is_available(member)).map(Member::seat).collect()
}

impl Records {
    /// The running nodes that have come to add capacity, in the order of their names.
    pub fn joiners(&self) -> impl Iterator<Item = &Member> {
        let seated: BTreeSet<_> = self.layout.seats.iter().map(Seat::id).collect();
        let is_joining = |member: &&Member| {
            let id = member.registration.node.id;
            !(member.registration.spare
                || seated.contains(&id)
                || self.layout.replaced.contains(&id))
                && member.report.as_ref().is_some_and(|report| !report.draining)
        };
        let mut joiners: Vec<_> = self.members.values().filter(is_joining).collect();
        joiners.sort_by_key(|it| (it.registration.name.len(), &it.registration.name));
        joiners.into_iter()
    }
}

/// The next layout in the making.
struct Step<'a> {
    records: &'a Records,
    verdicts: &'a Verdicts,
    next: Layout,
    forgotten: Vec<Decision>,
}

impl Step<'_> {
    /// Writes into the map the moves that their sources have handed over.
    fn finish_moves(&mut self, resize: &mut Resize) {
        let (before, map) = (&self.records.layout.map, &mut self.next.map);
        map.moves.retain(|&slot_move @ Assignment { slots, place }| {
            let report = self.records.owner_report(before.source_of(slot_move));
            let Some(report) = report.filter(|it| it.handed_over == place.generation) else {
                return true;
            };
            map.places.set(slots, place);
            resize.moved.slots += u64::from(slots.count());
            resize.moved.slot_bytes = resize.moved.slot_bytes.saturating_add(report.moved_bytes);
            false
        });
    }

    fn advance(&mut self, resize: &mut Resize) {
        let is_over = match resize.stages.front_mut() {
            None => false,
            Some(Stage::Rehome(wave)) => self.rehome(wave).is_some_and(|bytes| {
                resize.moved.shards += wave.len() as u64;
                resize.moved.shard_bytes = resize.moved.shard_bytes.saturating_add(bytes);
                true
            }),
            Some(Stage::Open(groups)) => self.open(groups),
            Some(Stage::Move(waiting)) => self.begin_moves(waiting),
            Some(Stage::Close(groups)) => self.close(groups),
            Some(Stage::Unseat) => self.unseat(),
        };
        if is_over {
            resize.stages.pop_front();
        }
    }

    /// Healing does the work. Gives the shards' bytes once all are at their new homes.
    fn rehome(&mut self, wave: &[Rehoming]) -> Option<u64> {
        wave.iter().try_for_each(|it| it.apply(&mut self.next.groups).map(drop))?;
        wave.iter().try_fold(0u64, |bytes, &Rehoming { group, column, to, .. }| {
            // A group that has not begun will begin where it belongs.
            let Some(view) = self.records.views.get(&group) else { return Some(bytes) };
            let node = self.records.members.get(&self.next.seats.get(to)?.id())?.registration.node;
            view.role(node).filter(|role| role.column == column && role.state == State::Settled)?;
            let report = self.records.group_report(node, group)?;
            (report.epoch == view.epoch).then_some(bytes.saturating_add(report.converted_bytes))
        })
    }

    fn open(&mut self, groups: &BTreeMap<GroupId, placement::Set>) -> bool {
        for (&group, set) in groups {
            self.next.groups.insert(group, set.clone());
            self.next.next_group = self.next.next_group.max(group.saturating_add(1));
        }
        true
    }

    /// Starts one move out of each idle column.
    fn begin_moves(&mut self, waiting: &mut Vec<Assignment>) -> bool {
        let (generation, map) = (self.next.version, &mut self.next.map);
        let mut busy: BTreeSet<_> = map.moves.iter().map(|&it| map.source_of(it)).collect();
        waiting.retain(|&(mut slot_move)| {
            let source = map.source_of(slot_move);
            let is_serving = |id| self.records.owner_report(id).is_some_and(|it| it.serving);
            let begins =
                is_serving(source) && is_serving(slot_move.place.id) && busy.insert(source);
            slot_move.place.generation = generation;
            map.moves.extend(begins.then_some(slot_move));
            !begins
        });
        waiting.is_empty() && map.moves.is_empty()
    }

    /// Only a group's owners can tell a gateway how its last requests there ended, so the group
    /// stays until every node has moved on, or has been silent for too long.
    fn close(&mut self, groups: &[GroupId]) -> bool {
        let Records { spec, layout, members, .. } = self.records;
        let has_moved_on = |member: &Member| match self.verdicts.of(member.registration.node) {
            Health::Dead => true,
            Health::Down { for_us } => for_us >= spec.give_up_after_ms * 1000,
            _ => member.report.as_ref().is_some_and(|it| it.routes_by >= Some(layout.version)),
        };
        let is_safe = members.values().all(has_moved_on);
        self.next.groups.retain(|group, _| !is_safe || !groups.contains(group));
        is_safe
    }

    /// The nodes go first: one that had lost only its seat would look like a new node.
    fn unseat(&mut self) -> bool {
        let Records { layout, members, .. } = self.records;
        let nodes = layout.leaving.iter().filter_map(|id| members.get(id));
        let nodes: Vec<_> = nodes.map(|member| member.registration.node).collect();
        if !nodes.is_empty() {
            let idle = nodes.into_iter().filter(|&node| !self.records.has_shards(node));
            self.forgotten.extend(idle.take(1).map(Decision::Forget));
            return false;
        }
        let staying: Vec<_> = layout.staying().collect();
        for seat in self.next.groups.values_mut().flatten() {
            *seat = staying.binary_search(seat).unwrap_or(usize::MAX);
        }
        self.next.seats = staying.iter().map(|&at| layout.seats[at].clone()).collect();
        self.next.leaving.clear();
        true
    }
}
