//! Conversion, the one recovery operation: make a shard's run hold its column.
//! `docs/recovery.md` describes the plans and the pacing.
//!
//! ```text
//! target ─Want→ leader ─Freeze→ whole shards ─Load, Frozen→ leader ─Gather→ helpers and target
//! helper ─Part→ … ─Part→ target ─Installed→ leader ─Thaw→ owners
//! ```

mod balance;
mod buffers;
mod executor;
mod leader;
mod meter;
mod target;

pub use executor::{Executor, Work};
pub use leader::Leader;
pub use meter::{Meter, report_load};
pub use target::Target;

/// A target's jobs in flight for the sweep, so that every link of the longest chain is busy.
const SWEEP_WINDOW: u8 = 16;
/// Its jobs in flight in all. The rest of the room is for runs that clients wait for.
const WINDOW: usize = 48;
