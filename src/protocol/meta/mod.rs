//! memcached's meta commands, which share a connection with the text protocol.
//!
//! A line is `<verb> <key> [<length>] <flag>...`. A reply answers the flags in the order asked, so
//! its writer is given the request's line again.

mod flags;
mod reply;
mod request;

pub use reply::write;
pub use request::{KeyBuffer, Verb, parse, value_len};
