//! The pause that a kill causes, and how short a lease can be before load alone breaks it.

use std::time::Duration;

use anyhow::Result;
use serde::Serialize;

use super::{Bench, System, without_misses};
use crate::bench::load::{self, Config, Kill, Report};
use crate::bench::table::table;

const LEASES_MS: [u32; 5] = [500, 200, 100, 50, 20];
/// Well within what one core serves, so that no backlog lengthens the pause.
const RATE: u64 = 5000;
const KILL_AT: Duration = Duration::from_millis(500);
const AFTER_KILL: Duration = Duration::from_millis(2500);
/// How many times the usual duration a lease must hold for.
const ENDURANCE: u32 = 10;

#[derive(Serialize)]
struct Trial {
    lease_ms: u32,
    /// While no node was killed.
    view_changes: u64,
    /// Only if there were none.
    kill: Option<Report>,
}

pub fn run(bench: &mut Bench) -> Result<String> {
    let mut trials = Vec::new();
    for lease_ms in LEASES_MS {
        let running = bench.start(System::Cluster { code: System::CODE, lease_ms }, 256)?;
        let config = Config { sizes: 1024.into(), read_share: 0.5, ..running.load.clone() };
        let before = running.epochs()?;
        let duration = ENDURANCE * config.duration;
        let endured = load::run(&Config { depth: 16, duration, ..config.clone() });
        let view_changes = running.epochs()? - before;
        let kill = match view_changes {
            0 => Some(endured.and_then(|_| kill_one(&config))?),
            _ => None,
        };
        trials.push(Trial { lease_ms, view_changes, kill });
    }
    bench.save(&trials)?;
    trials[0].kill.iter().try_for_each(|report| report.plot(&bench.path("svg")))?;
    let rows = trials.iter().map(|Trial { lease_ms, view_changes, kill }| {
        let pause = kill.as_ref().map(|report| format!("{:.0}", pause_ms(report)));
        format!("{lease_ms} | {view_changes} | {}", pause.unwrap_or_default())
    });
    Ok(table("lease, ms | view changes under load alone | pause after a kill, ms", rows))
}

/// Kills the first node of a preloaded cluster, under a fixed rate of requests to the others.
pub fn kill_one(config: &Config) -> Result<Report> {
    let kill = Kill { port: config.servers[0].port(), at_secs: KILL_AT.as_secs_f64() };
    without_misses(load::run(&Config {
        servers: config.servers[1..].to_vec(),
        rate: Some(RATE),
        preload: false,
        kills: vec![kill],
        duration: KILL_AT + AFTER_KILL,
        ..config.clone()
    })?)
}

/// The longest that any request waited.
pub fn pause_ms(report: &Report) -> f64 {
    report.latency_us.max / 1e3
}
