//! Following a cluster through its nodes' `stats`.

use std::net::SocketAddr;
use std::time::{Duration, Instant};
use std::{mem, thread};

use anyhow::{Result, ensure};

use crate::bench::process::PATIENCE;
use crate::bench::stats::Probe;

/// The resolution of every time reported.
const POLL_INTERVAL: Duration = Duration::from_millis(4);

pub struct Watch {
    probes: Vec<Probe>,
    last_asked: Instant,
}

/// The watched nodes together, at one moment.
#[derive(Clone, Copy, Debug)]
pub struct Sample {
    /// When the last node answered, which a busy one may be slow to do.
    pub at: Instant,
    /// When the sample before was begun. What is new in this one happened since.
    after: Instant,
    pub items: u64,
    pub item_bytes: u64,
    pub requests: u64,
    pub recovery_bytes: u64,
    pub rebuilding: u64,
    /// The lowest of the nodes' opinions.
    pub tolerates: u64,
}

impl Watch {
    pub fn connect(nodes: &[SocketAddr]) -> Result<Self> {
        let probes = nodes.iter().map(|&node| Probe::connect(node, PATIENCE));
        Ok(Self { probes: probes.collect::<Result<_>>()?, last_asked: Instant::now() })
    }

    pub fn sample(&mut self) -> Result<Sample> {
        let after = mem::replace(&mut self.last_asked, Instant::now());
        let all = self.probes.iter_mut().map(Probe::stats).collect::<Result<Vec<_>>>()?;
        let each = |name| all.iter().map(|stats| stats.get(name)).collect::<Result<Vec<u64>>>();
        let sum = |name| each(name).map(|numbers| numbers.iter().sum::<u64>());
        Ok(Sample {
            at: Instant::now(),
            after,
            items: sum("curr_items")?,
            item_bytes: sum("bytes")?,
            requests: sum("cmd_get")? + sum("cmd_set")?,
            recovery_bytes: sum("recovery_bytes_received")?,
            rebuilding: sum("cluster_rebuilding")?,
            tolerates: each("cluster_tolerates")?.into_iter().min().unwrap_or(0),
        })
    }

    /// Polls until `holds`. Returns the first sample to show all recovery data, and the last.
    pub fn until(&mut self, what: &str, holds: impl Fn(&Sample) -> bool) -> Result<[Sample; 2]> {
        let mut last = self.sample()?;
        let mut moved = last;
        while !holds(&last) {
            ensure!(moved.at.elapsed() < PATIENCE, "gave up waiting for {what}: {last:?}");
            thread::sleep(POLL_INTERVAL);
            last = self.sample()?;
            if last.recovery_bytes != moved.recovery_bytes {
                moved = last;
            }
        }
        Ok([moved, last])
    }
}

impl Sample {
    /// Dated as early as its news can be, so that a time counted from it is never too short.
    pub fn backdated(self) -> Self {
        Self { at: self.after, ..self }
    }

    pub fn is_settled(&self, tolerates: usize, items: u32) -> bool {
        (self.rebuilding, self.tolerates, self.items) == (0, tolerates as u64, items.into())
    }

    pub fn secs_since(&self, earlier: &Self) -> f64 {
        (self.at - earlier.at).as_secs_f64()
    }

    pub fn requests_per_sec_since(&self, earlier: &Self) -> f64 {
        (self.requests - earlier.requests) as f64 / self.secs_since(earlier)
    }
}
