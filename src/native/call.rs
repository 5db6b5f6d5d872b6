//! What a native client asks of a column's owner, beyond reads.
//!
//! A client writes within a *session* with one column. The column remembers how the session's
//! recent writes ended, so a resent one takes effect once. A column that has lost or never had the
//! session answers [`Answer::Stranger`], and that is how a client learns of a restore.

use serde::{Deserialize, Serialize};

use crate::slots::Slots;

/// Chosen by the column, and never used twice.
pub type SessionId = u64;
/// Chosen by a client that keeps a write log, so that a restore can wait for it.
pub type LoggerId = u64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Call<'a> {
    /// Starts a session with the column that has the first slot of `at`.
    Join { at: Slots, nonce: u64, logger: Option<LoggerId> },
    /// The client waits for none of the session's writes below `confirmed`.
    Write {
        session: SessionId,
        sequence: u64,
        confirmed: u64,
        #[serde(borrow)]
        write: Write<'a>,
    },
    /// What an acknowledged write left under the key. `None`: nothing.
    Replay {
        session: SessionId,
        timestamp: u64,
        #[serde(borrow)]
        state: Option<State<'a>>,
    },
    /// The client has dropped its writes to `slots` up to this timestamp, trusting a snapshot.
    Trimmed { session: SessionId, slots: Slots, through: u64 },
    /// Asks for the durable mark, and says that the session has nothing more to replay.
    Poll { session: SessionId, at: Slots },
}

/// Each `exptime` is as in memcached.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Write<'a> {
    Store {
        condition: Condition,
        flags: u32,
        exptime: i64,
        #[serde(with = "serde_bytes")]
        value: &'a [u8],
    },
    Extend {
        is_prefix: bool,
        #[serde(with = "serde_bytes")]
        value: &'a [u8],
    },
    Delete {
        cas: Option<u64>,
    },
    Count {
        is_down: bool,
        by: u64,
    },
    Touch {
        exptime: i64,
    },
}

/// When a store applies.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Condition {
    Always,
    Absent,
    Present,
    Cas(u64),
}

/// An item, but for its key and timestamp.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct State<'a> {
    pub flags: u32,
    /// Unix seconds; 0 never expires.
    pub deadline: u32,
    #[serde(with = "serde_bytes")]
    pub value: &'a [u8],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Answer {
    /// `slots` are the column's slots around the one asked about.
    Joined {
        session: SessionId,
        slots: Slots,
        /// A restore may have undone writes up to this timestamp.
        restored_at: u64,
    },
    Written(Receipt),
    /// To a replay, and to [`Call::Trimmed`].
    Noted,
    Polled {
        slots: Slots,
        /// Two snapshots each hold every write to `slots` up to this timestamp.
        durable: u64,
        /// The column's latest timestamp.
        clock: u64,
    },
    /// The column does not know the session, or the write is one that the client has confirmed.
    /// The call has had no effect.
    Stranger,
    /// The column is vacant or being restored. The call has had no effect.
    Early,
}

/// How a write ended, and with that what it left under its key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Receipt {
    pub verdict: Verdict,
    /// The CAS token of what was stored. It is above that of every earlier write to the slot.
    pub timestamp: u64,
    pub flags: u32,
    pub deadline: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Verdict {
    Applied,
    /// The value is now this number, padded with spaces to `len` bytes.
    Counted {
        value: u64,
        len: u32,
    },
    Missing,
    /// The item is there but should not be, or has another token.
    Conflict,
    NotNumeric,
    /// A plain store that ends so has removed the old value.
    NoRoom,
}

impl<'a> Call<'a> {
    /// The slot that it is about, if it has no key.
    pub fn slot(&self) -> Option<u16> {
        match *self {
            Call::Join { at, .. } | Call::Poll { at, .. } | Call::Trimmed { slots: at, .. } => {
                Some(at.start())
            }
            Call::Write { .. } | Call::Replay { .. } => None,
        }
    }

    /// The value that it carries, or no bytes.
    pub fn value(&self) -> &'a [u8] {
        match *self {
            Call::Write { write, .. } => write.value(),
            Call::Replay { state: Some(state), .. } => state.value,
            _ => &[],
        }
    }
}

impl<'a> Write<'a> {
    pub fn value(&self) -> &'a [u8] {
        match *self {
            Write::Store { value, .. } | Write::Extend { value, .. } => value,
            _ => &[],
        }
    }
}
