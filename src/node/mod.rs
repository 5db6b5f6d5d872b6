//! One worker's logic: client connections, routing and its shards.
