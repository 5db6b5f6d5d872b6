//! `xorcache bench`: a load generator for any memcached server, and other benchmarks.

mod link;
mod recovery;

use std::io::{self, Write};
use std::net::{SocketAddr, ToSocketAddrs};
use std::time::Duration;

use anyhow::bail;
use clap::builder::RangedU64ValueParser;
use clap::error::ErrorKind;

use crate::bench::load;

const MAX_VALUE_BYTES: u64 = 16 << 20;
const MAX_DURATION: Duration = Duration::from_hours(365 * 24);

#[derive(clap::Subcommand)]
enum Benchmark {
    /// Measure the latency and bandwidth of a peer link between two hosts
    Link(link::Arguments),
    /// Time the recovery of real nodes, in network namespaces with shaped links
    Recovery(Box<recovery::Arguments>),
}

#[derive(clap::Args)]
#[command(args_conflicts_with_subcommands = true)]
pub struct Arguments {
    #[command(subcommand)]
    other: Option<Benchmark>,

    /// Server to load; with several, connections and keys are dealt out among them
    #[arg(short, long = "server", value_name = "HOST:PORT", value_delimiter = ',')]
    #[arg(default_value = "127.0.0.1:11211", value_parser = address)]
    servers: Vec<SocketAddr>,

    /// Connections in all
    #[arg(short, long, value_name = "N", default_value_t = 64, value_parser = count(1, 65_536))]
    connections: usize,

    /// Threads that share the connections
    #[arg(short, long, value_name = "N", default_value_t = 1, value_parser = count(1, 1024))]
    threads: usize,

    /// Requests that a connection sends at once, before it waits for their replies
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = count(1, 1024))]
    depth: usize,

    /// Distinct keys, of 16 bytes each
    #[arg(long, value_name = "N", default_value_t = 200_000)]
    keys: u32,

    /// Size of every value
    #[arg(long, value_name = "BYTES", default_value_t = 100)]
    #[arg(value_parser = count(0, MAX_VALUE_BYTES))]
    value_size: usize,

    /// Share of requests that are gets, from 0 to 1; the rest are sets
    #[arg(long, value_name = "SHARE", default_value_t = 0.9, value_parser = up_to(1.0))]
    read_share: f64,

    /// Choose keys by Zipf's law with this exponent (0.99 is usual), not uniformly
    #[arg(long, value_name = "EXPONENT", value_parser = up_to(4.0))]
    zipf: Option<f64>,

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
}

/// Prints the report. Fails if any reply was wrong or an error.
pub fn run(arguments: Arguments) -> anyhow::Result<()> {
    match arguments.other {
        Some(Benchmark::Link(arguments)) => return link::run(arguments),
        Some(Benchmark::Recovery(arguments)) => return recovery::run(&arguments),
        None => {}
    }
    let servers = arguments.servers.len();
    if arguments.connections.min(arguments.keys as usize) < servers {
        let message =
            format!("--connections and --keys must be at least {servers}: one per server\n");
        clap::Error::raw(ErrorKind::ValueValidation, message).exit();
    }
    let report = load::run(load::Config {
        servers: arguments.servers,
        connections: arguments.connections,
        threads: arguments.threads,
        depth: arguments.depth,
        keys: arguments.keys,
        value_bytes: arguments.value_size,
        read_share: arguments.read_share,
        zipf: arguments.zipf,
        preload: !arguments.no_preload,
        seed: arguments.seed,
        warmup: arguments.warmup,
        duration: arguments.duration,
        timeout: arguments.timeout,
    })?;
    let text = if arguments.json { serde_json::to_string(&report)? } else { report.to_string() };
    writeln!(io::stdout(), "{text}")?;
    if let Some(first) = &report.first_error {
        bail!(
            "{} of {} requests were refused, such as: {first}",
            report.counts.errors,
            report.requests
        );
    }
    Ok(())
}

/// Prefers IPv4, because `localhost` often resolves to `::1` first and servers bind 127.0.0.1.
fn address(text: &str) -> io::Result<SocketAddr> {
    let best = text.to_socket_addrs()?.min_by_key(SocketAddr::is_ipv6);
    best.ok_or_else(|| io::Error::other("the name has no address"))
}

fn count(min: u64, max: u64) -> RangedU64ValueParser<usize> {
    RangedU64ValueParser::new().range(min..=max)
}

fn up_to(max: f64) -> impl Fn(&str) -> Result<f64, String> + Clone {
    move |text| {
        let number = text.parse().ok().filter(|number| (0.0..=max).contains(number));
        number.ok_or_else(|| format!("expected a number from 0 to {max}"))
    }
}

fn time(text: &str) -> anyhow::Result<Duration> {
    let time = humantime::parse_duration(text)?;
    anyhow::ensure!(time <= MAX_DURATION, "must be at most a year");
    Ok(time)
}

fn positive_time(text: &str) -> anyhow::Result<Duration> {
    let time = time(text)?;
    anyhow::ensure!(!time.is_zero(), "must be more than zero");
    Ok(time)
}
