//! The messages of a scrub, and what one finds.

use serde::{Deserialize, Serialize};

use super::{Cut, Run};

/// Each question from the scrubber is followed by its answer.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Scrub<'a> {
    /// Any node to the scrubber. The number comes back with the findings.
    Start(u64),
    Finished(u64, Box<Findings>),
    Freeze(Run),
    Frozen(Run, Cut),
    /// Send the run as of this cut.
    Read(Run, Vec<Cut>),
    Content(Run, #[serde(with = "serde_bytes")] &'a [u8]),
    /// To an owner: the run as the other columns have it. Take it if the checksums prefer it.
    Offer(Run, #[serde(with = "serde_bytes")] &'a [u8]),
    Judged {
        run: Run,
        is_taken: bool,
    },
    /// To a parity shard: the run as the data has it.
    Rewrite(Run, #[serde(with = "serde_bytes")] &'a [u8]),
    Rewritten(Run),
    Thaw(Run),
    /// To an owner: check every value, and drop those that fail.
    Verify,
    Verified {
        values: u64,
        dropped: u64,
    },
}

/// The result of scrubbing one group.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Findings {
    /// Units whose parity was compared with their data.
    pub units: u64,
    /// Units that disagreed. All agree again afterwards.
    pub bad_units: u64,
    /// The first of them.
    pub examples: Vec<BadUnit>,
    /// Values whose checksum was checked.
    pub values: u64,
    /// Values that could not be repaired, and now miss.
    pub dropped_values: u64,
}

/// A unit whose columns disagreed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct BadUnit {
    pub unit: u64,
    /// The columns that were rewritten.
    pub repaired: Vec<u8>,
}
