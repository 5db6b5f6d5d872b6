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

use serde::{Deserialize, Serialize};

pub(super) use self::pilot::Pilot;
use super::placement::Set;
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

/// A column of a group, and the seat that it goes to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Rehoming {
    pub group: GroupId,
    pub column: u8,
    pub seat: usize,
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
    #[error("{0} data columns would be more than the {SLOTS} slots")]
    TooManyColumns(usize),
    #[error(
        "with these zones some node would need {shards} shards per lane, and has memory for \
         {room}; add or remove nodes evenly across the zones"
    )]
    UnevenZones { shards: usize, room: usize },
    #[error(
        "the items take {:.1} MiB, and {nodes} nodes would have room for {:.1} MiB; \
         --evict goes ahead and drops what does not fit",
        mib(*used_bytes), mib(*room_bytes)
    )]
    WouldNotFit { used_bytes: u64, room_bytes: u64, nodes: usize },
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

        let homes = homes::plan(self, &layout)?;
        // Each lane has one group per set, with consecutive numbers.
        let in_all_lanes = |first: GroupId| first..first + lanes;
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

    /// Fails unless the items would fit on this many nodes.
    pub fn check_room(&self, nodes: usize) -> Result<(), ResizeError> {
        let columns = (nodes * usize::from(self.spec.lanes) * self.spec.code.data_columns()) as u64;
        // A column is full a little short of its quota, and columns fill unevenly.
        let room_bytes = columns * (self.spec.limits.quota_bytes / 8 * 7);
        let used_bytes = self.used_bytes();
        let fits = used_bytes <= room_bytes;
        fits.then_some(()).ok_or(ResizeError::WouldNotFit { used_bytes, room_bytes, nodes })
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

    /// The layout that asks the controller to do away with these seats. It gives up what is left
    /// of any plan; the slot moves that have begun still finish.
    pub fn without(&self, leaving: &[NodeId]) -> Layout {
        let mut layout = self.successor();
        layout.leaving.extend(leaving);
        layout.resize.iter_mut().for_each(|resize| resize.stages.clear());
        layout
    }
}
