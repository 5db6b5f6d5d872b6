//! The controller: from the coordinator's records to the next changes of them.
//!
//! It keeps only timers. A successor that starts with none waits longer, never less.

use super::health::{Detector, Verdicts};
use super::repair::{Fences, Repair};
use super::resize::Pilot;
use super::{GroupId, Health, Layout, Member, Node, Owner, Records, Role, Seat, State, View};
use crate::rule::Rule;

/// A change for the coordinator to make, if the record is still as the controller read it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Decision {
    /// Replaces the view whose epoch is one less.
    View(View),
    /// Replaces the layout whose version is one less, and ends the views of the groups it closes.
    Layout(Box<Layout>),
    /// Removes a node that has left.
    Forget(Node),
}

impl Decision {
    pub fn layout(layout: Layout) -> Decision {
        Decision::Layout(Box::new(layout))
    }

    /// The nodes on whose word it drops whole shards. It must not be carried out once one of their
    /// reports has changed, or a slow controller would drop a node that is heard again.
    pub fn accusers(&self, records: &Records) -> Vec<Node> {
        let Decision::View(next) = self else { return Vec::new() };
        let last = records.views.get(&next.group).filter(|_| Rule::CurrentReports.holds());
        let whole = || last.into_iter().flat_map(View::whole).map(|role| role.node);
        let dropped = || whole().filter(|&node| next.role(node).is_none());
        let accuses = |by| records.report(by).is_some_and(|it| dropped().any(|n| it.accuses(n)));
        whole().filter(|&by| accuses(by)).collect()
    }
}

impl Records {
    /// Carries out a decision, for a coordinator that keeps the records in memory.
    pub fn apply(&mut self, decision: Decision) {
        match decision {
            Decision::View(view) => drop(self.views.insert(view.group, view)),
            Decision::Layout(layout) => {
                self.views.retain(|group, _| layout.groups.contains_key(group));
                self.layout = *layout;
            }
            Decision::Forget(node) => self.remove(node),
        }
    }
}

/// Decides takeovers, healing, the use of spares, and resizes.
#[derive(Debug, Default)]
pub struct Controller {
    detector: Detector,
    fences: Fences,
    pilot: Pilot,
}

impl Controller {
    /// Call when the records change, and every heartbeat besides.
    pub fn decide(&mut self, records: &Records, now_us: u64) -> Vec<Decision> {
        let verdicts = self.detector.judge(records, now_us);
        let mut decisions = Vec::new();
        for &group in records.layout.groups.keys() {
            let next = match records.views.get(&group) {
                Some(view) => Repair::new(records, &verdicts, view).next(&mut self.fences, now_us),
                None => first_view(records, &verdicts, group),
            };
            decisions.extend(next.map(Decision::View));
        }
        if records.views.is_empty() {
            return decisions;
        }
        decisions.extend(reseat(records, &verdicts).map(Decision::layout));
        if decisions.is_empty() { self.pilot.decide(records, &verdicts, now_us) } else { decisions }
    }
}

/// The node of this member, if it can be given a shard.
pub(super) fn available(member: &Member, verdicts: &Verdicts) -> Option<Node> {
    let (node, report) = (member.registration.node, member.report.as_ref()?);
    (verdicts.of(node) == Health::Up && !report.leaving && !report.halting).then_some(node)
}

impl View {
    /// A new group on `nodes`, in column order. Empty arenas are a codeword, so all are whole.
    pub fn first(group: GroupId, nodes: &[Node], data_columns: usize) -> View {
        let role = |(column, &node): (usize, &Node)| Role {
            node,
            joined: 1,
            column: column as u8,
            state: State::Settled,
            follows_all: column >= data_columns,
        };
        View {
            group,
            epoch: 1,
            roles: nodes.iter().enumerate().map(role).collect(),
            owners: nodes[..data_columns].iter().copied().map(Owner::Node).collect(),
            losses: vec![0; data_columns],
            restarted_under: 0,
        }
    }
}

fn first_view(records: &Records, verdicts: &Verdicts, group: GroupId) -> Option<View> {
    let homes = records.layout.homes(group);
    let nodes: Option<Vec<_>> =
        homes.iter().map(|id| available(records.members.get(id)?, verdicts)).collect();
    Some(View::first(group, &nodes?, records.spec.code.data_columns()))
}

/// Gives one seat whose node is gone or draining to a spare.
fn reseat(records: &Records, verdicts: &Verdicts) -> Option<Layout> {
    let is_vacated = |seat: &Seat| {
        if records.layout.leaving.contains(&seat.id()) {
            return false;
        }
        let Some(member) = records.members.get(&seat.id()) else { return true };
        match verdicts.of(member.registration.node) {
            Health::Down { for_us } => for_us >= records.spec.replace_after_ms * 1000,
            Health::Dead => true,
            _ => member.report.as_ref().is_some_and(|report| report.draining),
        }
    };
    let seats = records.layout.seats.iter().enumerate();
    seats.filter(|(_, seat)| is_vacated(seat)).find_map(|(at, _)| {
        let mut spares = records.members.values().filter(|m| available(m, verdicts).is_some());
        spares.find_map(|spare| records.with_spare(at, spare))
    })
}

impl Records {
    /// The layout with seat `at` given to `spare`, if that node is free and its zone allows it.
    pub fn with_spare(&self, at: usize, spare: &Member) -> Option<Layout> {
        let registration = &spare.registration;
        if self.layout.is_seated(registration.node.id)
            || !self.has_only_shards_of(registration.node, at)
            || spare.report.as_ref().is_none_or(|report| report.draining)
        {
            return None;
        }
        let mut layout = self.layout.successor();
        let vacated = std::mem::replace(layout.seats.get_mut(at)?, spare.seat());
        layout.replaced.insert(vacated.id());
        layout.replaced.remove(&registration.node.id);
        layout.respects_zones(self.spec.code).then_some(layout)
    }

    /// Whether `node` has no shard but those that come with seat `at`. A node that was replaced may
    /// still have them, and must be able to return if its successor fails.
    fn has_only_shards_of(&self, node: Node, at: usize) -> bool {
        let k = self.spec.code.data_columns();
        self.views.values().all(|view| {
            let Some(role) = view.role(node) else { return true };
            let homes = self.layout.groups.get(&view.group);
            let home = homes.and_then(|homes| homes.iter().position(|&seat| seat == at));
            let is_substitute = role.follows_all && usize::from(role.column) < k;
            home.is_some_and(|home| {
                home == usize::from(role.column) || (is_substitute && home >= k)
            })
        })
    }
}
