//! memcached's binary protocol. Requests and replies have the same layout, in network byte order:
//!
//! ```text
//! 0       1        2         4            5      6        8          12       16    24
//! | magic | opcode | key_len | extras_len | zero | status | body_len | opaque | cas | body |
//!
//! body:  | extras | key | value |
//! ```

mod reply;
mod request;

pub use reply::{Reply, Status};
pub use request::{Header, Op, Request};

pub const HEADER_BYTES: usize = 24;
/// The first byte of every request.
pub const REQUEST_MAGIC: u8 = 0x80;
const REPLY_MAGIC: u8 = 0x81;
