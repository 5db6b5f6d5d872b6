//! What a client can ask of a column, whichever protocol it speaks.

use serde::{Deserialize, Serialize};

use super::archive::Archive;
use crate::native::Call;

/// One operation on one key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Command<'a> {
    /// 1 to 250 bytes; empty unless the action [has a key](Action::has_key).
    #[serde(with = "serde_bytes")]
    pub key: &'a [u8],
    #[serde(borrow)]
    pub action: Action<'a>,
}

/// Every `exptime` is as the client sent it; the owner turns it into a deadline by its own clock.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Action<'a> {
    /// Reads the item, and sets its deadline if `touch` is given. A value longer than `max_len`
    /// is reported as oversize and not touched, which is how a gateway bounds its buffers.
    Get {
        touch: Option<i64>,
        max_len: u32,
    },
    /// Writes a value.
    Store {
        mode: Mode,
        cas: Cas,
        flags: u32,
        exptime: i64,
        #[serde(with = "serde_bytes")]
        value: &'a [u8],
    },
    /// Removes the item, if its token equals `cas` where one is given.
    Delete {
        cas: Option<u64>,
    },
    Count(Count),
    Touch {
        exptime: i64,
    },
    /// Drops every item of the column, at once if `exptime` is not in the future.
    Flush {
        exptime: i64,
    },
    Fetch(Fetch),
    Invalidate(Invalidate),
    /// Lists some items. A gateway answers [`Outcome::Miss`](super::Outcome::Miss) for a position
    /// past the last column.
    List(Position),
    /// From a native client. Like the next, it is for the owner rather than its store.
    Call(#[serde(borrow)] Call<'a>),
    Archive(#[serde(borrow)] Archive<'a>),
}

/// What a write says about CAS tokens.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cas {
    /// The write applies only if the item has this token.
    pub expected: Option<u64>,
    /// The token that clients will see in place of the column's own.
    pub chosen: Option<u64>,
}

/// When a store applies, and what it does with the old value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Mode {
    Set,
    Add,
    Replace,
    Append,
    Prepend,
    /// A set that also applies if the expected token is lower than the item's, but is then stale.
    SetOrStale,
    AppendOrAdd,
    PrependOrAdd,
}

/// Changes a decimal counter.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Count {
    /// Down stops at 0, and up wraps at 2^64.
    pub is_down: bool,
    pub by: u64,
    pub cas: Cas,
    /// On a miss, the counter is created with this exptime and the value `initial`.
    pub vivify: Option<i64>,
    pub initial: u64,
    pub touch: Option<i64>,
    /// Reports the time to live as it was before the touch.
    pub reports_old_ttl: bool,
}

/// A read that describes the item, and may win the right to refresh it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fetch {
    /// As for [`Action::Get`]. `None`: the value is not wanted.
    pub max_len: Option<u32>,
    /// The client has the value with this token already.
    pub known_cas: Option<u64>,
    /// It does not count as a use.
    pub is_peek: bool,
    pub touch: Option<i64>,
    /// Reports the time to live as it was before the touch.
    pub reports_old_ttl: bool,
    /// `None`: it never wins.
    pub bid: Option<Bid>,
}

/// When a fetch wins, if no other has: on a stale item always, and as these fields say.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Bid {
    /// On a miss, for an empty item that it creates with this exptime.
    pub vivify: Option<i64>,
    /// The CAS token of that item.
    pub chosen_cas: Option<u64>,
    /// If the item expires before this exptime.
    pub recache: Option<i64>,
    /// `recache` is compared with the deadline that the touch sets.
    pub is_after_touch: bool,
}

/// Keeps an item, under a new CAS token, but marks it as stale, empties it, or both.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Invalidate {
    pub cas: Cas,
    pub makes_stale: bool,
    /// Empties the value, and gives it these flags.
    pub empty_with_flags: Option<u32>,
    pub touch: Option<i64>,
}

/// How far a listing of the whole cluster has got. It holds across a takeover.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Position {
    /// Counts the data columns of all groups.
    pub column: u16,
    pub cursor: u32,
}

impl Action<'_> {
    /// Whether the answer may carry a value. A retry runs such an action again; any other is
    /// answered from the log, so that it takes effect once.
    pub fn is_read(&self) -> bool {
        matches!(self, Action::Get { .. } | Action::Fetch(_) | Action::List(_))
    }

    /// Whether it is meant to change an item. A read that touches is both. A fetch also changes
    /// one if it wins, which only [its column](super::Column::would_win) can tell.
    pub fn is_write(&self) -> bool {
        !self.is_read() || self.touch().is_some()
    }

    /// Whether it is about one item rather than a whole column.
    pub fn has_key(&self) -> bool {
        match self {
            Action::Flush { .. } | Action::List(_) | Action::Archive(_) => false,
            Action::Call(call) => call.slot().is_none(),
            _ => true,
        }
    }

    /// Whether a store can run it alone.
    pub fn is_plain(&self) -> bool {
        !matches!(self, Action::Call(_) | Action::Archive(_))
    }

    /// The exptime that a read sets.
    pub fn touch(&self) -> Option<i64> {
        match *self {
            Action::Get { touch, .. } | Action::Fetch(Fetch { touch, .. }) => touch,
            _ => None,
        }
    }

    /// The longest value that its answer may bring.
    pub fn value_limit(&self) -> u32 {
        match *self {
            Action::Get { max_len, .. } | Action::Fetch(Fetch { max_len: Some(max_len), .. }) => {
                max_len
            }
            _ => 0,
        }
    }

    /// Bounds the value that a read may bring.
    pub fn limit_value(&mut self, len: u32) {
        if let Action::Get { max_len, .. } | Action::Fetch(Fetch { max_len: Some(max_len), .. }) =
            self
        {
            *max_len = len;
        }
    }
}

impl Cas {
    /// Expects this token, if one is given, and chooses none.
    pub fn expecting(expected: Option<u64>) -> Cas {
        Cas { expected, chosen: None }
    }

    pub(super) fn allows(self, token: u64) -> bool {
        self.expected.is_none_or(|expected| expected == token)
    }
}
