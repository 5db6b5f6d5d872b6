//! The percentiles that every benchmark reports.

use std::fmt;

use hdrhistogram::Histogram;
use serde::Serialize;

/// In microseconds. It displays with the precision asked for, or as whole numbers.
#[derive(Serialize)]
pub struct Latency {
    pub p50: f64,
    pub p90: f64,
    pub p99: f64,
    pub p999: f64,
    pub max: f64,
}

impl Latency {
    pub fn of(times_ns: &Histogram<u64>) -> Latency {
        let [p50, p90, p99, p999, max] = [0.5, 0.9, 0.99, 0.999, 1.0]
            .map(|quantile| times_ns.value_at_quantile(quantile) as f64 / 1e3);
        Latency { p50, p90, p99, p999, max }
    }
}

impl fmt::Display for Latency {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (Latency { p50, p90, p99, p999, max }, n) = (self, f.precision().unwrap_or(0));
        write!(f, "p50 {p50:.n$}, p90 {p90:.n$}, p99 {p99:.n$}, p99.9 {p999:.n$}, max {max:.n$}")
    }
}
