//! The connections that hold large buffers. They keep them while busy, so that a steady load does
//! not allocate, and only they are visited by the timer that takes buffers back.

use std::collections::BTreeMap;

use slab::Slab;

use super::clients::Client;
use super::connection::Connection;

/// Beyond this, per worker, a connection frees a large buffer as soon as it has drained.
const BUDGET_BYTES: usize = 32 << 20;

#[derive(Default)]
pub struct Swollen {
    /// By client, as last seen.
    bytes: BTreeMap<u32, usize>,
    total_bytes: usize,
}

impl Swollen {
    /// Call it whenever a connection has run.
    pub fn note(&mut self, id: u32, connection: &mut Connection) {
        if connection.swollen_bytes() == 0 {
            return;
        }
        let listed = self.bytes.entry(id).or_default();
        let others = self.total_bytes - *listed;
        if others + connection.swollen_bytes() > BUDGET_BYTES {
            connection.give_back();
        }
        *listed = connection.swollen_bytes();
        self.total_bytes = others + *listed;
    }

    /// Takes buffers back from those that have been quiet since the last call.
    pub fn relax(&mut self, clients: &mut Slab<Client>) {
        self.bytes.retain(|&id, bytes| {
            let Some(Client { connection, .. }) = clients.get_mut(id as usize) else {
                return false;
            };
            connection.relax();
            *bytes = connection.swollen_bytes();
            *bytes > 0
        });
        self.total_bytes = self.bytes.values().sum();
    }
}
