//! The map, views, placement and the controller's decisions.

mod controller;
mod health;
mod map;
mod placement;
mod records;
mod repair;
mod spec;
#[cfg(test)]
mod tests;
mod view;

pub use controller::{Controller, Decision};
pub use health::Health;
pub use map::{ColumnId, GroupId, SLOTS, slot_of};
pub use placement::{Layout, Seat};
pub use records::{GroupReport, Member, Node, NodeId, Records, Registration, Report};
pub use spec::{Settings, Spec, SpecError};
pub use view::{Epoch, Owner, Role, State, View};
