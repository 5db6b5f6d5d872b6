//! The figures of a run.

use std::fmt;
use std::time::Duration;

use serde::Serialize;

use super::Config;
use super::tally::{Counts, Tally, Timeline};
use super::usage::Usage;
use crate::bench::hardware::Hardware;
use crate::bench::latency::Latency;

/// The result of a run: its JSON form is this structure.
#[derive(Serialize)]
pub struct Report {
    pub config: Config,
    hardware: Hardware,
    pub server_version: Option<String>,
    elapsed_secs: f64,
    pub requests: u64,
    #[serde(flatten)]
    pub counts: Counts,
    pub first_error: Option<String>,
    pub requests_per_sec: f64,
    /// From when a request's batch was due until its reply was read.
    pub latency_us: Latency,
    pub server_cpu_us_per_request: Option<f64>,
    /// The part of that which was spent in the kernel.
    pub server_kernel_share: Option<f64>,
    pub server_busy_cores: Option<f64>,
    load_busy_cores: f64,
    pub timeline: Timeline,
}

impl Report {
    pub(super) fn new(config: Config, tally: Tally, elapsed: Duration, usage: Usage) -> Self {
        let (requests, elapsed_secs) = (tally.requests(), elapsed.as_secs_f64());
        let server_secs = usage.server_secs();
        Self {
            config,
            hardware: Hardware::detect(),
            elapsed_secs,
            requests,
            counts: tally.counts,
            first_error: tally.first_error,
            requests_per_sec: requests as f64 / elapsed_secs,
            latency_us: Latency::of(&tally.latency_ns),
            server_cpu_us_per_request: server_secs.map(|secs| secs * 1e6 / requests as f64),
            server_kernel_share: usage.server.map(|[user, kernel]| kernel / (user + kernel)),
            server_busy_cores: server_secs.map(|secs| secs / elapsed_secs),
            load_busy_cores: usage.own_secs / elapsed_secs,
            server_version: usage.server_version,
            timeline: tally.timeline,
        }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Config { connections, depth, keys, sizes, read_share, zipf, rate, .. } = self.config;
        let Counts { hits, misses, stored, errors } = self.counts;
        let version = self.server_version.as_deref().unwrap_or("unknown").escape_debug();
        let choice = zipf.map_or("uniform".into(), |exponent| format!("Zipf {exponent}"));
        let pace = rate.map_or("closed loop".into(), |rate| format!("{rate} requests/s"));
        let known = |figure: Option<f64>| figure.map_or("unknown".into(), |n| format!("{n:.2}"));
        let (server_cores, load_cores) = (known(self.server_busy_cores), self.load_busy_cores);
        let (cpu, kernel) =
            (known(self.server_cpu_us_per_request), known(self.server_kernel_share));

        writeln!(f, "machine     {}", self.hardware)?;
        writeln!(f, "servers     {:?}, version {version}", self.config.servers)?;
        writeln!(f, "items       {keys} keys, {choice}, values of {sizes} bytes")?;
        writeln!(
            f,
            "load        {connections} connections, depth {depth}, read share {read_share}, {pace}"
        )?;
        writeln!(f, "replies     {hits} hits, {misses} misses, {stored} stored, {errors} errors")?;
        writeln!(
            f,
            "throughput  {:.0} requests/s over {:.1} s",
            self.requests_per_sec, self.elapsed_secs
        )?;
        writeln!(f, "latency µs  {}", self.latency_us)?;
        writeln!(f, "server CPU  {cpu} µs per request, {kernel} of it in the kernel")?;
        write!(f, "busy cores  servers {server_cores}, load generator {load_cores:.2}")
    }
}
