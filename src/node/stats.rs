//! The figures a node reports, and the one list that names them.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::latency::Latency;

/// Begins with the memcached release we match, because libmemcached refuses a major version of 0.
pub const VERSION: &str = concat!("1.6.18-xorcache-", env!("CARGO_PKG_VERSION"));

/// Declares each figure once, so that none can be left out of merging or reporting. Its comment is
/// its help in `/metrics`.
macro_rules! counters {
    ($($(#[doc = $doc:literal])* $name:ident: $kind:ident,)*) => {
        /// One worker's figures, or several merged. The fields are named as `stats` names them.
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
        pub struct Counters {
            $($(#[doc = $doc])* pub $name: u64,)*
            /// Further failures that the weakest group survives, if known.
            pub cluster_tolerates: Option<u64>,
            /// Only `/metrics` shows it, so `stats` need not pass it between workers.
            #[serde(skip)]
            pub latency: Latency,
        }

        impl Counters {
            /// Adds another worker's figures; `cluster_tolerates` becomes the lower of the two.
            pub fn merge(&mut self, other: &Counters) {
                $(self.$name = self.$name.saturating_add(other.$name);)*
                self.cluster_tolerates =
                    self.cluster_tolerates.into_iter().chain(other.cluster_tolerates).min();
                self.latency.merge(&other.latency);
            }

            /// The figures with their totals counted from `start`.
            pub fn since(mut self, start: &Counters) -> Counters {
                $(if let Figure::Total(total) = Figure::$kind(start.$name) {
                    self.$name = self.$name.saturating_sub(total);
                })*
                self
            }

            /// Each figure's name, meaning and value.
            pub fn described(&self) -> impl Iterator<Item = (&'static str, &'static str, Figure)> {
                let tolerates = self.cluster_tolerates.map(|failures| {
                    let meaning = "Further failures that the weakest group survives.";
                    ("cluster_tolerates", meaning, Figure::Level(failures))
                });
                [$((stringify!($name), concat!($($doc),*).trim(), Figure::$kind(self.$name)),)*]
                    .into_iter()
                    .chain(tolerates)
            }
        }
    };
}

counters! {
    /// Client connections that are open.
    curr_connections: Level,
    /// Client connections accepted.
    total_connections: Total,
    /// Client connections refused at the limit.
    rejected_connections: Total,
    /// Client connections closed because they stalled within a value while memory was short.
    stalled_connections: Total,
    /// What client connections hold, or have reserved, for requests and replies.
    client_buffer_bytes: Level,
    /// Large requests and replies that wait for memory.
    client_buffer_waits: Level,
    /// Keys asked for by `get`, `gets` and `mg`.
    cmd_get: Total,
    /// Commands that store a value.
    cmd_set: Total,
    /// `flush_all` commands.
    cmd_flush: Total,
    /// `touch` commands, and keys asked for by `gat` and `gats`.
    cmd_touch: Total,
    /// Keys that a get found.
    get_hits: Total,
    /// Keys that a get did not find.
    get_misses: Total,
    /// Deletes that found no item.
    delete_misses: Total,
    /// Deletes that removed an item.
    delete_hits: Total,
    /// Increments that found no item.
    incr_misses: Total,
    /// Increments that took effect.
    incr_hits: Total,
    /// Decrements that found no item.
    decr_misses: Total,
    /// Decrements that took effect.
    decr_hits: Total,
    /// `cas` commands that found no item.
    cas_misses: Total,
    /// `cas` commands that took effect.
    cas_hits: Total,
    /// `cas` commands that found another token.
    cas_badval: Total,
    /// Touches that found an item.
    touch_hits: Total,
    /// Touches that found no item.
    touch_misses: Total,
    /// Values refused for their size.
    store_too_large: Total,
    /// Values refused for lack of memory.
    store_no_memory: Total,
    /// Commands, and keys of gets, that failed because their column was past the request timeout.
    request_timeouts: Total,
    /// Data columns that have kept a request of this node's waiting past the timeout, and still do.
    columns_timed_out: Level,
    /// Attempts to log in.
    auth_cmds: Total,
    /// Attempts to log in that failed.
    auth_errors: Total,
    /// Bytes from clients.
    bytes_read: Total,
    /// Bytes to clients.
    bytes_written: Total,
    /// The size of the items that this node owns.
    bytes: Level,
    /// Items that this node owns.
    curr_items: Level,
    /// Items stored.
    total_items: Total,
    /// Live items removed to make room.
    evictions: Total,
    /// Expired or flushed items removed.
    reclaimed: Total,
    /// Values that failed their checksum and were not served.
    crc_failures: Total,
    /// Messages that broke the peer protocol. Each ends its link.
    peer_errors: Total,
    /// Updates that this node owns and not every follower has acknowledged.
    parity_lag_bytes: Level,
    /// Peer links that are up, over TCP.
    peer_links_tcp: Level,
    /// Peer links that are up, over RDMA.
    peer_links_rdma: Level,
    /// Recovery payload sent.
    recovery_bytes_sent: Total,
    /// Recovery payload received.
    recovery_bytes_received: Total,
    /// Runs that this node rebuilt from a single column.
    recovery_jobs_copy: Total,
    /// Runs that it rebuilt by the plan `direct`.
    recovery_jobs_direct: Total,
    /// Runs that it rebuilt by the plan `rdor`.
    recovery_jobs_rdor: Total,
    /// Runs that it rebuilt by the plan `crr`.
    recovery_jobs_crr: Total,
    /// Runs that it rebuilt by the plan `chain`.
    recovery_jobs_chain: Total,
    /// Jobs that the configured plan did not apply to.
    recovery_fallbacks: Total,
    /// Snapshots written, each of one column.
    snapshots_written: Total,
    /// The size of the snapshots written.
    snapshot_bytes_written: Total,
    /// Snapshots that could not be written.
    snapshot_failures: Total,
    /// Snapshots that are damaged, of a newer format, or of another cluster.
    snapshots_refused: Level,
    /// Snapshots that were in the data directory, and are gone.
    snapshots_missing: Level,
    /// The Unix second at which this node last finished a snapshot.
    snapshot_last_time: Level,
    /// Columns of this node's that are being restored.
    columns_restoring: Level,
    /// What is left of the snapshots that this node is reading for a restore.
    restore_remaining_bytes: Level,
    /// Restores that went without a file, a directory, a node or room, and so may have lost keys.
    restores_incomplete: Total,
    /// Slots that were opened without a snapshot, as all are at the very first start.
    restore_empty_slots: Total,
    /// Writes that native clients have sent again from their logs.
    replayed_writes: Total,
    /// Shards that do not yet hold their target column throughout.
    cluster_rebuilding: Level,
    /// Data columns that this node knows it can get no answer from now.
    columns_unreachable: Level,
}

/// What is true of the whole process rather than of one worker.
#[derive(Clone, Debug, Default)]
pub struct Process {
    pub pid: u32,
    pub uptime_secs: u64,
    pub rusage_user_us: u64,
    pub rusage_system_us: u64,
    pub threads: usize,
    pub limit_maxbytes: u64,
    pub max_connections: usize,
    /// `hugetlb`, `transparent` or `none`.
    pub huge_pages: &'static str,
}

/// A node's figures at one moment.
#[derive(Clone, Debug, Default)]
pub struct Stats {
    pub counters: Counters,
    pub process: Process,
    pub unix_secs: u32,
}

impl Stats {
    /// Every figure with its name, in the order of the `stats` reply.
    pub fn fields(&self) -> impl Iterator<Item = (&'static str, Figure)> {
        let process = &self.process;
        let general = [
            ("pid", Figure::Level(process.pid.into())),
            ("uptime", Figure::Total(process.uptime_secs)),
            ("time", Figure::Level(self.unix_secs.into())),
            ("version", Figure::Text(VERSION)),
            ("pointer_size", Figure::Level(usize::BITS.into())),
            ("rusage_user", Figure::Micros(process.rusage_user_us)),
            ("rusage_system", Figure::Micros(process.rusage_system_us)),
            ("max_connections", Figure::Level(process.max_connections as u64)),
            ("limit_maxbytes", Figure::Level(process.limit_maxbytes)),
            ("threads", Figure::Level(process.threads as u64)),
            ("huge_pages", Figure::Text(process.huge_pages)),
        ];
        general.into_iter().chain(self.counters.described().map(|(name, _, figure)| (name, figure)))
    }
}

/// One reported value. It displays as `stats` shows it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Figure {
    /// Only ever rises.
    Total(u64),
    /// May rise and fall.
    Level(u64),
    /// Time spent, shown in seconds.
    Micros(u64),
    Text(&'static str),
}

impl fmt::Display for Figure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Total(number) | Self::Level(number) => number.fmt(f),
            Self::Micros(us) => write!(f, "{}.{:06}", us / 1_000_000, us % 1_000_000),
            Self::Text(text) => text.fmt(f),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn merging_adds_counts_and_keeps_the_lowest_known_tolerance() {
        let mut sum = Counters::default();
        for cluster_tolerates in [None, Some(2), Some(1), None, Some(2)] {
            sum.merge(&Counters { cmd_get: 3, cluster_tolerates, ..Counters::default() });
        }
        assert_eq!(sum, Counters { cmd_get: 15, cluster_tolerates: Some(1), ..Default::default() });
    }

    #[test]
    fn fields_show_as_memcached_shows_them() {
        let shown = |stats: &Stats, wanted| {
            stats.fields().find(|(name, _)| *name == wanted).map(|(_, figure)| figure.to_string())
        };
        let mut stats = Stats::default();
        assert_eq!(shown(&stats, "cluster_tolerates"), None);
        stats.counters.cluster_tolerates = Some(0);
        stats.process.rusage_user_us = 12_000_345;
        assert_eq!(shown(&stats, "cluster_tolerates").unwrap(), "0");
        assert_eq!(shown(&stats, "rusage_user").unwrap(), "12.000345");
    }
}
