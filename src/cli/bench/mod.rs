//! `xorcache bench`: a load generator for any memcached server, and other benchmarks.

mod compare;
mod link;
mod load;
mod recovery;

use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::time::Duration;

use clap::builder::RangedU64ValueParser;

use crate::bench::floor;

const MAX_DURATION: Duration = Duration::from_hours(365 * 24);

#[derive(clap::Subcommand)]
enum Benchmark {
    /// Start xorcache, memcached and Redis in turn, and compare them
    Compare(compare::Arguments),
    /// Measure the latency and bandwidth of a peer link between two hosts
    Link(link::Arguments),
    /// Time the recovery of real nodes, in network namespaces with shaped links
    Recovery(Box<recovery::Arguments>),
    /// The server that stores nothing, for `compare`
    #[command(hide = true)]
    Floor { port: u16, value_bytes: u16 },
}

#[derive(clap::Args)]
#[command(args_conflicts_with_subcommands = true)]
pub struct Arguments {
    #[command(subcommand)]
    other: Option<Benchmark>,
    #[command(flatten)]
    load: Box<load::Flags>,
}

pub fn run(arguments: Arguments) -> anyhow::Result<()> {
    match arguments.other {
        Some(Benchmark::Compare(arguments)) => compare::run(&arguments),
        Some(Benchmark::Link(arguments)) => link::run(arguments),
        Some(Benchmark::Recovery(arguments)) => recovery::run(&arguments),
        Some(Benchmark::Floor { port, value_bytes }) => {
            floor::serve(([127, 0, 0, 1], port).into(), value_bytes.into())
        }
        None => load::run(&arguments.load),
    }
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
