//! `xorcache bench compare`: xorcache beside memcached, Redis and the floor.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use clap::{Args, ValueEnum};

use super::{count, positive_time};
use crate::bench::compare::{self, Effort, Topic};

#[derive(Args)]
pub struct Arguments {
    /// What to measure [default: all]
    topics: Vec<Topic>,
    /// Times that each system is started and measured; figures are medians
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = count(1, 100))]
    rounds: usize,
    /// Length of one measurement
    #[arg(short, long, value_name = "TIME", default_value = "1s", value_parser = positive_time)]
    duration: Duration,
    /// Where to write the tables, JSON, plots and log
    #[arg(short, long, value_name = "DIR", default_value = "compare-results")]
    output: PathBuf,
}

pub fn run(Arguments { topics, rounds, duration, output }: &Arguments) -> Result<()> {
    let topics = if topics.is_empty() { Topic::value_variants() } else { topics };
    compare::run(topics, Effort { rounds: *rounds, duration: *duration }, output)
}
