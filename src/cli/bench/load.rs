//! `xorcache bench` without a subcommand: the load generator.

use std::io::{self, IsTerminal};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use clap::{ValueEnum, value_parser};

use super::{address, count, positive_time, time, up_to};
use crate::bench::load::{self, Config, Kill, Protocol, Sizes};
use crate::cli::{BadUsage, say};

const YCSB_EXPONENT: f64 = 0.99;

#[derive(clap::Args)]
pub struct Flags {
    /// Server to load; with several, connections and keys are dealt out among them
    #[arg(short, long = "server", value_name = "HOST:PORT", value_delimiter = ',')]
    #[arg(default_value = "127.0.0.1:11211", value_parser = address)]
    servers: Vec<SocketAddr>,

    /// Further server whose CPU time counts, such as a replica
    #[arg(long, value_name = "HOST:PORT", value_delimiter = ',', value_parser = address)]
    observe: Vec<SocketAddr>,

    /// Speak Redis's protocol
    #[arg(long)]
    redis: bool,

    /// End each batch that has a set with a WAIT for this many of Redis's replicas
    #[arg(long, value_name = "N", requires = "redis")]
    wait: Option<u8>,

    /// Connections in all
    #[arg(short, long, value_name = "N", default_value_t = 64, value_parser = count(1, 65_536))]
    connections: usize,

    /// Threads that share the connections
    #[arg(short, long, value_name = "N", default_value_t = 1, value_parser = count(1, 1024))]
    threads: usize,

    /// Requests that a connection sends at once, before it waits for their replies
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = count(1, 1024))]
    depth: usize,

    /// Send this many requests per second, without waiting for replies
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..=1_000_000_000))]
    rate: Option<u64>,

    /// Distinct keys, of 16 bytes each
    #[arg(long, value_name = "N", default_value_t = 200_000)]
    keys: u32,

    /// Size of the values: 100, uniform as in 0..2048, or log-uniform as in log:16..32768
    #[arg(long, value_name = "BYTES", default_value = "100")]
    value_size: Sizes,

    /// Let items expire after this many seconds
    #[arg(long, value_name = "SECONDS", default_value_t = 0, conflicts_with = "redis")]
    ttl: u32,

    /// One of YCSB's mixes, with Zipfian keys
    #[arg(long, conflicts_with_all = ["read_share", "zipf"])]
    ycsb: Option<Ycsb>,

    /// Share of requests that are gets, from 0 to 1; the rest are sets
    #[arg(long, value_name = "SHARE", default_value_t = 0.9, value_parser = up_to(1.0))]
    read_share: f64,

    /// Choose keys by Zipf's law with this exponent (0.99 is usual), not uniformly
    #[arg(long, value_name = "EXPONENT", value_parser = up_to(4.0))]
    zipf: Option<f64>,

    /// Set each key that misses, as a look-aside cache's clients do
    #[arg(long)]
    refill: bool,

    /// SIGKILL the xorcache node on this port of 127.0.0.1 at this time, as in 11211@2s
    #[arg(long, value_name = "PORT@TIME", value_delimiter = ',')]
    kill: Vec<Kill>,

    /// How long to measure
    #[arg(short, long, value_name = "TIME", default_value = "10s", value_parser = positive_time)]
    duration: Duration,

    /// How long to apply the load before measuring
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = time)]
    warmup: Duration,

    /// How long to wait for a reply before giving up
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = positive_time)]
    timeout: Duration,

    /// Do not set every key first
    #[arg(long)]
    no_preload: bool,

    /// Seed for the choice of keys and commands
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,

    /// Print the report as one line of JSON
    #[arg(long)]
    json: bool,

    /// Draw throughput and latency over time, as SVG
    #[arg(long, value_name = "FILE")]
    plot: Option<PathBuf>,
}

#[derive(Clone, Copy, ValueEnum)]
enum Ycsb {
    /// 50% reads
    A = 50,
    /// 95% reads
    B = 95,
    /// 100% reads
    C = 100,
}

/// Prints the report. Fails if any reply was wrong or an error.
pub fn run(flags: &Flags) -> Result<()> {
    let report = load::run(&flags.config().map_err(BadUsage)?)?;
    let text = if flags.json { serde_json::to_string(&report)? } else { report.to_string() };
    say(&format!("{text}\n"))?;
    if let Some(path) = &flags.plot {
        report.plot(path).with_context(|| format!("cannot write {path:?}"))?;
    }
    if let Some(first) = &report.first_error {
        let (errors, requests) = (report.counts.errors, report.requests);
        bail!("{errors} of {requests} requests were refused, such as: {first}");
    }
    Ok(())
}

impl Flags {
    fn config(&self) -> Result<Config> {
        let servers = self.servers.len();
        ensure!(
            self.connections.min(self.keys as usize) >= servers,
            "--connections and --keys must be at least {servers}: one per server"
        );
        let mut kills = self.kill.clone();
        kills.sort_by(|a, b| a.at_secs.total_cmp(&b.at_secs));
        for kill in &kills {
            let is_used = self.servers.iter().chain(&self.observe).any(|&it| it == kill.address());
            ensure!(
                !is_used,
                "leave the node to be killed, {}, out of the servers",
                kill.address()
            );
            ensure!(kill.at_secs < self.duration.as_secs_f64(), "--kill comes after --duration");
        }
        Ok(Config {
            servers: self.servers.clone(),
            observed: self.observe.clone(),
            protocol: match self.redis {
                true => Protocol::Redis { replicas: self.wait.unwrap_or(0) },
                false => Protocol::Memcached { ttl_secs: self.ttl },
            },
            connections: self.connections,
            threads: self.threads,
            depth: self.depth,
            rate: self.rate,
            keys: self.keys,
            first_key: 0,
            sizes: self.value_size,
            read_share: self.ycsb.map_or(self.read_share, |mix| f64::from(mix as u8) / 100.0),
            zipf: self.ycsb.map(|_| YCSB_EXPONENT).or(self.zipf),
            refill: self.refill,
            preload: !self.no_preload,
            refusable_share: 0.0,
            seed: self.seed,
            kills,
            warmup: self.warmup,
            duration: self.duration,
            timeout: self.timeout,
            shows_progress: io::stderr().is_terminal(),
        })
    }
}
