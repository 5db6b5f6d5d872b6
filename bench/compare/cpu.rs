//! CPU time per request, summed over a system's processes.

use std::collections::BTreeSet;

use anyhow::Result;

use super::System::{self, Floor, Memcached, Native, Redis, Standalone};
use super::{Bench, Runs, cpu_us, without_misses};
use crate::bench::bars::{self, Bar, Panel};
use crate::bench::load::{self, Config, Generator};
use crate::bench::table::Bound::{AtMost, Unstated};
use crate::bench::table::{table, verdicts};

const SYSTEMS: [System; 6] = [Memcached, Floor, Standalone, Redis, System::CLUSTER, Native];

struct Load {
    name: &'static str,
    value_bytes: usize,
    read_share: f64,
    depth: usize,
}

const LOADS: [Load; 4] = [
    Load { name: "get 100 B, depth 1", value_bytes: 100, read_share: 1.0, depth: 1 },
    Load { name: "get 100 B, depth 16", value_bytes: 100, read_share: 1.0, depth: 16 },
    Load { name: "set 1 KiB, depth 1", value_bytes: 1024, read_share: 0.0, depth: 1 },
    Load { name: "set 1 KiB, depth 16", value_bytes: 1024, read_share: 0.0, depth: 16 },
];

pub fn run(bench: &mut Bench) -> Result<String> {
    let mut runs = Runs::default();
    for system in SYSTEMS.repeat(bench.effort.rounds) {
        let running = bench.start(system, 1024)?;
        for Load { name, value_bytes, read_share, depth } in LOADS {
            let (sizes, preload) = (value_bytes.into(), depth == 1);
            let config =
                Config { sizes, read_share, depth, preload: false, ..running.load.clone() };
            if preload {
                Generator::connect(&config)?.preload()?;
            }
            let run = if system == Native { load::native::run } else { load::run };
            runs.add(system, name, without_misses(run(&config)?)?)?;
        }
    }
    bench.save(&runs)?;
    let panels = LOADS.map(|Load { name, .. }| {
        let bar = |system: System| {
            let length = runs.median(system, name, cpu_us);
            let (name, figure) = (system.to_string(), format!("{length:.2}"));
            Bar { name, length, figure, is_ours: system.is_ours() }
        };
        Panel { heading: name.into(), bars: SYSTEMS.map(bar).into() }
    });
    bars::draw(&bench.path("svg"), "Server CPU per request, µs", &panels)?;
    Ok(markdown(&runs))
}

fn markdown(runs: &Runs) -> String {
    let versions =
        BTreeSet::from_iter(runs.0.iter().filter_map(|run| run.2.server_version.clone()));
    let row = |load, system| {
        let (all, median) = (runs.sorted(system, load, cpu_us), |it| runs.median(system, load, it));
        format!(
            "{load} | {system} | {:.2} | {:.2} to {:.2} | {:.0}% | {:.0} | {:.0}%",
            median(cpu_us),
            all[0],
            all[all.len() - 1],
            100.0 * median(|report| report.server_kernel_share.unwrap_or(f64::NAN)),
            median(|report| report.requests_per_sec) / 1e3,
            100.0 * median(|report| report.server_busy_cores.unwrap_or(f64::NAN)),
        )
    };
    let figures = table(
        "load | system | CPU, µs | range | in the kernel | thousand requests/s | core busy",
        LOADS.iter().flat_map(|load| SYSTEMS.map(|system| row(load.name, system))),
    );
    let targets = [
        (0, Standalone, Memcached, AtMost(0.75)),
        (1, Standalone, Floor, AtMost(2.0)),
        (3, Standalone, Memcached, AtMost(0.5)),
        (2, System::CLUSTER, Redis, Unstated),
        (3, System::CLUSTER, Redis, AtMost(0.5)),
        (2, Native, Redis, Unstated),
        (3, Native, Redis, Unstated),
    ];
    let targets = verdicts(targets.map(|(load, ours, peer, bound)| {
        let name = LOADS[load].name;
        let ratio = runs.median(ours, name, cpu_us) / runs.median(peer, name, cpu_us);
        (format!("{name}: {ours} / {peer}"), bound, ratio)
    }));
    format!("Versions: {}.\n{figures}{targets}", Vec::from_iter(versions).join(", "))
}
