//! What shards tell every peer with their heartbeats: their sizes, and whether they can answer.
//!
//! So neither has to pass through the coordinator, and a node that has lost the coordinator still
//! knows what it can serve. Nothing here bears on safety.

use crate::cluster::{ColumnId, Epoch, GroupReport, Node, View};
use crate::group::{Context, Shard};
use crate::node::links::Links;
use crate::protocol::peer::{Body, Progress};

/// An owner that cannot answer at one heartbeat may only have been changing epochs.
const STALLED_HEARTBEATS: u32 = 2;
/// Two leases, by when a controller that can act has dropped a silent shard.
const OVERDUE_HEARTBEATS: u32 = 10;

/// What a shard has last said of itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Heard {
    pub node: Node,
    pub report: GroupReport,
    /// The column that it serves, in the latest view that the hearer knows.
    pub serves: Option<ColumnId>,
}

/// One group's news.
#[derive(Default)]
pub struct Gossip {
    /// At most one for each shard of the view, our own too.
    latest: Vec<(Node, Progress)>,
    /// The epoch that the two counts are of.
    epoch: Epoch,
    /// For how many heartbeats our own shard has owned a column, and could not answer.
    stalled_heartbeats: u32,
    /// For how many heartbeats some shard has been silent to us.
    silent_heartbeats: u32,
}

impl Gossip {
    pub fn hear(&mut self, from: Node, progress: Progress, view: &View) {
        self.latest.retain(|&(node, _)| node != from && view.role(node).is_some());
        self.latest.extend(view.role(from).map(|_| (from, progress)));
    }

    /// Call it every heartbeat, before [`Gossip::assess`].
    pub fn count_heartbeat(&mut self, view: &View, links: &Links) {
        if std::mem::replace(&mut self.epoch, view.epoch) != view.epoch {
            (self.stalled_heartbeats, self.silent_heartbeats) = (0, 0);
        }
        count(&mut self.silent_heartbeats, view.roles.iter().any(|role| !links.hears(role.node)));
    }

    /// What our own shard has to say now. `sizes` are its latest.
    pub fn assess(&mut self, shard: &Shard, sizes: GroupReport, cx: &Context<'_>) -> Progress {
        count(&mut self.stalled_heartbeats, shard.is_stalled(cx));
        let mut report = GroupReport { group: cx.view.group, epoch: cx.view.epoch, ..sizes };
        shard.report(&mut report);
        let progress =
            Progress { report, is_stalled: self.stalled_heartbeats >= STALLED_HEARTBEATS };
        self.hear(cx.me, progress, cx.view);
        progress
    }

    /// Only to the peers that are sent something anyway, so that it adds no packets.
    pub fn tell(progress: Progress, view: &View, links: &mut Links) {
        links.sending().for_each(|link| link.send(view, Body::Progress(progress), None));
    }

    pub fn heard<'a>(&'a self, view: &'a View) -> impl Iterator<Item = Heard> {
        self.latest.iter().map(|&(node, Progress { report, .. })| {
            let owned =
                view.owned_by(node).filter(|_| report.serving && report.epoch == view.epoch);
            Heard {
                node,
                report,
                serves: owned.map(|column| ColumnId { group: view.group, column }),
            }
        })
    }

    /// Whether it is known that a request for `column` would wait or fail.
    pub fn is_unreachable(&self, column: u8, view: &View, links: &Links) -> bool {
        let Some(owner) = view.owner(column) else { return true };
        let is_stalled = |&(node, Progress { report, is_stalled }): &(Node, Progress)| {
            node == owner && report.epoch == view.epoch && is_stalled
        };
        view.followers(column).chain([owner]).any(|node| !links.hears(node))
            || self.latest.iter().any(is_stalled)
    }

    /// What the view tolerates, less the silent shards that should have left it by now.
    pub fn tolerates(&self, view: &View, links: &Links) -> usize {
        let is_overdue = self.epoch == view.epoch && self.silent_heartbeats >= OVERDUE_HEARTBEATS;
        view.tolerates_without(|node| is_overdue && !links.hears(node))
    }
}

/// Counts the times in a row that something `holds`.
fn count(times: &mut u32, holds: bool) {
    *times = if holds { times.saturating_add(1) } else { 0 };
}
