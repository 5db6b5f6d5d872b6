//! What a node that has snapshot files says to a column's owner, and what it is told.

use serde::{Deserialize, Serialize};

use crate::slots::Slots;

/// Only a node's own control thread sends these, never a client.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Archive<'a> {
    /// What a node can restore the column from. It repeats this until the cue is `Open`.
    Offer {
        node: u32,
        /// How many nodes it knows of.
        nodes: u32,
        /// It last stopped with a snapshot of all that it had acknowledged.
        is_clean: bool,
        /// An encoded list of [`Cover`].
        #[serde(with = "serde_bytes")]
        covers: &'a [u8],
    },
    /// A series of [`Record`](super::Record).
    Load {
        ticket: u64,
        #[serde(with = "serde_bytes")]
        records: &'a [u8],
    },
    /// That was all of them. A flush was due at Unix second `flush_at`, unless that is 0.
    Loaded {
        ticket: u64,
        flush_at: u32,
        /// An encoded list of the clients whose logs may have later writes.
        #[serde(with = "serde_bytes")]
        loggers: &'a [u8],
    },
    /// A snapshot is safely on disk.
    Commit(Cover),
    /// Asks for the marks of the request's slot, and for a snapshot that is later than `after`.
    Inquire { after: Option<u64> },
}

/// Slots of which a snapshot holds every write up to `mark`, unless a later write has replaced it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cover {
    pub slots: Slots,
    pub mark: u64,
}

/// The marks of the two latest snapshots.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Watermarks {
    pub newest: u64,
    /// That of the older one, so that a damaged newest one loses nothing.
    pub durable: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Cue {
    /// The column is not being restored.
    Open,
    /// It needs nothing from this node for now.
    Wait,
    /// Send these slots, from the snapshot that has this mark for them.
    Send {
        ticket: u64,
        cover: Cover,
    },
    Taken,
    /// `has_failed`: the snapshot that was asked for could not be written.
    Standing {
        slots: Slots,
        marks: Watermarks,
        clock: u64,
        has_failed: bool,
    },
}
