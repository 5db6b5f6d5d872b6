//! What travels on the wire: memcached's protocols and the peer protocol.

pub mod binary;
pub mod meta;
pub mod peer;
mod scout;
pub mod text;
mod topic;

pub use scout::Scout;
pub use topic::{Row, Topic};

/// Reading this key gives the list of nodes, as on ElastiCache.
pub const DISCOVERY_KEY: &[u8] = b"AmazonElastiCache:cluster";
