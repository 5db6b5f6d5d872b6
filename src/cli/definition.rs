//! The flags that define a cluster, in `init` and `local` alike.

use std::num::NonZeroU64;
use std::time::Duration;

use clap::{Args, value_parser};

use super::options;
use crate::cluster::Settings;
use crate::code::Code;
use crate::code::plan::Strategy;

const GIVE_UP_AFTER: Duration = Duration::from_secs(30);

#[derive(Args)]
pub struct DefinitionFlags {
    /// rdp:K+2, rs:K+M or copies:N
    #[arg(long, default_value = "rdp:4+2")]
    pub code: Code,
    /// Memory per node for items, parity and indexes: MiB, or a size such as 4G
    #[arg(short, long, value_name = "MIB", default_value = "256")]
    #[arg(value_parser = options::memory_bytes)]
    pub memory_limit: u64,
    /// Largest value: bytes, or a size such as 512k
    #[arg(short = 'I', long, value_name = "SIZE", default_value = "1m")]
    #[arg(value_parser = options::item_bytes)]
    max_item_size: u32,
    /// When memory is full, answer with an error instead of evicting
    #[arg(short = 'M', long)]
    disable_evictions: bool,
    /// Number of groups; 1 gives dedicated parity nodes [default: nodes × threads]
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..))]
    groups: Option<u16>,
    /// How long a silent node keeps its columns
    #[arg(long, value_name = "TIME", default_value = "500ms")]
    #[arg(value_parser = humantime::parse_duration)]
    lease: Duration,
    /// How long a group that has lost too many shards waits for them [default: 30s, or 4 leases]
    #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration)]
    give_up_after: Option<Duration>,
    /// How long a silent node keeps its seat while a spare waits [default: as --give-up-after]
    #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration)]
    replace_after: Option<Duration>,
    /// How lost columns are rebuilt
    #[arg(long, value_name = "PLAN", value_enum, default_value = "auto")]
    recovery_plan: Strategy,
    /// Most bytes per second that recovery sends or receives per node, such as 200M [default: no limit]
    #[arg(long, value_name = "RATE", value_parser = options::bytes_per_sec)]
    recovery_rate: Option<NonZeroU64>,
}

impl DefinitionFlags {
    pub fn settings(&self, name: &str, workers: u16, hash_seed: u64) -> Settings {
        let millis = |time: Duration| u64::try_from(time.as_millis()).unwrap_or(u64::MAX);
        let give_up_after =
            self.give_up_after.unwrap_or(GIVE_UP_AFTER.max(self.lease.saturating_mul(4)));
        Settings {
            name: name.to_owned(),
            code: self.code,
            workers,
            groups: self.groups,
            memory_bytes: self.memory_limit,
            max_value_bytes: self.max_item_size,
            evict: !self.disable_evictions,
            hash_seed,
            lease_ms: millis(self.lease),
            give_up_after_ms: millis(give_up_after),
            replace_after_ms: millis(self.replace_after.unwrap_or(give_up_after)),
            recovery_plan: self.recovery_plan,
            recovery_rate: self.recovery_rate,
        }
    }
}
