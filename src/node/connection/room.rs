//! What a connection and its worker's budget tell each other.

use crate::node::connection::options::BufferLimits;

/// What the budget can spare for one connection at the moment.
#[derive(Clone, Copy)]
pub struct Room {
    /// How much its commands and their replies may hold.
    pub bytes: usize,
    /// A request or a value of this size never has to wait for the budget.
    pub floor_bytes: usize,
    /// Reads may reserve more than they are likely to need.
    pub is_ample: bool,
    /// A stalled connection should not read ahead.
    pub is_tight: bool,
    /// A large request may be received without a grant.
    pub takes_requests: bool,
}

impl Default for Room {
    /// Only the connection's own bounds apply.
    fn default() -> Room {
        let (bytes, floor_bytes) = (usize::MAX, BufferLimits::default().floor_bytes);
        Room { bytes, floor_bytes, is_ample: true, is_tight: false, takes_requests: true }
    }
}

/// Memory for one large value when there is no room for it. The budget can take it back.
#[derive(Clone, Copy)]
pub enum Grant {
    Reply,
    Request,
}

impl Grant {
    pub const ALL: [Grant; 2] = [Grant::Reply, Grant::Request];
}
