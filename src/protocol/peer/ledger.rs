//! How the log changes a column's ledger: its native clients' sessions, and its snapshots.

use serde::{Deserialize, Serialize};

use crate::native::{LoggerId, Receipt, SessionId};
use crate::slots::Slots;
use crate::store::{Rank, Watermarks};

/// Applying one twice in a row changes nothing more, as an index copy requires.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Posting {
    Join {
        session: SessionId,
        logger: Option<LoggerId>,
        confirmed: u64,
        timestamp: u64,
    },
    Write {
        session: SessionId,
        sequence: u64,
        confirmed: u64,
        receipt: Receipt,
    },
    Forget(SessionId),
    Past(Slots, Past),
    Watermarks(Slots, Watermarks),
    /// The [era](Rank::era) of the column's snapshots from now on.
    Era(u64),
    /// The rank of the slots that were just sealed for a move. Later writes are the target's.
    Sealed(Rank),
}

/// Where the items of some slots have come from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Past {
    #[default]
    Unbroken,
    /// The slots are not served yet.
    Restoring,
    /// From a snapshot with this mark, or from none if it is 0, and from clients' logs.
    Restored { mark: u64, opened_at: u64 },
}
