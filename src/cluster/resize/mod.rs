//! Growing and shrinking: the plan, and the controller's way through it.
//!
//! A cluster has as many groups per lane as it has seats, so every seat keeps k data and m parity
//! shards per lane, and no column's quota ever changes. `docs/resizing.md` has the whole story.

mod homes;
mod pilot;
mod shares;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;

use serde::{Deserialize, Serialize};

pub(super) use self::pilot::Pilot;
use super::placement::{self, Set};
use super::{Assignment, GroupId, Layout, NodeId, Records, Seat, Spec, SpecError};
use crate::code::Code;
use crate::slots::SLOTS;

/// So that one transaction of the coordinator's can delete their views.
const MAX_CLOSED_AT_ONCE: usize = 64;

/// What is left of a plan, and how much of it is done.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Resize {
    pub stages: VecDeque<Stage>,
    pub nodes_before: usize,
    pub nodes_after: usize,
    pub planned: Volume,
    pub moved: Volume,
}

/// An amount of moving. A plan's bytes are an estimate.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Volume {
    pub shards: u64,
    pub shard_bytes: u64,
    pub slots: u64,
    pub slot_bytes: u64,
}

/// Tasks that run side by side. A stage begins when the one before it is over.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Stage {
    /// Gives shards other homes, one per group.
    Rehome(Vec<Rehoming>),
    Open(BTreeMap<GroupId, Set>),
    /// The slot moves that have not begun, and so have no generation yet.
    Move(Vec<Assignment>),
    Close(Vec<GroupId>),
    /// Forgets the leaving nodes, and does away with their seats.
    Unseat,
}

/// A column of a group, on its way from one seat to another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Rehoming {
    pub group: GroupId,
    pub column: u8,
    pub from: usize,
    pub to: usize,
}

/// Why a cluster cannot be resized as asked.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum ResizeError {
    #[error("{0} keeps no log, so its items cannot be moved")]
    Unprotected(Code),
    #[error("the cluster was defined with --groups, so its size is fixed")]
    FixedGroups,
    #[error(transparent)]
    Placement(#[from] SpecError),
    #[error("a group has more shards in one zone than the code can lose; drain one of its nodes")]
    CrowdedZone,
    #[error("{0} data columns would be more than the {SLOTS} slots")]
    TooManyColumns(usize),
    #[error(
        "with these zones some node would need {shards} shards per lane, and has memory for \
         {room}; add or remove nodes evenly across the zones"
    )]
    UnevenZones { shards: usize, room: usize },
    #[error(
        "the items take {:.1} MiB, and {nodes} nodes would have room for {:.1} MiB; {}",
        mib(*used_bytes),
        mib(*room_bytes),
        if *can_evict { "--evict goes ahead and drops the rest" } else { "this cluster never evicts" }
    )]
    WouldNotFit { used_bytes: u64, room_bytes: u64, nodes: usize, can_evict: bool },
}

fn mib(bytes: u64) -> f64 {
    bytes as f64 / f64::from(1 << 20)
}

impl Records {
    /// The layout that sets out to add `joining`, and to do away with `leaving` and with the seats
    /// that are leaving already. It starts from wherever an earlier plan has got to.
    pub fn plan_resize(&self, joining: &[Seat], leaving: &[NodeId]) -> Result<Layout, ResizeError> {
        let (spec, mut layout) = (&self.spec, self.layout.successor());
        let (nodes_before, lanes) = (layout.seats.len(), GroupId::from(spec.lanes));
        if !spec.is_protected() {
            return Err(ResizeError::Unprotected(spec.code));
        } else if layout.resize.is_none() && layout.groups.len() != nodes_before * lanes as usize {
            return Err(ResizeError::FixedGroups);
        }
        layout.seats.extend_from_slice(joining);
        layout.leaving.extend(leaving);
        Seat::check_names(&layout.seats)?;
        let nodes_after = layout.staying().count();
        let columns = nodes_after * usize::from(spec.lanes) * spec.code.data_columns();
        if columns > SLOTS.into() {
            return Err(ResizeError::TooManyColumns(columns));
        }

        // A group that could not begin for want of a node has nothing, and may never get one.
        let is_stillborn = |first| {
            let has_slots =
                |group| self.layout.map.assignments().any(|it| it.place.id.group == group);
            spec.in_all_lanes(first).any(|group| !self.views.contains_key(&group))
                && !spec.in_all_lanes(first).any(has_slots)
        };
        layout.groups.retain(|&group, _| !is_stillborn(group));

        let homes = homes::plan(self, &layout)?;
        let in_all_lanes = |group| spec.in_all_lanes(group);
        let closed: Vec<_> = homes.closed.iter().copied().flat_map(in_all_lanes).collect();
        let numbered = (layout.next_group..).step_by(lanes as usize).zip(&homes.opened);
        let opened: BTreeMap<_, _> = numbered
            .flat_map(|(first, set)| in_all_lanes(first).map(|group| (group, set.clone())))
            .collect();
        let kept = layout.groups.keys().filter(|group| !closed.contains(group));
        let moves = shares::plan(spec, &layout.map, kept.chain(opened.keys()).copied());
        let widen = |first: &Rehoming| {
            let first = *first;
            in_all_lanes(first.group).map(move |group| Rehoming { group, ..first })
        };
        let waves: Vec<Vec<_>> =
            homes.waves.iter().map(|wave| wave.iter().flat_map(widen).collect()).collect();

        let planned = self.estimate(waves.iter().map(Vec::len).sum(), &moves);
        let mut stages = order(spec, waves, opened, moves, &closed);
        stages.extend((!layout.leaving.is_empty()).then_some(Stage::Unseat));
        let moved = Volume::default();
        layout.resize = Some(Resize { stages, nodes_before, nodes_after, planned, moved });
        Ok(layout)
    }

    /// Fails unless the items would fit on this many nodes, or may be evicted.
    pub fn check_room(&self, nodes: usize, evicts: bool) -> Result<(), ResizeError> {
        let columns = (nodes * usize::from(self.spec.lanes) * self.spec.code.data_columns()) as u64;
        // A column is full a little short of its quota, and columns fill unevenly.
        let room_bytes = columns * (self.spec.limits.quota_bytes / 8 * 7);
        let used_bytes = self.used_bytes();
        let can_evict = self.spec.limits.evict;
        let fits = used_bytes <= room_bytes || (evicts && can_evict);
        fits.then_some(()).ok_or(ResizeError::WouldNotFit {
            used_bytes,
            room_bytes,
            nodes,
            can_evict,
        })
    }

    /// How much of the columns' quotas the items take.
    fn used_bytes(&self) -> u64 {
        let reports = self.layout.columns(&self.spec).filter_map(|id| self.owner_report(id));
        reports.fold(0, |sum, report| sum.saturating_add(report.used_bytes))
    }

    fn estimate(&self, shards: usize, moves: &[Assignment]) -> Volume {
        let (shards, used_bytes) = (shards as u64, self.used_bytes());
        let columns = self.layout.columns(&self.spec).count() as u64;
        let slots = moves.iter().map(|it| u64::from(it.slots.count())).sum();
        Volume {
            shards,
            shard_bytes: (used_bytes / columns).saturating_mul(shards),
            slots,
            slot_bytes: used_bytes / u64::from(SLOTS) * slots,
        }
    }
}

/// Room is made before it is used: groups close before shards take their places, and open after
/// shards have left theirs.
fn order(
    spec: &Spec,
    waves: Vec<Vec<Rehoming>>,
    opened: BTreeMap<GroupId, Set>,
    moves: Vec<Assignment>,
    closed: &[GroupId],
) -> VecDeque<Stage> {
    let rehoming = waves.into_iter().map(Stage::Rehome);
    if closed.is_empty() {
        return rehoming.chain([Stage::Open(opened), Stage::Move(moves)]).collect();
    }
    let lanes = usize::from(spec.lanes);
    let batches = closed.chunks((MAX_CLOSED_AT_ONCE / lanes).max(1) * lanes);
    let closing = batches.map(|groups| Stage::Close(groups.to_vec()));
    [Stage::Move(moves)].into_iter().chain(closing).chain(rehoming).collect()
}

impl Layout {
    /// The positions of the seats that are not leaving.
    fn staying(&self) -> impl Iterator<Item = usize> {
        (0..self.seats.len()).filter(|&at| !self.leaving.contains(&self.seats[at].id()))
    }

    /// Whether no stage of the plan would put too many of a group's shards in one zone.
    pub(super) fn will_respect_zones(&self, code: Code) -> bool {
        let is_spread = |set: &Set| {
            placement::is_set(code, &self.seats, set)
                && placement::is_spread(code, &self.seats, set.iter().copied())
        };
        let mut groups = self.groups.clone();
        self.resize.iter().flat_map(|resize| &resize.stages).all(|stage| match stage {
            Stage::Open(opened) => opened.values().all(is_spread),
            Stage::Rehome(wave) => {
                wave.iter().all(|it| it.apply(&mut groups).is_some_and(is_spread))
            }
            _ => true,
        })
    }

    /// The layout that asks the controller to do away with these seats. It gives up what is left
    /// of any plan, but for what is under way: slots finish their moves, and so do shards, unless
    /// they would go to a leaving seat. The next plan must find every shard at its home.
    pub fn without(&self, leaving: &[NodeId]) -> Layout {
        let mut layout = self.successor();
        layout.leaving.extend(leaving);
        let staying: Vec<_> = layout.staying().collect();
        let Some(Resize { stages, .. }) = &mut layout.resize else { return layout };
        if let Some(Stage::Rehome(wave)) = std::mem::take(stages).pop_front() {
            let either_way = |it: Rehoming| [it, Rehoming { from: it.to, to: it.from, ..it }];
            let onto_stayer = |it| either_way(it).into_iter().find(|it| staying.contains(&it.to));
            stages.push_back(Stage::Rehome(wave.into_iter().filter_map(onto_stayer).collect()));
        }
        layout
    }
}

impl Rehoming {
    /// Gives the group's seats afterwards, if it has such a column.
    pub fn apply<'a>(&self, groups: &'a mut BTreeMap<GroupId, Set>) -> Option<&'a Set> {
        let set = groups.get_mut(&self.group)?;
        *set.get_mut(usize::from(self.column))? = self.to;
        Some(set)
    }
}

impl Spec {
    /// A group and its like in the other lanes. They have the same seats, and consecutive numbers.
    fn in_all_lanes(&self, group: GroupId) -> Range<GroupId> {
        let first = group - GroupId::from(self.lane_of(group));
        first..first + GroupId::from(self.lanes)
    }
}
