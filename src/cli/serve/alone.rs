//! A single unprotected cache.

use anyhow::Result;

use super::{Arguments, announcer};
use crate::cli::{BadUsage, options};
use crate::cluster::{Records, Seat, Settings, Spec};
use crate::code::Code;
use crate::server::Standalone;

pub const NAME: &str = "standalone";
const MEMORY_BYTES: u64 = 64 << 20;
const MAX_VALUE_BYTES: u32 = 1 << 20;

pub fn run(arguments: &Arguments) -> Result<()> {
    arguments.member.ensure_unused().map_err(BadUsage)?;
    let hash_seed = u64::from_le_bytes(options::random()?);
    let records = records(arguments, hash_seed).map_err(BadUsage)?;
    let config = arguments.config(NAME.to_owned()).map_err(BadUsage)?;
    let on_ready = announcer(&config, "one unprotected node");
    let (server, _traces) = arguments.bind(config)?;
    tracing::warn!("this is a single unprotected cache: if it stops, its items are lost");
    server.run(Standalone(records), on_ready)
}

fn records(arguments: &Arguments, hash_seed: u64) -> Result<Records> {
    let settings = Settings {
        name: NAME.to_owned(),
        code: Code::UNPROTECTED,
        workers: arguments.threads,
        groups: None,
        memory_bytes: arguments.memory_limit.unwrap_or(MEMORY_BYTES),
        max_value_bytes: arguments.max_item_size.unwrap_or(MAX_VALUE_BYTES),
        evict: !arguments.disable_evictions,
        hash_seed,
        // With no peers to wait for, these only pace the timers.
        lease_ms: 500,
        give_up_after_ms: 30_000,
        replace_after_ms: 30_000,
        recovery_plan: Default::default(),
        recovery_rate: None,
    };
    let (spec, layout) = Spec::define(settings, vec![Seat { name: NAME.into(), zone: None }])?;
    Ok(Records::new(spec, layout))
}
