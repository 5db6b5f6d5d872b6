//! The time, as the logic receives it. Nothing without I/O reads a clock.

/// One reading of both clocks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Time {
    /// Never steps and counts suspend. Leases and timeouts use it; it means nothing to a peer.
    pub mono_us: u64,
    /// The wall clock, which may step. Deadlines and CAS tokens use it.
    pub unix_us: u64,
}

impl Time {
    /// The wall clock in whole seconds, the unit of deadlines.
    pub fn unix_secs(self) -> u32 {
        u32::try_from(self.unix_us / 1_000_000).unwrap_or(u32::MAX)
    }
}
