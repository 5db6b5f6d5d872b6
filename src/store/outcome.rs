//! The answers to commands.

use serde::{Deserialize, Serialize};

use super::archive::Cue;
use crate::native::Answer;

/// The answer to a [`Command`](super::Command).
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
        len: u32,
    },
    /// The mode's condition failed, or an append would pass the item size limit.
    NotStored,
    /// The CAS token differs.
    Exists,
    /// Deleted, invalidated, touched or flushed.
    Done,
    Counter {
        value: u64,
        cas: u64,
        ttl_secs: Option<u32>,
    },
    NotNumeric,
    /// The value can never fit in a column, or the column is full and may not evict.
    OutOfMemory,
    /// The key's column was lost, and has no host yet or is being restored.
    Unavailable,
    /// A fetch's hit. The value is empty unless it was wanted.
    Found {
        about: About,
        #[serde(with = "serde_bytes")]
        value: &'a [u8],
    },
    /// A series of [`Listed`](super::Listed) items, and the cursor unless the column is done.
    Listing {
        next: Option<u32>,
        #[serde(with = "serde_bytes")]
        items: &'a [u8],
    },
    Answer(Answer),
    Cue(Cue),
    /// The gateway has stopped waiting for the column. A write may have taken effect, or may yet.
    TimedOut,
}

/// An item, as a fetch describes it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct About {
    pub flags: u32,
    pub len: u32,
    pub cas: u64,
    /// Of its last write. It is `cas` too, unless a client chose that.
    pub timestamp: u64,
    /// `None`: it never expires.
    pub ttl_secs: Option<u32>,
    /// Since it was last written.
    pub age_secs: u32,
    /// This owner has served it before.
    pub was_fetched: bool,
    pub is_stale: bool,
    pub claim: Claim,
}

/// Who has the right to refresh an item.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Claim {
    Nobody,
    Caller,
    Another,
}

impl Outcome<'_> {
    /// The same outcome without a borrow, unless it has bytes.
    pub fn detach(&self) -> Option<Outcome<'static>> {
        Some(match *self {
            Outcome::Found { about, value: [] } => Outcome::Found { about, value: &[] },
            Outcome::Hit { .. } | Outcome::Found { .. } | Outcome::Listing { .. } => return None,
            Outcome::Oversize { len } => Outcome::Oversize { len },
            Outcome::Miss => Outcome::Miss,
            Outcome::Stored { cas, len } => Outcome::Stored { cas, len },
            Outcome::NotStored => Outcome::NotStored,
            Outcome::Exists => Outcome::Exists,
            Outcome::Done => Outcome::Done,
            Outcome::Counter { value, cas, ttl_secs } => Outcome::Counter { value, cas, ttl_secs },
            Outcome::NotNumeric => Outcome::NotNumeric,
            Outcome::OutOfMemory => Outcome::OutOfMemory,
            Outcome::Unavailable => Outcome::Unavailable,
            Outcome::TimedOut => Outcome::TimedOut,
            Outcome::Answer(answer) => Outcome::Answer(answer),
            Outcome::Cue(cue) => Outcome::Cue(cue),
        })
    }

    /// The value that a read brought.
    pub fn value(&self) -> Option<&[u8]> {
        match self {
            Outcome::Hit { value, .. } | Outcome::Found { value, .. } => Some(value),
            _ => None,
        }
    }

    /// What to remember of a fetch, if it won.
    pub fn win(&self) -> Option<Outcome<'static>> {
        match *self {
            Outcome::Found { about: about @ About { claim: Claim::Caller, .. }, .. } => {
                Some(Outcome::Found { about, value: &[] })
            }
            _ => None,
        }
    }

    /// A fetch that runs again finds its own claim. It stands if the item is still the one won.
    pub fn restore_win(&mut self, win: &Outcome<'_>) {
        if let (Outcome::Found { about, .. }, Outcome::Found { about: won, .. }) = (self, win)
            && (about.claim, about.cas) == (Claim::Another, won.cas)
        {
            about.claim = Claim::Caller;
        }
    }

    /// The same outcome with a CAS token of 0.
    pub fn without_cas(mut self) -> Self {
        if let Outcome::Hit { cas, .. }
        | Outcome::Stored { cas, .. }
        | Outcome::Counter { cas, .. }
        | Outcome::Found { about: About { cas, .. }, .. } = &mut self
        {
            *cas = 0;
        }
        self
    }
}
