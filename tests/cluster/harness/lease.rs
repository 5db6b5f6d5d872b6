//! The leases of the tests' clusters. A machine that runs them all can stall one node for longer
//! than the default lease, and the others then rightly drop it: a failure that no test asked for.

/// For a test that never waits for a lease to run out.
pub const LONG_LEASE: &str = "--lease 10s";

/// `flags`, with a lease that is worth waiting for if they name none.
pub fn with_lease(flags: &str) -> String {
    if flags.contains("--lease") { flags.into() } else { format!("{flags} --lease 1s") }
}
