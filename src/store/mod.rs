//! The items of one data column: index, allocator, expiry and eviction.
//!
//! Every shard that owns or follows the column holds a [`Column`]. The owner adds a [`Keeper`] and
//! the arena, and runs commands through a [`Store`]. Each [`Change`] it makes goes to a [`Journal`],
//! and from there to [`Column::apply`] at the followers.

// The vocabulary.
mod archive;
mod change;
mod command;
mod limits;
mod memory;
mod outcome;

// What owner and followers hold.
mod bitmap;
mod column;
mod entries;
mod entry;
mod expiry;
mod extent;
mod index;
mod lookahead;

// What only the owner does.
mod clock;
mod counter;
mod execute;
mod fetch;
mod holes;
mod keeper;
mod listing;
mod owner;
mod parcel;
mod policy;
mod record;
mod room;

#[cfg(test)]
mod tests;
#[cfg(test)]
pub mod witness;

pub use archive::{Archive, Cover, Cue, Inventory, Offer, Rank, Stock, Watermarks};
pub use change::{Change, Item, Journal, Summary, Value};
pub use column::Column;
pub use command::{Action, Bid, Cas, Command, Count, Fetch, Invalidate, Mode, Position};
pub use extent::checksum;
pub use keeper::{Counts, Keeper};
pub use limits::{Limits, MAX_KEY_BYTES, MAX_VALUE_BYTES};
pub use listing::{Listed, footprint_bytes};
pub use lookahead::{LOOKAHEAD_BYTES, Lookahead};
pub use memory::Memory;
pub use outcome::{About, Claim, Outcome};
pub use owner::{Blocked, Store};
pub use parcel::Parcel;
pub use record::Record;
