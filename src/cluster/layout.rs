//! Where shards and slots belong: the one record that says what shape the cluster has.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::placement::{self, is_spread};
use super::{Assignment, ColumnId, Generation, GroupId, Map, NodeId, Resize, Spec, SpecError};
use crate::code::Code;

/// A place in the layout, and the node that has it. A spare takes over a whole seat, so the
/// layout stays as balanced as it began.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Seat {
    pub name: String,
    /// The node's failure domain. `None`: one of its own.
    pub zone: Option<String>,
}

impl Seat {
    pub fn id(&self) -> NodeId {
        NodeId::of(&self.name)
    }

    pub(super) fn check_names(seats: &[Seat]) -> Result<(), SpecError> {
        let mut ids = BTreeSet::new();
        let twin = seats.iter().find(|seat| !ids.insert(seat.id()));
        twin.map_or(Ok(()), |seat| Err(SpecError::DuplicateNode(seat.name.clone())))
    }
}

/// Where shards are when the cluster is whole. Views say where they are now.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Layout {
    /// Rises with every change.
    pub version: Generation,
    pub seats: Vec<Seat>,
    /// For each group and column, a position in `seats`.
    pub groups: BTreeMap<GroupId, Vec<usize>>,
    /// A lower number that is not in `groups` is that of a closed group.
    pub next_group: GroupId,
    pub map: Map,
    /// Nodes whose seat a spare took. They are spares themselves if they return.
    pub replaced: BTreeSet<NodeId>,
    /// Seats that an operator has asked to do away with.
    pub leaving: BTreeSet<NodeId>,
    /// The resize under way, or the last one.
    pub resize: Option<Resize>,
}

impl Layout {
    /// The first layout. `sets` has the seats of each founding group.
    pub(super) fn first(spec: &Spec, seats: Vec<Seat>, sets: Vec<placement::Set>) -> Layout {
        Layout {
            version: 0,
            seats,
            groups: (0..).zip(sets).collect(),
            next_group: spec.groups,
            map: Map::first(spec),
            replaced: BTreeSet::new(),
            leaving: BTreeSet::new(),
            resize: None,
        }
    }

    /// A copy to change, and to put in this one's place.
    pub fn successor(&self) -> Layout {
        Layout { version: self.version + 1, ..self.clone() }
    }

    /// Whether losing any one zone would leave every group with k shards, now or later in a resize.
    pub(super) fn respects_zones(&self, code: Code) -> bool {
        self.groups.values().all(|set| is_spread(code, &self.seats, set.iter().copied()))
            && self.will_respect_zones(code)
    }

    /// The node that each column of `group` belongs on.
    pub fn homes(&self, group: GroupId) -> Vec<NodeId> {
        let seats = self.groups.get(&group).into_iter().flatten();
        seats.filter_map(|&seat| self.seats.get(seat)).map(Seat::id).collect()
    }

    /// Whether `node` has a seat.
    pub fn is_seated(&self, node: NodeId) -> bool {
        self.seats.iter().any(|seat| seat.id() == node)
    }

    /// Whether `group` has been closed. One that this layout does not know yet has not.
    pub fn has_closed(&self, group: GroupId) -> bool {
        group < self.next_group && !self.groups.contains_key(&group)
    }

    /// Every data column, group by group.
    pub fn columns(&self, spec: &Spec) -> impl Iterator<Item = ColumnId> {
        self.groups.keys().flat_map(|&group| spec.columns_of(group))
    }

    /// Whether a resize has been asked for, or is under way.
    pub fn is_resizing(&self) -> bool {
        !self.leaving.is_empty() || self.has_tasks()
    }

    pub(super) fn has_tasks(&self) -> bool {
        !self.map.moves.is_empty() || self.resize.as_ref().is_some_and(|it| !it.stages.is_empty())
    }

    /// Whether this can be the layout of such a cluster. Call it on one read from outside.
    pub fn fits(&self, spec: &Spec) -> bool {
        let first = Map::first(spec);
        let is_sound = |Assignment { slots, place }| {
            let mut lanes = first.places.within(slots).map(|(_, it)| spec.lane_of(it.id.group));
            self.groups.contains_key(&place.id.group)
                && place.generation <= self.version
                && lanes.all(|lane| spec.is_column_in(lane, place.id))
        };
        let has_one_source = |&slot_move: &Assignment| {
            let (source, to) = (self.map.source_of(slot_move), slot_move.place);
            let mut places = self.map.places.within(slot_move.slots).map(|(_, from)| from);
            places.all(|from| from.id == source && from.generation < to.generation)
                && source != to.id
        };
        self.version < Generation::MAX / 2
            && self.next_group < GroupId::MAX / 2
            && self.groups.iter().all(|(&group, set)| {
                group < self.next_group && placement::is_set(spec.code, &self.seats, set)
            })
            && self.map.assignments().chain(self.map.moves.iter().copied()).all(is_sound)
            && self.map.moves.iter().all(has_one_source)
    }
}
