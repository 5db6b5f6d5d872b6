//! xorcache beside memcached, Redis and the floor, on one machine.
//!
//! The servers get one CPU and the load another. Only one system runs at a time, and they take
//! turns, so that a slow spell of the machine falls on all of them.

mod cpu;
mod failover;
mod hits;
mod latency;
mod memory;
mod scale;
mod system;

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use clap::ValueEnum;
use serde::Serialize;
use serde_json::json;

use super::hardware::{Hardware, Steal};
use super::load::Report;
use super::sandbox;
use crate::sys;
use system::{Running, System};

#[derive(Clone, Copy, ValueEnum)]
pub enum Topic {
    /// CPU time per request
    Cpu,
    /// Tail latency at a fixed rate, also while the index grows, items expire or all are flushed
    Latency,
    /// Resident memory per byte of value in a full cache
    Memory,
    /// Hit ratio at equal memory
    Hits,
    /// Ten times the items, and no load at all
    Scale,
    /// The pause after a kill, and the shortest lease that holds
    Failover,
}

#[derive(Clone, Copy)]
pub struct Effort {
    pub rounds: usize,
    pub duration: Duration,
}

/// What every topic works with.
struct Bench {
    effort: Effort,
    server_cpu: usize,
    /// Takes the servers' output.
    log: File,
    launches: u16,
    /// The topic's files, less their extension.
    stem: PathBuf,
}

/// Prints each topic's tables, and writes them to `directory` with the JSON and the plots.
pub fn run(topics: &[Topic], effort: Effort, directory: &Path) -> Result<()> {
    let cannot_write = || format!("cannot write to {directory:?}");
    fs::create_dir_all(directory).with_context(cannot_write)?;
    sandbox::enter(|| {
        let [server_cpu, load_cpu, ..] = sys::process::allowed_cpus()[..] else {
            bail!("it takes two CPUs, one for the servers and one for the load");
        };
        ensure!(sys::process::pin_thread(load_cpu), "cannot pin the load to CPU {load_cpu}");
        // A cluster leaves its secret in /tmp, under a port that is ours only in here.
        std::env::set_current_dir(directory).with_context(cannot_write)?;
        sandbox::cover("/tmp")?;
        let log = File::create("compare.log").with_context(cannot_write)?;
        let mut bench = Bench { effort, server_cpu, log, launches: 0, stem: PathBuf::new() };
        for topic in topics {
            let name = topic.to_possible_value().expect("no topic is skipped");
            bench.stem = name.get_name().into();
            let steal = Steal::so_far();
            let tables = match topic {
                Topic::Cpu => cpu::run(&mut bench),
                Topic::Latency => latency::run(&mut bench),
                Topic::Memory => memory::run(&mut bench),
                Topic::Hits => hits::run(&mut bench),
                Topic::Scale => scale::run(&mut bench),
                Topic::Failover => failover::run(&mut bench),
            };
            let markdown = format!("{}\n{}", steal.heading(), tables?);
            writeln!(io::stdout(), "{markdown}")?;
            fs::write(bench.path("md"), markdown).with_context(cannot_write)?;
        }
        Ok(())
    })
}

impl Bench {
    /// Starts a system with `memory_mib` per process.
    fn start(&mut self, system: System, memory_mib: u32) -> Result<Running> {
        eprintln!("{}: {system}", self.stem.display());
        self.launches += 1;
        Running::start(system, memory_mib, self).with_context(|| format!("cannot start {system}"))
    }

    fn path(&self, extension: &str) -> PathBuf {
        self.stem.with_extension(extension)
    }

    fn save(&self, results: &impl Serialize) -> Result<()> {
        let json = json!({ "hardware": Hardware::detect(), "results": results });
        Ok(fs::write(self.path("json"), format!("{json}\n"))?)
    }
}

/// Runs, each with its system and the name of its load.
#[derive(Default, Serialize)]
struct Runs(Vec<(System, String, Report)>);

impl Runs {
    fn add(&mut self, system: System, load: impl ToString, report: Report) -> Result<()> {
        ensure!(report.first_error.is_none(), "{system} answered {:?}", report.first_error);
        self.0.push((system, load.to_string(), report));
        Ok(())
    }

    /// A figure of each round, in rising order.
    fn sorted(&self, system: System, load: &str, figure: fn(&Report) -> f64) -> Vec<f64> {
        let runs = self.0.iter().filter(|run| run.0 == system && run.1 == load);
        let mut figures: Vec<_> = runs.map(|run| figure(&run.2)).collect();
        figures.sort_by(f64::total_cmp);
        figures
    }

    fn median(&self, system: System, load: &str, figure: fn(&Report) -> f64) -> f64 {
        let figures = self.sorted(system, load, figure);
        (figures[(figures.len() - 1) / 2] + figures[figures.len() / 2]) / 2.0
    }
}

fn cpu_us(report: &Report) -> f64 {
    report.server_cpu_us_per_request.unwrap_or(f64::NAN)
}

/// A miss costs less than a hit, so it would flatter the server.
fn without_misses(report: Report) -> Result<Report> {
    ensure!(report.counts.misses == 0, "{} gets missed", report.counts.misses);
    Ok(report)
}
