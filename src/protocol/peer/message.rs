//! What peers say to each other.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};

use super::{Handover, Run, Scrub, Xid};
use crate::cluster::{
    Assignment, ColumnId, Epoch, Generation, GroupId, GroupReport, Node, Place, View,
};
use crate::code::plan::Recipe;
use crate::slots::Slots;
use crate::store::Outcome;

/// The byte streams of one link, most urgent first. Each has its own credits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Channel {
    Control,
    Log,
    Requests,
    Recovery,
}

impl Channel {
    pub const ALL: [Channel; 4] =
        [Channel::Control, Channel::Log, Channel::Requests, Channel::Recovery];
}

/// One frame.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Message<'a> {
    /// A committed view. It goes down a channel before the first message of its epoch, so no
    /// message ever waits for its view.
    View(Cow<'a, View>),
    Group {
        group: GroupId,
        epoch: Epoch,
        #[serde(borrow)]
        body: Body<'a>,
    },
    /// The sender is about to write its last snapshots. Its report says so too, if that gets through.
    Halting,
}

/// A message within one group and epoch.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Body<'a> {
    /// Gateway to owner.
    Request(#[serde(borrow)] Request<'a>),
    /// Owner to gateway.
    Reply { column: u8, sequence: u64, outcome: Outcome<'a> },
    /// Between a data column's owner and the other shards.
    Log { column: u8, step: Replication<'a> },
    /// Between the shards of a conversion job.
    Job { run: Run, step: Conversion<'a> },
    /// To and from the group's scrubber.
    Scrub(Scrub<'a>),
    /// Owner to gateway: the request has not taken effect here, and never will.
    Moved { column: u8, sequence: u64, news: Assignment },
    /// From a shard to any peer.
    Progress(Progress),
    /// Between a data column's owner, its former owners and its helpers.
    Handover { column: u8, step: Handover },
}

/// Where a shard stands, for operators and for the planning of a resize.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Progress {
    pub report: GroupReport,
    /// It owns a column, and has not been able to answer for it lately.
    pub is_stalled: bool,
}

/// A command on its way to the owner of its column.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Request<'a> {
    pub column: u8,
    /// Counts this gateway's requests to this column. A resent request keeps its number.
    pub sequence: u64,
    /// The gateway has the answer to every request below this number.
    pub confirmed: u64,
    /// The slots that it is about, and the generation under which the gateway expects them here.
    pub slots: Slots,
    pub generation: Generation,
    /// An encoded [`Errand`](super::Errand), so that a resend is a plain copy.
    #[serde(with = "serde_bytes")]
    pub errand: &'a [u8],
}

impl Request<'_> {
    /// What the gateway believes, given the group that it sent this to.
    pub fn assignment(&self, group: GroupId) -> Assignment {
        let id = ColumnId { group, column: self.column };
        Assignment { slots: self.slots, place: Place { id, generation: self.generation } }
    }
}

/// The log protocol. Each question from the owner is followed by its answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Replication<'a> {
    /// A piece of update `xid`. It counts as received with its last piece.
    Update {
        xid: Xid,
        stable: Xid,
        is_last: bool,
        #[serde(with = "serde_bytes")]
        entries: &'a [u8],
    },
    Ack {
        received: Xid,
    },
    /// Asks for a lease, timed from `asked_us` on the owner's clock.
    Heartbeat {
        stable: Xid,
        asked_us: u64,
    },
    Grant {
        asked_us: u64,
    },
    /// A new owner asks how far the log got.
    Sync,
    /// `None`: this follower is new, and no update ever waited for it.
    Synced {
        received: Option<Xid>,
    },
    /// Apply up to `stable` and discard the rest.
    Resume {
        stable: Xid,
    },
    Resumed {
        needs_index: bool,
    },
    /// An old owner tells its successor that it has stopped serving.
    Release,
}

/// The steps of a conversion job, in order.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Conversion<'a> {
    /// Target to leader.
    Want,
    /// Leader to every whole shard.
    Freeze,
    /// To the leader, after a newcomer's `Want` or before `Frozen`.
    Load(Load),
    /// What this shard holds for the run, and from an owner its part of the cut.
    Frozen { holds: u8, cut: Option<Cut> },
    /// Leader to the target and the helpers.
    Gather(Task),
    /// The next piece of a helper's result, to the next participant.
    Part {
        is_last: bool,
        #[serde(with = "serde_bytes")]
        piece: &'a [u8],
    },
    /// Target to leader.
    Installed,
    /// Leader to the owners.
    Thaw,
}

/// One column's part of a cut.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cut {
    /// Stable, and no later update touches the run.
    pub xid: Xid,
    /// The run lies above all that the column holds.
    pub is_zero: bool,
}

/// Everything a participant needs to play its part in a job.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Task {
    /// One per data column.
    pub cut: Vec<Cut>,
    pub recipe: Recipe,
    /// The recipe's helpers, then the target.
    pub participants: Vec<Node>,
    pub pace: Pace,
}

/// How fast the target may ask for runs that no client waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pace {
    /// Jobs in flight.
    pub window: u8,
    pub pause_us: u32,
}

/// How busy one lane of a node is, across all groups. Rates are in bytes per second.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Load {
    /// What recent jobs have asked of it.
    pub sent_bytes: u64,
    pub received_bytes: u64,
    /// What it receives on behalf of clients.
    pub client_rate: u64,
    /// How long until it is within the recovery rate again.
    pub pause_us: u32,
    /// Measured toward each of the view's roles; 0 if unknown.
    pub link_rates: Vec<u64>,
}

impl Body<'_> {
    /// The channel it travels on.
    pub fn channel(&self) -> Channel {
        match self {
            Body::Request(_) | Body::Reply { .. } | Body::Moved { .. } => Channel::Requests,
            Body::Log { step: Replication::Update { .. }, .. } => Channel::Log,
            Body::Job { step: Conversion::Part { .. }, .. } => Channel::Recovery,
            Body::Scrub(Scrub::Content(..) | Scrub::Offer(..) | Scrub::Rewrite(..)) => {
                Channel::Recovery
            }
            Body::Log { .. }
            | Body::Job { .. }
            | Body::Scrub(_)
            | Body::Progress(_)
            | Body::Handover { .. } => Channel::Control,
        }
    }
}
