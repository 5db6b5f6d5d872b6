//! Measures how fast a link takes recovery bytes, and keeps only a short time's worth in flight.
//!
//! Heartbeats, updates and answers share the socket with them, and cannot pass what it holds.

/// Few enough for the slowest link, and where every recovery starts.
const MIN_WINDOW_BYTES: usize = 8 << 10;
/// The bytes in flight take about this part of a lease to arrive.
const QUEUES_PER_LEASE: u64 = 25;
/// A link that has been idle for this many leases is measured afresh.
const MEMORY_LEASES: u64 = 4;

#[derive(Debug)]
pub struct Throttle {
    lease_us: u64,
    window_bytes: usize,
    /// Lately acknowledged, and for how long anything was in flight meanwhile.
    bytes: u64,
    busy_us: u64,
    /// The last acknowledgement, or the first send after it.
    since_us: u64,
}

impl Throttle {
    pub fn new(lease_us: u64) -> Throttle {
        Throttle { lease_us, window_bytes: MIN_WINDOW_BYTES, bytes: 0, busy_us: 0, since_us: 0 }
    }

    pub fn window_bytes(&self) -> usize {
        self.window_bytes
    }

    /// In bytes per second, unless it has not been measured lately.
    pub fn rate(&self, now_us: u64) -> Option<u64> {
        let is_fresh = self.bytes > 0 && now_us - self.since_us < MEMORY_LEASES * self.lease_us;
        is_fresh.then(|| self.bytes * 1_000_000 / self.busy_us.max(1))
    }

    /// Bytes are about to be sent, with none in flight.
    pub fn start(&mut self, now_us: u64) {
        if self.rate(now_us).is_none() {
            *self = Throttle::new(self.lease_us);
        }
        self.since_us = now_us;
    }

    /// The window at most doubles per round trip, so a shaper's first burst cannot mislead it far.
    pub fn acknowledge(&mut self, len_bytes: usize, most_bytes: usize, now_us: u64) {
        let queue_us = self.lease_us / QUEUES_PER_LEASE;
        if self.busy_us > 8 * queue_us {
            (self.bytes, self.busy_us) = (self.bytes / 2, self.busy_us / 2);
        }
        self.bytes += len_bytes as u64;
        self.busy_us += now_us - std::mem::replace(&mut self.since_us, now_us);
        let fitting_bytes = (self.bytes * queue_us / self.busy_us.max(1)) as usize;
        // With a little extra, links that share a bottleneck drift toward equal shares of it.
        self.window_bytes =
            (fitting_bytes + MIN_WINDOW_BYTES).min(self.window_bytes + len_bytes).min(most_bytes);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_window_follows_the_rate_and_is_forgotten_with_it() {
        const LEASE_US: u64 = 500_000;
        let (mut throttle, mut now_us) = (Throttle::new(LEASE_US), 0);
        throttle.start(now_us);
        for rate in [1_250_000, 12_500_000, 1_250_000] {
            for _ in 0..200 {
                let len_bytes = throttle.window_bytes() / 3;
                now_us += len_bytes as u64 * 1_000_000 / rate;
                throttle.acknowledge(len_bytes, 512 << 10, now_us);
            }
            assert!(throttle.rate(now_us).unwrap().abs_diff(rate) < rate / 20);
            let queue_us = throttle.window_bytes() as u64 * 1_000_000 / rate;
            assert!((LEASE_US / 30..LEASE_US / 15).contains(&queue_us), "{queue_us} at {rate}");
        }
        throttle.start(now_us + MEMORY_LEASES * LEASE_US);
        assert_eq!(throttle.window_bytes(), MIN_WINDOW_BYTES);
    }
}
