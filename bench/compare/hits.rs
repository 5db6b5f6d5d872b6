//! The hit ratio of a look-aside cache, on traces that are the same for each system.

use std::time::Duration;

use anyhow::Result;
use serde::Serialize;

use super::Bench;
use super::System::{Memcached, Standalone};
use crate::bench::load::{Config, Generator};
use crate::bench::table::{Bound, table, verdicts};

const MEMORY_MIB: u32 = 64;
const KEYS: u32 = 1_000_000;
const DEPTH: usize = 500;
/// A trace is made of acts of this many gets.
const ACT_GETS: u64 = 250_000;
const SCAN_KEYS: u32 = 100_000;
const SMALL: &str = "log:64..1024";
const LARGE: &str = "log:1024..8192";
/// memcached sorts its queues, and moves pages between sizes, on timers. This lets them run.
const REST: Duration = Duration::from_millis(250);

#[derive(Clone, Copy)]
enum Act {
    /// Gets that do not count, of values of these sizes.
    Warm(&'static str),
    Count(&'static str),
    /// Stores keys that are never asked for again.
    Scan,
}

#[derive(Serialize)]
struct Outcome {
    trace: &'static str,
    /// Of memcached, and of xorcache.
    hit_ratios: [f64; 2],
    resident_bytes: [u64; 2],
}

pub fn run(bench: &mut Bench) -> Result<String> {
    let traces = [
        ("Zipf", [Act::Count(SMALL)].repeat(4)),
        ("Zipf with scans", [Act::Scan, Act::Count(SMALL)].repeat(4)),
        ("Zipf, after values grow", [Act::Count(LARGE)].repeat(4)),
    ];
    let mut outcomes = Vec::new();
    for (trace, acts) in traces {
        let acts = [[Act::Warm(SMALL)].repeat(3), acts].concat();
        let mut outcome = Outcome { trace, hit_ratios: [0.0; 2], resident_bytes: [0; 2] };
        for (at, system) in [Memcached, Standalone].into_iter().enumerate() {
            let running = bench.start(system, MEMORY_MIB)?;
            outcome.hit_ratios[at] = play(&acts, &running.load)?;
            outcome.resident_bytes[at] = running.resident_bytes()?;
        }
        outcomes.push(outcome);
    }
    bench.save(&outcomes)?;
    let figures = table(
        "trace | memcached | resident, MiB | xorcache | resident, MiB",
        outcomes.iter().map(|Outcome { trace, hit_ratios, resident_bytes }| {
            let [theirs, ours] = [0, 1]
                .map(|at| format!("{:.1}% | {}", 100.0 * hit_ratios[at], resident_bytes[at] >> 20));
            format!("{trace} | {theirs} | {ours}")
        }),
    );
    let targets = outcomes.iter().map(|Outcome { trace, hit_ratios: [theirs, ours], .. }| {
        (format!("{trace}: xorcache / memcached"), Bound::AtLeast(1.0), ours / theirs)
    });
    Ok(figures + &verdicts(targets))
}

fn play(acts: &[Act], load: &Config) -> Result<f64> {
    let (mut hits, mut gets) = (0, 0);
    for (number, &act) in (0..).zip(acts) {
        let (sizes, keys, first_key) = match act {
            Act::Warm(sizes) | Act::Count(sizes) => (sizes, KEYS, 0),
            Act::Scan => (SMALL, SCAN_KEYS, KEYS + number * SCAN_KEYS),
        };
        let config = Config {
            connections: 1,
            depth: DEPTH,
            keys,
            first_key,
            sizes: sizes.parse().map_err(anyhow::Error::msg)?,
            zipf: Some(0.9),
            refill: true,
            seed: number.into(),
            ..load.clone()
        };
        let generator = Generator::connect(&config)?;
        match act {
            Act::Scan => generator.preload()?,
            Act::Warm(_) => drop(generator.replay(ACT_GETS / DEPTH as u64)?),
            Act::Count(_) => {
                hits += generator.replay(ACT_GETS / DEPTH as u64)?.hits;
                gets += ACT_GETS;
            }
        }
        std::thread::sleep(REST);
    }
    Ok(hits as f64 / gets as f64)
}
