//! One worker's logic: client connections, routing and its shards.

pub mod connection;
pub mod stats;
