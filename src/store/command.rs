//! What a client can ask of a column, whichever protocol it speaks, and the answers.

use serde::{Deserialize, Serialize};

/// One operation on one key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Command<'a> {
    /// 1 to 250 bytes; empty for [`Action::Flush`].
    #[serde(with = "serde_bytes")]
    pub key: &'a [u8],
    #[serde(borrow)]
    pub action: Action<'a>,
}

/// Every `exptime` is as the client sent it; the owner turns it into a deadline by its own clock.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Action<'a> {
    /// Reads the item, and sets its deadline if `touch` is given. A value longer than `max_len`
    /// gets [`Outcome::Oversize`] and no touch, which is how a gateway bounds its buffers.
    Get {
        touch: Option<i64>,
        max_len: u32,
    },
    /// Writes a value, if the item's token equals `cas` where one is given.
    Store {
        mode: Mode,
        cas: Option<u64>,
        flags: u32,
        exptime: i64,
        #[serde(with = "serde_bytes")]
        value: &'a [u8],
    },
    Delete,
    /// Adds to a decimal counter, wrapping at 2^64.
    Increment {
        by: u64,
    },
    /// Subtracts from a decimal counter, stopping at 0.
    Decrement {
        by: u64,
    },
    Touch {
        exptime: i64,
    },
    /// Drops every item of the column, at once if `exptime` is not in the future.
    Flush {
        exptime: i64,
    },
}

/// When a store applies, and what it does with the old value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Mode {
    Set,
    Add,
    Replace,
    Append,
    Prepend,
}

impl Action<'_> {
    /// Whether the answer may carry a value. A retry runs such an action again; any other is
    /// answered from the log, so that it takes effect once.
    pub fn is_read(&self) -> bool {
        matches!(self, Action::Get { .. })
    }

    /// Whether it may change an item. A read that touches is both.
    pub fn is_write(&self) -> bool {
        !matches!(self, Action::Get { touch: None, .. })
    }
}

/// The answer to a [`Command`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Outcome<'a> {
    Hit {
        flags: u32,
        /// Unix seconds; 0 never expires.
        deadline: u32,
        cas: u64,
        #[serde(with = "serde_bytes")]
        value: &'a [u8],
    },
    /// The value is longer than the read allowed.
    Oversize {
        len: u32,
    },
    /// No such item: a read's miss, or `NOT_FOUND`.
    Miss,
    Stored {
        cas: u64,
    },
    /// The mode's condition failed, or an append would pass the item size limit.
    NotStored,
    /// The CAS token differs.
    Exists,
    /// Deleted, touched or flushed.
    Done,
    Counter {
        value: u64,
        cas: u64,
    },
    NotNumeric,
    /// The value can never fit in a column, or the column is full and may not evict.
    OutOfMemory,
    /// The key's column was lost and has no host yet.
    Unavailable,
}
