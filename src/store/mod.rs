//! The items of one data column: index, allocator, expiry and eviction.

mod change;
mod command;
mod memory;

pub use change::{Change, Item, Journal, Summary, Value};
pub use command::{Action, Command, Mode, Outcome};
pub use memory::Memory;
