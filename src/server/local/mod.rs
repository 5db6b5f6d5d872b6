//! A whole cluster on one machine: a supervisor that is the coordinator, and a process per node.

mod channel;
mod child;
mod crew;
mod keeper;
mod supervisor;

pub use child::run as run_child;
pub use supervisor::{Event, Plan, run as supervise};

/// The hidden subcommand that the supervisor starts its nodes with.
pub const CHILD_COMMAND: &str = "local-node";
