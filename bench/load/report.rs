//! Counting replies, and the figures that follow.

use std::fmt;
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use hdrhistogram::Histogram;
use serde::Serialize;

use super::Config;
use super::usage::Usage;
use super::wire::Reply;
use crate::bench::hardware::Hardware;
use crate::bench::latency::Latency;

/// Percentiles are within 1%, and a connection's histogram stays small.
const SIGNIFICANT_DIGITS: u8 = 2;
const MAX_LATENCY_NS: u64 = 3600 * 1_000_000_000;

/// The replies that some connections got in one phase.
pub struct Tally {
    counts: Counts,
    latency_ns: Histogram<u64>,
    pub first_error: Option<String>,
}

#[derive(Default, Serialize)]
pub struct Counts {
    pub hits: u64,
    pub misses: u64,
    pub stored: u64,
    pub errors: u64,
}

impl Default for Tally {
    fn default() -> Self {
        let latency_ns = Histogram::new_with_max(MAX_LATENCY_NS, SIGNIFICANT_DIGITS)
            .expect("the histogram's constants are valid");
        Self { counts: Counts::default(), latency_ns, first_error: None }
    }
}

impl Tally {
    pub fn record(&mut self, reply: Reply, latency: Duration) {
        self.latency_ns.saturating_record(latency.as_nanos() as u64);
        match reply {
            Reply::Hit => self.counts.hits += 1,
            Reply::Miss => self.counts.misses += 1,
            Reply::Stored => self.counts.stored += 1,
            Reply::Refused(line) => {
                self.counts.errors += 1;
                self.first_error.get_or_insert_with(|| line.escape_ascii().to_string());
            }
        }
    }

    pub fn ensure_flawless(&self) -> Result<()> {
        let Counts { misses, errors, .. } = self.counts;
        ensure!(errors == 0, "{errors} requests were refused: {:?}", self.first_error);
        ensure!(misses == 0, "{misses} gets missed");
        Ok(())
    }

    pub fn merged(mut self, other: Self) -> Result<Self> {
        self.counts.hits += other.counts.hits;
        self.counts.misses += other.counts.misses;
        self.counts.stored += other.counts.stored;
        self.counts.errors += other.counts.errors;
        self.latency_ns.add(other.latency_ns).map_err(|cause| anyhow!("latencies: {cause}"))?;
        self.first_error = self.first_error.or(other.first_error);
        Ok(self)
    }
}

/// The result of a run: its JSON form is this structure.
#[derive(Serialize)]
pub struct Report {
    config: Config,
    hardware: Hardware,
    server_version: Option<String>,
    elapsed_secs: f64,
    pub requests: u64,
    #[serde(flatten)]
    pub counts: Counts,
    pub first_error: Option<String>,
    requests_per_sec: f64,
    /// From sending a request's batch to reading its reply.
    latency_us: Latency,
    pub server_cpu_us_per_request: Option<f64>,
    server_busy_cores: Option<f64>,
    load_busy_cores: Option<f64>,
}

impl Report {
    pub(super) fn new(config: Config, tally: Tally, elapsed: Duration, usage: Usage) -> Self {
        let (requests, elapsed_secs) = (tally.latency_ns.len(), elapsed.as_secs_f64());
        Self {
            config,
            hardware: Hardware::detect(),
            server_version: usage.server_version,
            elapsed_secs,
            requests,
            counts: tally.counts,
            first_error: tally.first_error,
            requests_per_sec: requests as f64 / elapsed_secs,
            latency_us: Latency::of(&tally.latency_ns),
            server_cpu_us_per_request: usage.server_secs.map(|secs| secs * 1e6 / requests as f64),
            server_busy_cores: usage.server_secs.map(|secs| secs / elapsed_secs),
            load_busy_cores: usage.own_secs.map(|secs| secs / elapsed_secs),
        }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Config { connections, depth, keys, value_bytes, read_share, zipf, .. } = self.config;
        let Counts { hits, misses, stored, errors } = self.counts;
        let version = self.server_version.as_deref().unwrap_or("unknown").escape_debug();
        let choice = zipf.map_or("uniform".into(), |exponent| format!("Zipf {exponent}"));
        let known = |figure: Option<f64>| figure.map_or("unknown".into(), |n| format!("{n:.2}"));
        let (server_cores, load_cores) =
            (known(self.server_busy_cores), known(self.load_busy_cores));

        writeln!(f, "machine     {}", self.hardware)?;
        writeln!(f, "servers     {:?}, version {version}", self.config.servers)?;
        writeln!(f, "items       {keys} keys, {choice}, {value_bytes}-byte values")?;
        writeln!(
            f,
            "load        {connections} connections, depth {depth}, read share {read_share}"
        )?;
        writeln!(f, "replies     {hits} hits, {misses} misses, {stored} stored, {errors} errors")?;
        writeln!(
            f,
            "throughput  {:.0} requests/s over {:.1} s",
            self.requests_per_sec, self.elapsed_secs
        )?;
        writeln!(f, "latency µs  {}", self.latency_us)?;
        writeln!(f, "server CPU  {} µs per request", known(self.server_cpu_us_per_request))?;
        write!(f, "busy cores  servers {server_cores}, load generator {load_cores}")
    }
}
