//! A full cache's resident memory, over the bytes of the values that it still returns.

use anyhow::{Result, ensure};
use serde::Serialize;

use super::Bench;
use super::System::{self, Memcached, Redis, Standalone};
use crate::bench::bars::{self, Bar, Panel};
use crate::bench::load::{Config, Generator, KEY_BYTES};
use crate::bench::table::{Bound, table, verdicts};

/// For each of the sizes. The smallest values would take long to fill as much as the others.
const MEMORY_MIB: [u32; 3] = [128, 512, 512];
/// Each connection samples the keys with so many batches of so many gets.
const SAMPLE: usize = 50;
const VALUE_BYTES: [usize; 3] = [100, 1024, 4096];
/// Less than any of the systems keeps per key and copy, the key included.
const ENTRY_BYTES: f64 = KEY_BYTES as f64 + 36.0;
const RDP: System = cluster("rdp:4+2");
/// With how many times each stores a value and a key, and its processes.
const SYSTEMS: [(System, f64, f64, f64); 6] = [
    (Memcached, 1.0, 1.0, 1.0),
    (Standalone, 1.0, 1.0, 1.0),
    (Redis, 3.0, 3.0, 3.0),
    (cluster("copies:3"), 3.0, 3.0, 3.0),
    (RDP, 6.0 / 4.0, 3.0, 6.0),
    (cluster("rdp:6+2"), 8.0 / 6.0, 3.0, 8.0),
];

#[derive(Serialize)]
struct Fill {
    system: System,
    value_bytes: usize,
    items: u64,
    resident_bytes: u64,
    /// Of the largest process.
    peak_bytes: u64,
}

/// The lease is long so that this may run on a busy machine.
const fn cluster(code: &'static str) -> System {
    System::Cluster { code, lease_ms: 5000 }
}

pub fn run(bench: &mut Bench) -> Result<String> {
    let mut fills = Vec::new();
    for (system, values, keys, processes) in SYSTEMS {
        for (value_bytes, memory_mib) in VALUE_BYTES.into_iter().zip(MEMORY_MIB) {
            let running = bench.start(system, memory_mib)?;
            let item_bytes = values * value_bytes as f64 + keys * ENTRY_BYTES;
            let keys = (1.05 * processes * f64::from(memory_mib << 20) / item_bytes) as u32;
            let config =
                Config { keys, depth: SAMPLE, sizes: value_bytes.into(), ..running.load.clone() };
            let generator = Generator::connect(&config)?;
            generator.preload()?;
            let counts = generator.replay(SAMPLE as u64)?;
            let items = u64::from(keys) * counts.hits / (counts.hits + counts.misses);
            ensure!(counts.misses > 0, "{system} evicted nothing, so it is not full");
            let (resident_bytes, peak_bytes) = (running.resident_bytes()?, running.peak_bytes()?);
            fills.push(Fill { system, value_bytes, items, resident_bytes, peak_bytes });
        }
    }
    bench.save(&fills)?;
    let panels = VALUE_BYTES.map(|value_bytes| {
        let bars = fills.iter().filter(|fill| fill.value_bytes == value_bytes).map(|fill| Bar {
            name: fill.system.to_string(),
            length: fill.ratio(),
            figure: format!("{:.2}", fill.ratio()),
            is_ours: fill.system.is_ours(),
        });
        Panel { heading: format!("values of {value_bytes} bytes"), bars: bars.collect() }
    });
    bars::draw(&bench.path("svg"), "Resident bytes per byte of value", &panels)?;
    Ok(markdown(&fills))
}

impl Fill {
    fn ratio(&self) -> f64 {
        self.resident_bytes as f64 / (self.items as f64 * self.value_bytes as f64)
    }
}

fn markdown(fills: &[Fill]) -> String {
    let row = |fills: &[Fill]| {
        let ratios: Vec<_> = fills.iter().map(|fill| format!("{:.2}", fill.ratio())).collect();
        let peak_mib = fills.iter().map(|fill| fill.peak_bytes >> 20).max().unwrap_or(0);
        format!("{} | {} | {peak_mib}", fills[0].system, ratios.join(" | "))
    };
    let figures = table(
        "system | 100 B | 1 KiB | 4 KiB | largest process at its peak, MiB",
        fills.chunks(VALUE_BYTES.len()).map(row),
    );
    let targets = fills.iter().filter(|fill| fill.system == RDP).filter_map(|fill| {
        let (_, most) =
            [(1024, 1.8), (4096, 1.68)].into_iter().find(|it| it.0 == fill.value_bytes)?;
        Some((format!("{RDP}, {} bytes", fill.value_bytes), Bound::AtMost(most), fill.ratio()))
    });
    figures + &verdicts(targets)
}
