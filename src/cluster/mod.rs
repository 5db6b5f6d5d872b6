//! The map, views, placement and the controller's decisions.

mod accusations;
mod controller;
mod health;
mod layout;
mod map;
mod placement;
mod process;
mod pruning;
mod records;
mod repair;
mod resize;
mod spec;
#[cfg(test)]
mod tests;
mod view;

pub use controller::{Controller, Decision};
pub use health::Health;
pub use layout::{Layout, Seat};
pub use map::{Assignment, ColumnId, Generation, GroupId, Map, Place};
pub use process::{Predecessors, ProcessId};
pub use pruning::{Pruner, WATCHED_PEERS};
pub use records::{GroupReport, Member, Node, NodeId, Records, Registration, Report};
pub use resize::{Resize, Stage, Volume};
pub use spec::{Settings, Spec, SpecError};
pub use view::{Epoch, Owner, Role, State, View};
