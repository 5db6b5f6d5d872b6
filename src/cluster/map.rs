//! Slot → data column.

use serde::{Deserialize, Serialize};

use super::Spec;
use crate::slots::{SLOTS, SlotMap, Slots};

/// A group's number. None is used twice in a cluster's life.
pub type GroupId = u32;

/// The version of the layout that began a slot's latest move. It rises with every move.
pub type Generation = u32;

/// One data column of one group.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ColumnId {
    pub group: GroupId,
    pub column: u8,
}

/// Where a slot is. Of two accounts, the one with the higher generation is the later.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "(GroupId, u8, Generation)", into = "(GroupId, u8, Generation)")]
pub struct Place {
    pub id: ColumnId,
    pub generation: Generation,
}

/// Some slots, and where they are or are to go.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Assignment {
    pub slots: Slots,
    pub place: Place,
}

/// Where each slot is, and the moves under way.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Map {
    /// A slot that has just moved may still be shown at its source.
    pub places: SlotMap<Place>,
    /// At most one out of each column, and none out of a column that another goes into.
    pub moves: Vec<Assignment>,
}

impl Map {
    /// The founding groups' columns take equal ranges of slots, in order.
    pub fn first(spec: &Spec) -> Map {
        let columns: Vec<_> = (0..spec.groups).flat_map(|group| spec.columns_of(group)).collect();
        let end = |at: usize| ((at + 1) * usize::from(SLOTS)).div_ceil(columns.len()) as u16;
        let run = |(at, &id)| (end(at), Place { id, generation: 0 });
        let runs: Vec<_> = columns.iter().enumerate().map(run).collect();
        Map { places: runs.try_into().expect("no more columns than slots"), moves: Vec::new() }
    }

    pub fn column_of(&self, slot: u16) -> ColumnId {
        self.places.get(slot).id
    }

    /// The column that a move takes its slots from.
    pub fn source_of(&self, slot_move: Assignment) -> ColumnId {
        self.column_of(slot_move.slots.start())
    }

    pub fn move_from(&self, id: ColumnId) -> Option<Assignment> {
        self.moves.iter().copied().find(|&slot_move| self.source_of(slot_move) == id)
    }

    pub fn assignments(&self) -> impl Iterator<Item = Assignment> {
        self.places.runs().map(|(slots, place)| Assignment { slots, place })
    }

    pub fn assignments_of(&self, id: ColumnId) -> impl Iterator<Item = Assignment> {
        self.assignments().filter(move |assignment| assignment.place.id == id)
    }
}

impl Spec {
    /// The data columns of a group.
    pub fn columns_of(&self, group: GroupId) -> impl Iterator<Item = ColumnId> + use<> {
        (0..self.code.data_columns() as u8).map(move |column| ColumnId { group, column })
    }

    /// The lane that a group lives in. Slots move only between groups of one lane.
    pub fn lane_of(&self, group: GroupId) -> u16 {
        (group % GroupId::from(self.lanes)) as u16
    }

    /// Whether `id` names a data column in `lane`.
    pub fn is_column_in(&self, lane: u16, id: ColumnId) -> bool {
        self.lane_of(id.group) == lane && usize::from(id.column) < self.code.data_columns()
    }
}

impl From<(GroupId, u8, Generation)> for Place {
    fn from((group, column, generation): (GroupId, u8, Generation)) -> Place {
        Place { id: ColumnId { group, column }, generation }
    }
}

impl From<Place> for (GroupId, u8, Generation) {
    fn from(Place { id, generation }: Place) -> Self {
        (id.group, id.column, generation)
    }
}
