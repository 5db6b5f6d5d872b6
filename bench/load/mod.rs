//! A closed-loop load generator for any server of memcached's text protocol.
//!
//! Each connection sends a batch of requests, checks every reply, and then sends the next batch.

mod connection;
mod popularity;
mod report;
mod requests;
#[cfg(test)]
mod tests;
mod usage;
mod wire;

use std::net::{SocketAddr, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};
use std::{panic, thread};

use anyhow::{Result, bail};
use serde::Serialize;
use tokio::task::JoinSet;

use super::stats::connect;
use connection::Connection;
pub use report::Report;
use report::Tally;
use requests::{Phase, Requests};
use usage::Usage;
use wire::{Items, Request};

/// The load to apply. There must be at least one connection and one key per server.
#[derive(Clone, Serialize)]
pub struct Config {
    /// Connections and keys are dealt out to the servers in turn, as a sharding client would.
    pub servers: Vec<SocketAddr>,
    pub connections: usize,
    pub threads: usize,
    /// Requests per batch.
    pub depth: usize,
    pub keys: u32,
    pub value_bytes: usize,
    /// The share of requests that are gets; the rest are sets.
    pub read_share: f64,
    /// The exponent of a Zipfian choice of keys; uniform without.
    pub zipf: Option<f64>,
    pub preload: bool,
    pub seed: u64,
    #[serde(skip)]
    pub warmup: Duration,
    #[serde(skip)]
    pub duration: Duration,
    /// How long to wait for a connection, or for a batch's replies.
    #[serde(skip)]
    pub timeout: Duration,
}

/// Preloads, warms up and measures. A wrong reply or a broken connection ends the run.
pub fn run(config: Config) -> Result<Report> {
    let generator = Generator::connect(&config)?;
    if config.preload {
        generator.preload()?;
    }
    let mut seeds = fastrand::Rng::with_seed(config.seed);
    let mut mix_for =
        |duration| Phase::Mix { until: Some(Instant::now() + duration), seed: seeds.u64(..) };
    generator.drive(mix_for(config.warmup))?;

    let before = Usage::sample(&config)?;
    let started = Instant::now();
    let tally = generator.drive(mix_for(config.duration))?;
    let elapsed = started.elapsed();
    let usage = Usage::sample(&config)?.since(&before);
    Ok(Report::new(config, tally, elapsed, usage))
}

/// The connections, which stay open through all phases.
pub struct Generator<'a> {
    config: &'a Config,
    items: Arc<Items>,
    streams: Vec<TcpStream>,
    /// Ends a phase early.
    stop: Arc<AtomicBool>,
}

impl<'a> Generator<'a> {
    pub fn connect(config: &'a Config) -> Result<Self> {
        let servers = config.servers.iter().cycle().take(config.connections);
        let streams =
            servers.map(|&server| connect(server, config.timeout)).collect::<Result<_>>()?;
        Ok(Self {
            config,
            items: Arc::new(Items::new(config.value_bytes)),
            streams,
            stop: Arc::default(),
        })
    }

    /// Sets every key.
    pub fn preload(&self) -> Result<()> {
        match self.drive(Phase::Sweep(Request::Set))?.first_error {
            Some(refusal) => bail!("the preload was refused: {refusal}"),
            None => Ok(()),
        }
    }

    /// Fails unless every key has its value.
    pub fn verify(&self) -> Result<()> {
        self.drive(Phase::Sweep(Request::Get))?.ensure_flawless()
    }

    /// Applies the mix while `work` runs. A miss or a refusal is an error.
    pub fn mix_during<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let (result, tally) = thread::scope(|scope| {
            let mix =
                scope.spawn(|| self.drive(Phase::Mix { until: None, seed: self.config.seed }));
            let result = work();
            self.stop.store(true, Relaxed);
            (result, mix.join().unwrap_or_else(|cause| panic::resume_unwind(cause)))
        });
        self.stop.store(false, Relaxed);
        tally?.ensure_flawless().and(result)
    }

    /// Runs a phase on all connections, to its end.
    fn drive(&self, phase: Phase) -> Result<Tally> {
        thread::scope(|scope| {
            let threads: Vec<_> = (0..self.config.threads)
                .map(|thread| scope.spawn(move || self.drive_share(thread, phase)))
                .collect();
            threads.into_iter().try_fold(Tally::default(), |total, thread| {
                total.merged(thread.join().unwrap_or_else(|cause| panic::resume_unwind(cause))?)
            })
        })
    }

    fn drive_share(&self, thread: usize, phase: Phase) -> Result<Tally> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        runtime.block_on(async {
            let mut tasks = JoinSet::new();
            for index in (thread..self.streams.len()).step_by(self.config.threads) {
                let connection = Connection::new(&self.streams[index], self.items.clone())?;
                let requests = Requests::new(self.config, index, phase);
                tasks.spawn(connection.run(requests, self.stop.clone(), self.config.timeout));
            }
            let mut total = Tally::default();
            while let Some(tally) = tasks.join_next().await {
                total = total.merged(tally??)?;
            }
            Ok(total)
        })
    }
}
