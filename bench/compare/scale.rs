//! What ten times the items cost, and what a cluster without load does.

use std::thread;

use anyhow::{Context, Result};

use super::System::{self, Standalone};
use super::{Bench, Runs, cpu_us, failover, without_misses};
use crate::bench::load::{self, Config, Generator, Usage};
use crate::bench::table::{Bound, table, verdicts};

const SYSTEMS: [System; 2] = [Standalone, System::CLUSTER];
const KEYS: [u32; 2] = [200_000, 2_000_000];
const DEPTHS: [usize; 2] = [1, 16];
const READ_SHARE: f64 = 0.9;

pub fn run(bench: &mut Bench) -> Result<String> {
    let (mut runs, mut idle_share) = (Runs::default(), 0.0_f64);
    for system in SYSTEMS.repeat(bench.effort.rounds) {
        for keys in KEYS {
            let running = bench.start(system, 1024)?;
            let config =
                Config { keys, read_share: READ_SHARE, preload: false, ..running.load.clone() };
            Generator::connect(&config)?.preload()?;
            for depth in DEPTHS {
                let report = without_misses(load::run(&Config { depth, ..config.clone() })?)?;
                runs.add(system, format!("{keys} at depth {depth}"), report)?;
            }
            if system == System::CLUSTER {
                idle_share = idle_share.max(measure_idle(&config)?);
                runs.add(system, format!("{keys} killed"), failover::kill_one(&config)?)?;
            }
        }
    }
    bench.save(&runs)?;

    let mut pairs = Vec::new();
    for (system, depth) in SYSTEMS.into_iter().flat_map(|it| DEPTHS.map(|depth| (it, depth))) {
        let cpu = KEYS.map(|keys| runs.median(system, &format!("{keys} at depth {depth}"), cpu_us));
        pairs.push((format!("{system}, depth {depth}: CPU, µs"), cpu, Bound::AtMost(1.3)));
    }
    let pause = |keys| runs.median(System::CLUSTER, &format!("{keys} killed"), failover::pause_ms);
    pairs.push(("pause after a kill, ms".into(), KEYS.map(pause), Bound::Unstated));
    let figures = table(
        "figure | 200,000 items | 2,000,000 items",
        pairs.iter().map(|(name, [few, many], _)| format!("{name} | {few:.2} | {many:.2}")),
    );
    let rises = pairs.into_iter().map(|(name, [few, many], bound)| {
        (
            format!("{}, at ten times the items", name.rsplit_once(',').map_or("", |it| it.0)),
            bound,
            many / few,
        )
    });
    let idle = ("an idle node's share of a core, %".into(), Bound::AtMost(1.0), 100.0 * idle_share);
    Ok(figures + &verdicts(rises.chain([idle])))
}

/// The mean of the nodes.
fn measure_idle(config: &Config) -> Result<f64> {
    let before = Usage::sample(config)?;
    thread::sleep(config.duration);
    let secs = Usage::sample(config)?.since(&before).server_secs().context("no CPU times")?;
    Ok(secs / config.duration.as_secs_f64() / config.servers.len() as f64)
}
