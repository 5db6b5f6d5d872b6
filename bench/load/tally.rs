//! Counting replies.

use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use hdrhistogram::Histogram;
use serde::Serialize;

use super::wire::Reply;

/// Percentiles are within 1%.
const SIGNIFICANT_DIGITS: u8 = 2;
const MAX_LATENCY_NS: u64 = 3600 * 1_000_000_000;
/// The timeline cuts the configured duration into this many slices.
const SLICES: u32 = 200;

/// The replies that some connections got in one phase.
#[derive(Clone)]
pub struct Tally {
    pub counts: Counts,
    pub latency_ns: Histogram<u64>,
    pub first_error: Option<String>,
    pub timeline: Timeline,
    start: Instant,
}

#[derive(Clone, Copy, Default, Serialize)]
pub struct Counts {
    pub hits: u64,
    pub misses: u64,
    pub stored: u64,
    pub errors: u64,
}

/// The replies by when they came. Those after the last slice are left out.
#[derive(Clone, Serialize)]
pub struct Timeline {
    pub slice_secs: f64,
    pub slices: Vec<Slice>,
}

#[derive(Clone, Copy, Default, Serialize)]
pub struct Slice {
    pub requests: u64,
    pub max_latency_us: u64,
}

impl Tally {
    pub fn new(start: Instant, duration: Duration) -> Self {
        let latency_ns = Histogram::new_with_max(MAX_LATENCY_NS, SIGNIFICANT_DIGITS)
            .expect("the histogram's constants are valid");
        let slice_secs = duration.as_secs_f64() / f64::from(SLICES);
        let timeline = Timeline { slice_secs, slices: vec![Slice::default(); SLICES as usize] };
        Self { counts: Counts::default(), latency_ns, first_error: None, timeline, start }
    }

    pub fn requests(&self) -> u64 {
        self.latency_ns.len()
    }

    pub fn record(&mut self, reply: Reply, due: Instant, now: Instant) {
        let latency_ns = (now - due).as_nanos() as u64;
        self.latency_ns.saturating_record(latency_ns);
        let at = (now - self.start).as_secs_f64() / self.timeline.slice_secs;
        if let Some(slice) = self.timeline.slices.get_mut(at as usize) {
            slice.add(Slice { requests: 1, max_latency_us: latency_ns / 1000 });
        }
        match reply {
            Reply::Hit => self.counts.hits += 1,
            Reply::Miss => self.counts.misses += 1,
            Reply::Stored | Reply::Replicated => self.counts.stored += 1,
            Reply::Refused(line) => {
                self.counts.errors += 1;
                self.first_error.get_or_insert_with(|| line.escape_ascii().to_string());
            }
        }
    }

    pub fn ensure_refused_at_most(&self, share: f64) -> Result<()> {
        let (errors, first) = (self.counts.errors, self.first_error.as_deref().unwrap_or(""));
        let all = self.requests();
        ensure!(
            errors as f64 <= share * all as f64,
            "{errors} of {all} requests were refused: {first}"
        );
        Ok(())
    }

    pub fn ensure_flawless(&self) -> Result<()> {
        self.ensure_refused_at_most(0.0)?;
        ensure!(self.counts.misses == 0, "{} gets missed", self.counts.misses);
        Ok(())
    }

    pub fn merged(mut self, other: Self) -> Result<Self> {
        self.counts.hits += other.counts.hits;
        self.counts.misses += other.counts.misses;
        self.counts.stored += other.counts.stored;
        self.counts.errors += other.counts.errors;
        self.latency_ns.add(other.latency_ns).map_err(|cause| anyhow!("latencies: {cause}"))?;
        self.first_error = self.first_error.or(other.first_error);
        let slices = self.timeline.slices.iter_mut().zip(other.timeline.slices);
        slices.for_each(|(ours, theirs)| ours.add(theirs));
        Ok(self)
    }
}

impl Slice {
    fn add(&mut self, other: Slice) {
        self.requests += other.requests;
        self.max_latency_us = self.max_latency_us.max(other.max_latency_us);
    }
}
