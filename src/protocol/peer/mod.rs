//! The peer protocol. `docs/peer-protocol.md` describes it; any change of layout needs a new
//! [`VERSION`].
//!
//! A stream opens with a [`Handshake`] and then carries [segments](Segment). The segments of one
//! [`Channel`] form a byte stream of [frames](crate::frame), each a [`Message`].

mod entry;
mod handover;
mod handshake;
mod ledger;
mod message;
mod scrub;
mod segment;
mod transfer;

pub use crate::frame::Malformed;
pub use entry::{Arrival, Entry, Term};
pub use handover::Handover;
pub use handshake::{Handshake, Hello, Identity, NO_LANE, Refusal};
pub use ledger::{Past, Posting};
pub use message::{
    Body, Channel, Conversion, Cut, Load, Message, Pace, Progress, Replication, Request, Task,
};
pub use scrub::{BadUnit, Findings, Scrub};
pub use segment::{Segment, SegmentReader};
pub use transfer::{Attempt, Errand, Transfer};

/// The version of the peer protocol.
pub const VERSION: u16 = 2;

/// The number of an update in a column's log, from 1.
pub type Xid = u64;

/// The number of a run of units in an arena, from 0.
pub type Run = u32;
