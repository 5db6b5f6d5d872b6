//! `xorcache bench link`: the latency and bandwidth of a peer link.

use std::io::{self, Write};
use std::net::SocketAddr;
use std::time::Duration;

use super::{address, count, positive_time};
use crate::bench::link::{self, HEADER_BYTES, MAX_FRAME_BYTES};
use crate::server::log;
use crate::sys::Transport;

#[derive(clap::Args)]
pub struct Arguments {
    /// The end that listens
    #[arg(value_name = "HOST:PORT", value_parser = address)]
    address: SocketAddr,

    /// Be the end that listens: answer one measurement, then exit
    #[arg(long, conflicts_with_all = ["size", "duration", "json"])]
    listen: bool,

    /// What carries the link
    #[arg(long, value_enum, default_value = "auto")]
    transport: Transport,

    /// Spin instead of sleeping
    #[arg(long)]
    busy_poll: bool,

    /// Size of the frames whose round trips are timed
    #[arg(long, value_name = "BYTES", default_value_t = 128)]
    #[arg(value_parser = count(HEADER_BYTES as u64, MAX_FRAME_BYTES as u64))]
    size: usize,

    /// How long to measure latency, and then bandwidth
    #[arg(short, long, value_name = "TIME", default_value = "5s", value_parser = positive_time)]
    duration: Duration,

    /// Print the report as one line of JSON
    #[arg(long)]
    json: bool,
}

pub fn run(arguments: Arguments) -> anyhow::Result<()> {
    let Arguments { address, listen, transport, busy_poll, size, duration, json } = arguments;
    let config = link::Config { address, transport, busy_poll, frame_bytes: size, duration };
    log::start("bench", 0);
    if listen {
        return link::answer(config);
    }
    let report = link::measure(config)?;
    let text = if json { serde_json::to_string(&report)? } else { report.to_string() };
    Ok(writeln!(io::stdout(), "{text}")?)
}
