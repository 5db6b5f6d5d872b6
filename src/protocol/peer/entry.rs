//! What a column's log holds. One update is a sequence of entries, applied together or not at all.

use serde::{Deserialize, Serialize};

use crate::cluster::Node;
use crate::store::{Change, Item, Outcome, Summary};

/// One step of an update.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Entry<'a> {
    Change(#[serde(borrow)] Change<'a>),
    /// How a gateway's write ended. It shares an update with the write's changes.
    Result {
        gateway: Node,
        sequence: u64,
        confirmed: u64,
        outcome: Outcome<'a>,
    },
    /// Starts an index copy. The copy travels in the log, so it needs no ordering of its own
    /// against writes; followers that have the index skip it.
    CopyBegin(Summary),
    CopyItem(Item<'a>),
    CopyEnd,
}
