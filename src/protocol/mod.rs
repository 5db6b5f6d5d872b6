//! What travels on the wire: memcached's protocols and the peer protocol.

pub mod peer;
pub mod text;
