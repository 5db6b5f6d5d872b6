//! Tail latency at half of memcached's peak rate, while the server has other work to do.

use std::thread;

use anyhow::{Result, ensure};

use super::System::{self, Memcached, Standalone};
use super::{Bench, Runs};
use crate::bench::load::{self, Config, Generator, Protocol, Report};
use crate::bench::stats::Probe;
use crate::bench::table::{Bound, table, verdicts};

const SYSTEMS: [System; 2] = [Memcached, Standalone];
const MEMORY_MIB: u32 = 1024;
const READ_SHARE: f64 = 0.9;
/// memcached doubles its hash table at 786,432 items.
const BALLAST_KEYS: u32 = 770_000;
const BALLAST_START: u32 = 1 << 30;
/// Both servers count whole seconds, so items go one to two seconds after they were set.
const TTL_SECS: u32 = 2;

type Scene = fn(Config) -> Result<Report>;

const SCENES: [(&str, Scene); 4] = [
    ("steady", |config| load::run(&config)),
    ("the index grows", growing),
    ("items expire", expiring),
    ("the cache is flushed", flushed),
];

pub fn run(bench: &mut Bench) -> Result<String> {
    let running = bench.start(Memcached, MEMORY_MIB)?;
    let peak = load::run(&Config { read_share: READ_SHARE, ..running.load.clone() })?;
    drop(running);
    let (rate, mut runs) = (peak.requests_per_sec as u64 / 2, Runs::default());
    for (name, scene) in SCENES.repeat(bench.effort.rounds) {
        for system in SYSTEMS {
            let running = bench.start(system, MEMORY_MIB)?;
            let (rate, duration) = (Some(rate), 2 * running.load.duration);
            let config = Config { rate, duration, read_share: READ_SHARE, ..running.load.clone() };
            runs.add(system, name, scene(config)?)?;
        }
    }
    bench.save(&runs)?;
    Ok(format!("At {rate} requests/s.\n{}", markdown(&runs)))
}

fn growing(config: Config) -> Result<Report> {
    add_ballast(&config, 0)?;
    load::run(&Config { keys: BALLAST_START, read_share: 0.0, preload: false, ..config })
}

fn expiring(config: Config) -> Result<Report> {
    let generator = Generator::connect(&config)?;
    generator.preload()?;
    add_ballast(&config, TTL_SECS)?;
    generator.measure(|| Ok(()))
}

fn flushed(config: Config) -> Result<Report> {
    let generator = Generator::connect(&config)?;
    generator.preload()?;
    add_ballast(&config, 0)?;
    generator.measure(|| {
        thread::sleep(config.duration / 4);
        let reply = Probe::connect(config.servers[0], config.timeout)?.ask("flush_all")?;
        ensure!(reply == "OK", "flush_all was answered with {reply:?}");
        Ok(())
    })
}

/// Stores many items that the load never asks for.
fn add_ballast(config: &Config, ttl_secs: u32) -> Result<()> {
    let (keys, first_key, protocol) =
        (BALLAST_KEYS, BALLAST_START, Protocol::Memcached { ttl_secs });
    Generator::connect(&Config { keys, first_key, protocol, ..config.clone() })?.preload()
}

fn markdown(runs: &Runs) -> String {
    let row = |scene, system| {
        let median = |figure| runs.median(system, scene, figure);
        format!(
            "{scene} | {system} | {:.0} | {:.0} | {:.0} | {:.0}",
            median(|report| report.latency_us.p50),
            median(|report| report.latency_us.p99),
            median(|report| report.latency_us.p999),
            median(|report| report.latency_us.max),
        )
    };
    let figures = table(
        "meanwhile | system | p50, µs | p99 | p99.9 | longest",
        SCENES.iter().flat_map(|scene| SYSTEMS.map(|system| row(scene.0, system))),
    );
    let targets = verdicts(SCENES.map(|(scene, _)| {
        let p99 = |system| runs.median(system, scene, |report| report.latency_us.p99);
        let name = format!("p99, {scene}: xorcache / memcached");
        (name, Bound::AtMost(1.0), p99(Standalone) / p99(Memcached))
    }));
    figures + &targets
}
