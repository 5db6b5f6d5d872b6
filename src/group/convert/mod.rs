//! Conversion, the one recovery operation: make a shard's run hold its column.
//!
//! ```text
//! target ─Want→ leader ─Freeze→ whole shards ─Frozen→ leader ─Gather→ sources ─Part→ target
//! target ─Installed→ leader ─Thaw→ owners
//! ```

mod leader;
mod target;

pub use leader::Leader;
pub use target::Target;
