//! The figures of one link.

use std::fmt;

use hdrhistogram::Histogram;
use serde::Serialize;

use super::Config;
use crate::bench::hardware::Hardware;
use crate::bench::latency::Latency;
use crate::sys::Transport;

/// The result of a run: its JSON form is this structure.
#[derive(Serialize)]
pub struct Report {
    config: Config,
    hardware: Hardware,
    /// The one that was used, so never `auto`.
    transport: Transport,
    round_trips: u64,
    round_trip_us: Latency,
    gigabits_per_sec: f64,
}

impl Report {
    pub(super) fn new(
        config: Config,
        transport: Transport,
        round_trips_ns: &Histogram<u64>,
        bytes_per_sec: f64,
    ) -> Report {
        Report {
            config,
            hardware: Hardware::detect(),
            transport,
            round_trips: round_trips_ns.len(),
            round_trip_us: Latency::of(round_trips_ns),
            gigabits_per_sec: bytes_per_sec * 8.0 / 1e9,
        }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Config { address, busy_poll, frame_bytes, .. } = self.config;
        let transport = if self.transport == Transport::Rdma { "RDMA" } else { "TCP" };
        let waiting = if busy_poll { "spinning" } else { "sleeping" };
        writeln!(f, "machine        {}", self.hardware)?;
        writeln!(f, "link           {transport} to {address}, {waiting}")?;
        writeln!(f, "round trips    {} of {frame_bytes} bytes each way", self.round_trips)?;
        writeln!(f, "round trip µs  {:.1}", self.round_trip_us)?;
        write!(f, "bandwidth      {:.2} Gbit/s one way", self.gigabits_per_sec)
    }
}
