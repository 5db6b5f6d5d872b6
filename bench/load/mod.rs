//! A load generator for any server of memcached's text protocol, and for Redis.
//!
//! Connections send batches of requests, and check every reply.

mod connection;
mod driver;
mod kill;
pub mod native;
mod plot;
mod popularity;
mod report;
mod requests;
mod sizes;
mod tally;
#[cfg(test)]
mod tests;
mod usage;
mod wire;

use std::net::{SocketAddr, TcpStream};
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};
use std::{panic, thread};

use anyhow::{Context, Result};
use serde::Serialize;

use super::stats::connect;
use connection::Connection;
use driver::{Driver, Signals};
pub use kill::Kill;
pub use report::Report;
use requests::{Phase, Requests};
pub use sizes::Sizes;
pub use tally::Counts;
use tally::Tally;
pub use usage::{Usage, stats_of};
use wire::Request;
pub use wire::{Items, KEY_BYTES, Protocol};

/// The load to apply. There must be at least one connection and one key per server.
#[derive(Clone, Serialize)]
pub struct Config {
    /// Connections and keys are dealt out to the servers in turn, as a sharding client would.
    pub servers: Vec<SocketAddr>,
    /// Further servers whose CPU time counts.
    pub observed: Vec<SocketAddr>,
    pub protocol: Protocol,
    pub connections: usize,
    pub threads: usize,
    /// Requests per batch.
    pub depth: usize,
    /// Requests per second, whatever the replies do. Without, the loop is closed.
    pub rate: Option<u64>,
    pub keys: u32,
    pub first_key: u32,
    pub sizes: Sizes,
    /// The share of requests that are gets; the rest are sets.
    pub read_share: f64,
    /// The exponent of a Zipfian choice of keys; uniform without.
    pub zipf: Option<f64>,
    /// Whether a miss is followed by a set, as in a look-aside cache.
    pub refill: bool,
    pub preload: bool,
    /// The share of a preload or a replay that the servers may refuse.
    #[serde(skip)]
    pub refusable_share: f64,
    pub seed: u64,
    /// In order of time.
    pub kills: Vec<Kill>,
    #[serde(skip)]
    pub warmup: Duration,
    #[serde(skip)]
    pub duration: Duration,
    /// How long to wait for a connection, or for a reply.
    #[serde(skip)]
    pub timeout: Duration,
    #[serde(skip)]
    pub shows_progress: bool,
}

impl Config {
    /// Gets of 100 bytes in a closed loop, for other benchmarks to vary.
    pub fn on(servers: &[SocketAddr]) -> Self {
        Self {
            servers: servers.to_vec(),
            observed: Vec::new(),
            protocol: Protocol::default(),
            connections: 64,
            threads: 1,
            depth: 1,
            rate: None,
            keys: 200_000,
            first_key: 0,
            sizes: 100.into(),
            read_share: 1.0,
            zipf: None,
            refill: false,
            preload: true,
            refusable_share: 0.0,
            seed: 0,
            kills: Vec::new(),
            warmup: Duration::from_millis(200),
            duration: Duration::from_secs(1),
            timeout: super::process::PATIENCE,
            shows_progress: false,
        }
    }
}

/// Preloads, warms up and measures. A wrong reply or a broken connection ends the run.
pub fn run(config: &Config) -> Result<Report> {
    let generator = Generator::connect(config)?;
    if config.preload {
        generator.preload()?;
    }
    generator.measure(|| Ok(()))
}

/// The connections, which stay open through all phases.
pub struct Generator<'a> {
    config: &'a Config,
    items: Items,
    streams: Vec<TcpStream>,
}

/// A phase while it runs.
struct Running<'a> {
    start: Instant,
    signals: &'a Signals,
}

impl<'a> Generator<'a> {
    pub fn connect(config: &'a Config) -> Result<Self> {
        let servers = config.servers.iter().cycle().take(config.connections);
        let streams: Vec<_> =
            servers.map(|&server| connect(server, config.timeout)).collect::<Result<_>>()?;
        streams.iter().try_for_each(|stream| stream.set_nodelay(true))?;
        Ok(Self { config, items: Items::new(config.sizes, config.protocol), streams })
    }

    /// Sets every key.
    pub fn preload(&self) -> Result<()> {
        let tally = self.drive("preloading", Phase::Sweep(Request::Set), |_| Ok(()))?.0;
        tally.ensure_refused_at_most(self.config.refusable_share).context("cannot preload")
    }

    /// Gets every key.
    pub fn read_all(&self) -> Result<Tally> {
        Ok(self.drive("reading", Phase::Sweep(Request::Get), |_| Ok(()))?.0)
    }

    /// Sends so many batches of the mix down each connection, in a closed loop.
    pub fn replay(&self, batches: u64) -> Result<Counts> {
        let phase = Phase::Mix { batches, seed: self.config.seed };
        let tally = self.drive("replaying", phase, |_| Ok(()))?.0;
        tally.ensure_refused_at_most(self.config.refusable_share).map(|()| tally.counts)
    }

    /// Applies the mix while `work` runs. A miss or a refusal is an error.
    pub fn mix_during<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let (tally, result) = self.mix("running", self.config.seed, |_| work())?;
        tally.ensure_flawless().map(|()| result)
    }

    /// Warms up and measures. `event` runs as the measurement begins.
    pub fn measure(&self, event: impl FnOnce() -> Result<()>) -> Result<Report> {
        let config = self.config;
        let mut seeds = fastrand::Rng::with_seed(config.seed);
        self.mix("warming up", seeds.u64(..), |running| Ok(running.sleep_until(config.warmup)))?;

        let (before, started) = (Usage::sample(config)?, Instant::now());
        let (tally, _) = self.mix("measuring", seeds.u64(..), |running| {
            event()?;
            for kill in &config.kills {
                if running.sleep_until(Duration::from_secs_f64(kill.at_secs)) {
                    kill.strike(config.timeout)?;
                }
            }
            Ok(running.sleep_until(config.duration))
        })?;
        let elapsed = started.elapsed();
        Ok(Report::new(config.clone(), tally, elapsed, Usage::sample(config)?.since(&before)))
    }

    fn mix<T>(
        &self,
        name: &str,
        seed: u64,
        work: impl FnOnce(&Running) -> Result<T>,
    ) -> Result<(Tally, T)> {
        self.drive(name, Phase::Mix { batches: u64::MAX, seed }, |running| {
            let result = work(running);
            running.signals.stop.store(true, Relaxed);
            result
        })
    }

    /// Runs a phase on all connections to its end, and `work` beside it.
    fn drive<T>(
        &self,
        name: &str,
        phase: Phase,
        work: impl FnOnce(&Running) -> Result<T>,
    ) -> Result<(Tally, T)> {
        let running = &Running { start: Instant::now(), signals: &Signals::default() };
        thread::scope(|scope| {
            let share = |thread| {
                scope.spawn(move || {
                    let result = self.drive_share(thread, phase, running);
                    running.signals.stop.fetch_or(result.is_err(), Relaxed);
                    result
                })
            };
            let threads: Vec<_> = (0..self.threads()).map(share).collect();
            let progress = self.config.shows_progress.then(|| scope.spawn(|| running.show(name)));
            let (result, mut total) = (work(running), Ok(self.tally(running)));
            for thread in threads {
                let tally = thread.join().unwrap_or_else(|cause| panic::resume_unwind(cause));
                total = total.and_then(|total: Tally| total.merged(tally?));
            }
            running.signals.stop.store(true, Relaxed);
            progress.inspect(|progress| progress.thread().unpark());
            Ok((total?, result?))
        })
    }

    fn threads(&self) -> usize {
        self.config.threads.min(self.streams.len())
    }

    fn tally(&self, running: &Running) -> Tally {
        Tally::new(running.start, self.config.duration)
    }

    fn drive_share(&self, thread: usize, phase: Phase, running: &Running) -> Result<Tally> {
        let Config { rate, depth, refill, timeout, .. } = *self.config;
        let is_endless = matches!(phase, Phase::Mix { batches: u64::MAX, .. });
        let batches_per_sec = |rate| rate as f64 / (depth * self.threads()) as f64;
        let mut driver = Driver::new(rate.filter(|_| is_endless).map(batches_per_sec), timeout)?;
        for index in (thread..self.streams.len()).step_by(self.threads()) {
            let requests = Requests::new(self.config, index, phase);
            driver.add(&self.streams[index], Connection::new(&self.items, requests, refill))?;
        }
        driver.run(self.tally(running), running.signals)
    }
}

impl Running<'_> {
    /// False if the phase ended sooner.
    fn sleep_until(&self, time: Duration) -> bool {
        while let Some(left) = time.checked_sub(self.start.elapsed()) {
            if self.signals.stop.load(Relaxed) {
                return false;
            }
            thread::sleep(left.min(Duration::from_millis(250)));
        }
        true
    }

    /// Keeps a line of the terminal up to date, and clears it at the end.
    fn show(&self, name: &str) {
        const CLEAR_LINE: &str = "\r\x1b[K";
        let (mut shown, mut since) = (0, Instant::now());
        while !self.signals.stop.load(Relaxed) {
            let (replies, secs) =
                (self.signals.replies.load(Relaxed), self.start.elapsed().as_secs());
            let rate = (replies - shown) as f64 / since.elapsed().as_secs_f64().max(0.001);
            eprint!("{CLEAR_LINE}{name}: {secs} s, {replies} replies, {rate:.0} per second");
            (shown, since) = (replies, Instant::now());
            thread::park_timeout(Duration::from_millis(500));
        }
        eprint!("{CLEAR_LINE}");
    }
}
