//! What a node can do now. Every health signal follows from this.
//!
//! The records may be old, and may lack the report of a node that serves well. So they are weighed
//! against what the workers hear from their peers.

use std::collections::BTreeSet;
use std::time::Duration;

use super::State;
use crate::cluster::{ColumnId, Node, Records};
use crate::node::{Counters, Heard};
use crate::server::coordinator::Reading;
use crate::sys::clock;

/// Confirmations come at least once a second.
const STALE_MS: u64 = 3000;
/// Even an idle worker turns ten times a second.
const STUCK: Duration = Duration::from_secs(2);
const CUT_OFF: &str = "cut off from its peers";

pub struct Health {
    /// How long ago the coordinator last confirmed the records.
    pub age_ms: Option<u64>,
    /// The peers that this node does not hear.
    pub suspects: BTreeSet<Node>,
    /// Why some keys cannot be served through this node.
    pub fault: Option<&'static str>,
    /// It needs peers, and has no link to any. That shows sooner than their silence does.
    pub is_unlinked: bool,
    pub counters: Counters,
}

impl Health {
    pub fn of(State { node, reading, report, workers, .. }: &State) -> Health {
        let Reading { records, asked_us, .. } = &*reading.borrow();
        let age_ms = asked_us.map(|asked_us| (clock::mono_us() - asked_us) / 1000);
        let (is_stale, counters) = (is_stale(age_ms), workers.stats().counters);
        let needs_peers = needs_peers(records, *node);
        let fault = if workers.most_stalled().1 >= STUCK {
            Some("a worker is stuck")
        } else if !has_owners(records, is_stale, &workers.heard()) {
            Some("a column has no serving owner")
        } else if needs_peers && !is_stale && records.is_outvoted(*node) {
            Some(CUT_OFF)
        } else if counters.columns_unreachable + counters.columns_timed_out > 0 {
            Some("a column does not answer")
        } else {
            None
        };
        Health {
            age_ms,
            suspects: report.borrow().iter().flat_map(|it| &it.suspects).copied().collect(),
            fault,
            is_unlinked: needs_peers && counters.peer_links_tcp + counters.peer_links_rdma == 0,
            counters,
        }
    }

    /// Why clients should not be sent to this node.
    pub fn obstacle(&self) -> Option<&'static str> {
        self.fault.or(self.is_unlinked.then_some(CUT_OFF))
    }
}

pub fn is_stale(age_ms: Option<u64>) -> bool {
    age_ms.is_some_and(|age_ms| age_ms > STALE_MS)
}

fn columns(records: &Records) -> impl Iterator<Item = ColumnId> {
    records.layout.map.assignments().map(|assignment| assignment.place.id)
}

/// Whether every slot has an owner that has begun to serve it.
fn has_owners(records: &Records, is_stale: bool, heard: &[Heard]) -> bool {
    let served: BTreeSet<_> = heard.iter().filter_map(|heard| heard.serves).collect();
    columns(records).all(|id| match records.owner_report(id) {
        Some(report) => report.serving || (is_stale && served.contains(&id)),
        None => served.contains(&id),
    })
}

/// The last node of a cluster of copies does not.
fn needs_peers(records: &Records, node: Node) -> bool {
    columns(records).any(|ColumnId { group, column }| {
        let view = records.views.get(&group);
        view.is_none_or(|view| {
            view.owner(column) != Some(node) || view.followers(column).count() > 0
        })
    })
}
