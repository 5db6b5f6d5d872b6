//! Sending each key to the node that owns it, as a client that knows the map does.

use std::sync::Arc;

use anyhow::{Result, ensure};

use crate::bench::load::{Config, Items, stats_of};
use crate::cluster::{Seat, Settings, Spec};
use crate::code::Code;
use crate::slots::slot_of;

/// By node, the items of `config` that it owns in a new cluster with one worker per node.
pub fn shares(code: Code, config: &Config) -> Result<Arc<[Vec<u32>]>> {
    // Only the code, the workers and the seats bear on the map.
    let settings = Settings {
        name: String::new(),
        code,
        workers: 1,
        groups: None,
        memory_bytes: 1 << 30,
        max_value_bytes: 1024,
        evict: true,
        hash_seed: 0,
        lease_ms: 500,
        give_up_after_ms: 30_000,
        replace_after_ms: 30_000,
        recovery_plan: Default::default(),
        recovery_rate: None,
    };
    let nodes = config.servers.len();
    let seats = (0..nodes).map(|at| Seat { name: format!("node-{at}"), zone: None });
    let (_, layout) = Spec::define(settings, seats.collect())?;
    let (items, mut shares) = (Items::new(config.sizes, config.protocol), vec![Vec::new(); nodes]);
    for item in 0..config.keys {
        let id = layout.map.places.get(slot_of(&items.key(item))).id;
        shares[layout.groups[&id.group][usize::from(id.column)]].push(item);
    }
    Ok(shares.into())
}

/// Fails unless each node holds just its share, and so was sent no other's keys.
pub fn check(config: &Config) -> Result<()> {
    for (stats, share) in stats_of(config)?.iter().zip(config.shares.iter()) {
        ensure!(stats.get::<usize>("curr_items")? == share.len(), "the map is not as expected");
    }
    Ok(())
}
