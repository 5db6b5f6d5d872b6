//! What a column's log holds. One update is a sequence of entries, applied together or not at all.

use serde::{Deserialize, Serialize};

use super::{Attempt, Posting};
use crate::cluster::{Assignment, Generation, Node};
use crate::slots::Slots;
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
    Term(Term),
    Posting(Posting),
}

/// A change in which slots the column serves.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Term {
    /// The slots are served there from now on, be that this column or another.
    Place(Assignment),
    /// The slots are no longer served here, and are on their way there.
    Seal(Assignment),
    Expect(Arrival),
    /// The sealed slots are served here again. Their target has not opened them.
    Unseal,
}

/// An attempt to move slots here.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Arrival {
    pub slots: Slots,
    pub generation: Generation,
    pub attempt: Attempt,
    /// When it began. A flush of the whole column takes the copies too, and so ends the attempt.
    pub flushed_cas: u64,
}
