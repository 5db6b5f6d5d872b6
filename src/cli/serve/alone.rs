//! A single unprotected cache.

use anyhow::{Context, Result};

use super::{ADMIN_OFFSET, Arguments, LOOPBACK, announcer};
use crate::cli::local_secret::{self, Deposit};
use crate::cli::{BadUsage, files, options};
use crate::cluster::{Records, Seat, Settings, Spec};
use crate::code::Code;
use crate::server::{Config, Standalone};

const NAME: &str = "standalone";
const MEMORY_BYTES: u64 = 64 << 20;
const MAX_VALUE_BYTES: u32 = 1 << 20;

pub fn run(arguments: &Arguments) -> Result<()> {
    let hash_seed = u64::from_le_bytes(options::random()?);
    let records = records(arguments, hash_seed).map_err(BadUsage)?;
    let config = config(arguments).map_err(BadUsage)?;
    let on_ready = announcer(&config, "one unprotected node");
    let (server, _traces) = arguments.bind(config.clone())?;
    let mut deposit = Deposit::default();
    if config.snapshots.is_none() {
        tracing::warn!("this is a single unprotected cache: if it stops, its items are lost");
    } else {
        tracing::warn!("this is a single unprotected cache: a crash takes it back to a snapshot");
        if let (Some(address), None) = (config.admin_address, &arguments.member.secret_file)
            && let Err(error) = deposit.leave(&config.secret, address)
        {
            tracing::warn!("`xorcache snapshot` will not work without --secret-file: {error:#}");
        }
    }
    server.run(Standalone(records), on_ready)
}

/// `xorcache snapshot` needs an admin port and a secret.
pub fn config(arguments: &Arguments) -> Result<Config> {
    let mut config = arguments.config(NAME.to_owned())?;
    arguments.member.ensure_unused(config.snapshots.is_some())?;
    if config.snapshots.is_some() {
        config.admin_address =
            config.admin_address.or(arguments.address(LOOPBACK, ADMIN_OFFSET).ok());
        config.secret = match &arguments.member.secret_file {
            Some(path) => files::read_secret(path).context("--secret-file")?,
            None => local_secret::make()?.into(),
        };
    }
    Ok(config)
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
