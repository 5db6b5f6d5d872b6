//! What every node of a cluster must agree on, fixed when the cluster is defined.

use std::num::NonZeroU64;

use serde::{Deserialize, Serialize};

use super::{GroupId, Layout, Seat, placement};
use crate::code::Code;
use crate::code::plan::Strategy;
use crate::slots::SLOTS;
use crate::store::{Limits, MAX_VALUE_BYTES};

/// About how much of a column one conversion job covers.
const RUN_BYTES: usize = 64 << 10;
/// The store addresses its arena and index with 32 bits.
const MAX_QUOTA_BYTES: u64 = 16 << 30;
const MIN_LEASE_MS: u64 = 10;

/// A cluster's definition.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Spec {
    pub name: String,
    pub code: Code,
    pub lanes: u16,
    /// How many groups it began with. The layout has those of today.
    pub groups: GroupId,
    /// The same for every data column.
    pub limits: Limits,
    /// What `limits` was derived from: the memory of one node.
    pub memory_bytes: u64,
    /// Units per conversion job.
    pub run_units: u32,
    pub lease_ms: u64,
    /// How long a group with more than m shards down waits for them.
    pub give_up_after_ms: u64,
    /// How long a silent node keeps its seat while a spare waits.
    pub replace_after_ms: u64,
    pub recovery_plan: Strategy,
    /// The bytes per second that recovery may send, and receive, per node. `None`: no limit.
    pub recovery_rate: Option<NonZeroU64>,
}

/// What an operator chooses; [`Spec::define`] derives the rest.
#[derive(Clone, Debug)]
pub struct Settings {
    pub name: String,
    pub code: Code,
    /// Workers per node.
    pub workers: u16,
    /// `None`: nodes × workers.
    pub groups: Option<u16>,
    /// Per node, arenas and indexes together.
    pub memory_bytes: u64,
    pub max_value_bytes: u32,
    pub evict: bool,
    /// Random, so that clients cannot aim keys at one hash chain. It also tells two clusters of
    /// one name apart.
    pub hash_seed: u64,
    pub lease_ms: u64,
    pub give_up_after_ms: u64,
    pub replace_after_ms: u64,
    pub recovery_plan: Strategy,
    pub recovery_rate: Option<NonZeroU64>,
}

/// Why a cluster cannot be defined as asked.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum SpecError {
    #[error("{code} needs at least {} nodes, not {nodes}", code.columns())]
    TooFewNodes { code: Code, nodes: usize },
    #[error("two nodes are named {0:?}, or have names with the same hash; rename one")]
    DuplicateNode(String),
    #[error(
        "{code} allows {} shards of a group per zone, so these zones hold only {room} of its {}; \
         add nodes in another zone",
        code.parity_columns(), code.columns()
    )]
    TooFewZones { code: Code, room: usize },
    #[error("workers and groups must be at least 1, and give at most {SLOTS} data columns")]
    GroupCount,
    #[error(
        "the memory limit leaves {quota_bytes} bytes per column, too little for items of \
         {max_value_bytes}; give more memory, or use fewer workers or a lower item size limit"
    )]
    ColumnTooSmall { quota_bytes: u64, max_value_bytes: u32 },
    #[error("a column holds at most 16 GiB, not {0} bytes; use more workers")]
    ColumnTooLarge(u64),
    #[error("the item size limit is at most {MAX_VALUE_BYTES} bytes")]
    ValueTooLarge,
    #[error("the lease must be at least {MIN_LEASE_MS} ms, and the give-up time at least 4 leases")]
    Timing,
    #[error("the cluster's definition is damaged")]
    Damaged,
}

impl Spec {
    /// Places groups on `seats` and shares each node's memory among its shards.
    pub fn define(settings: Settings, seats: Vec<Seat>) -> Result<(Spec, Layout), SpecError> {
        let Settings { code, workers, memory_bytes, max_value_bytes, .. } = settings;
        let groups = settings.groups.map_or(seats.len() * usize::from(workers), usize::from);
        let groups = u16::try_from(groups).map_err(|_| SpecError::GroupCount)?;
        let lanes = workers.min(groups);
        if lanes == 0 {
            return Err(SpecError::GroupCount);
        }
        Seat::check_names(&seats)?;
        let rotation = placement::rotate(code, &seats, &Vec::from_iter(0..seats.len()))?;
        let set = |group| rotation[usize::from(group / lanes) % rotation.len()].clone();
        let sets: Vec<_> = (0..groups).map(set).collect();
        let (shards, index_weight_percent) = placement::heaviest_load(code, seats.len(), &sets);
        let spec = Spec {
            name: settings.name,
            code,
            lanes,
            groups: groups.into(),
            limits: Limits {
                quota_bytes: memory_bytes / shards,
                index_weight_percent,
                max_value_bytes,
                evict: settings.evict,
                hash_seed: settings.hash_seed,
            },
            memory_bytes,
            run_units: (RUN_BYTES / code.unit_bytes()).max(1) as u32,
            lease_ms: settings.lease_ms,
            give_up_after_ms: settings.give_up_after_ms,
            replace_after_ms: settings.replace_after_ms,
            recovery_plan: settings.recovery_plan,
            recovery_rate: settings.recovery_rate,
        };
        spec.check()?;
        let layout = Layout::first(&spec, seats, sets);
        Ok((spec, layout))
    }

    /// Checks what the rest of the code relies on. Call it on a definition read from outside.
    pub fn check(&self) -> Result<(), SpecError> {
        const DAY_MS: u64 = 86_400_000;
        let Limits { quota_bytes, max_value_bytes, index_weight_percent, .. } = self.limits;
        let columns = self.groups as usize * self.code.data_columns();
        if !(1..=self.groups).contains(&self.lanes.into()) || columns > SLOTS.into() {
            Err(SpecError::GroupCount)
        } else if u64::from(max_value_bytes) > MAX_VALUE_BYTES as u64 {
            Err(SpecError::ValueTooLarge)
        } else if quota_bytes < u64::from(max_value_bytes) * 5 / 4 + 4096 {
            Err(SpecError::ColumnTooSmall { quota_bytes, max_value_bytes })
        } else if quota_bytes > MAX_QUOTA_BYTES {
            Err(SpecError::ColumnTooLarge(quota_bytes))
        } else if self.lease_ms < MIN_LEASE_MS
            || self.give_up_after_ms / 4 < self.lease_ms
            || self.give_up_after_ms.max(self.replace_after_ms) > 365 * DAY_MS
        {
            Err(SpecError::Timing)
        } else if !(1..=256).contains(&self.run_units) || index_weight_percent > 10_000 {
            Err(SpecError::Damaged)
        } else {
            Ok(())
        }
    }

    /// Whether groups have followers. If not, nothing is logged and no view ever changes.
    pub fn is_protected(&self) -> bool {
        self.code.parity_columns() > 0
    }

    /// The bytes of a column that one conversion job covers.
    pub fn run_bytes(&self) -> usize {
        self.run_units as usize * self.code.unit_bytes()
    }

    /// The length of every arena: the quota, in whole runs.
    pub fn arena_bytes(&self) -> usize {
        (self.limits.quota_bytes as usize).next_multiple_of(self.run_bytes())
    }

    /// One lane's share of the recovery rate.
    pub fn lane_recovery_rate(&self) -> Option<u64> {
        self.recovery_rate.map(|rate| rate.get().div_ceil(self.lanes.into()))
    }

    /// How long an owner may rely on a grant.
    pub fn lease_us(&self) -> u64 {
        self.lease_ms * 1000
    }

    /// How long the giver must honour a grant: a lease, and more than two clocks drift in one.
    pub fn grant_us(&self) -> u64 {
        self.lease_us() + self.lease_us() / 64
    }

    /// The interval of heartbeats.
    pub fn heartbeat_us(&self) -> u64 {
        self.lease_us() / 5
    }

    /// How long one linearizable read of the views lets a node serve without hearing whole groups.
    pub fn trust_us(&self) -> u64 {
        self.give_up_after_ms * 1000 / 2
    }
}
