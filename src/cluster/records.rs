//! What the coordinator holds: the definition, the views, and what each node says of itself.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use super::{
    ColumnId, Epoch, Generation, GroupId, Layout, Predecessors, ProcessId, Seat, Spec, View,
};

/// A node's name, shortened for frames and views.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(transparent)]
pub struct NodeId(pub u32);

impl NodeId {
    /// The low 32 bits of the name's XXH3-64.
    pub fn of(name: &str) -> NodeId {
        NodeId(xxhash_rust::xxh3::xxh3_64(name.as_bytes()) as u32)
    }
}

/// One run of one node. A restart is a new `Node`, since it remembers nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Node {
    pub id: NodeId,
    /// Given by the coordinator: higher than that of every node that registered before.
    pub incarnation: u64,
}

/// How to reach a node. It outlives the process, until the node restarts or is removed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Registration {
    pub node: Node,
    pub name: String,
    pub zone: Option<String>,
    /// It takes a seat only in another's place.
    pub spare: bool,
    pub client_address: SocketAddr,
    pub admin_address: SocketAddr,
    /// One per worker. Lane l is on worker l modulo their number.
    pub peer_addresses: Vec<SocketAddr>,
    #[serde(default)]
    pub process: Option<ProcessId>,
    #[serde(default)]
    pub predecessors: Predecessors,
}

#[cfg(test)]
impl Registration {
    /// A node of one worker, with `address` for every purpose.
    pub fn plain(node: Node, name: String, address: SocketAddr) -> Registration {
        Registration {
            node,
            name,
            zone: None,
            spare: false,
            client_address: address,
            admin_address: address,
            peer_addresses: vec![address],
            process: None,
            predecessors: Predecessors::default(),
        }
    }
}

/// What a running node tells the controller.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Report {
    /// Peers that have gone silent.
    pub suspects: BTreeSet<Node>,
    /// The groups in which it has a shard, or a column is vacant.
    pub groups: Vec<GroupReport>,
    /// No request that it sent by an older layout is still unanswered.
    pub routes_by: Option<Generation>,
    /// It is about to stop, and wants its columns taken over first.
    pub leaving: bool,
    /// It is about to write its last snapshots, so no column of its groups may change hands.
    #[serde(default)]
    pub halting: bool,
    /// It wants its seat moved to a spare, with no loss of redundancy.
    pub draining: bool,
}

/// Where a node stands in one group.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct GroupReport {
    pub group: GroupId,
    /// The view it has adopted.
    pub epoch: Epoch,
    /// It has a shard in that view.
    pub has_shard: bool,
    /// It owns a column, and all followers have resumed.
    pub serving: bool,
    /// It would be serving, but its column is being restored from snapshots.
    #[serde(default)]
    pub restoring: bool,
    /// Its shard has every unit and every index that its role calls for.
    pub complete: bool,
    /// Bytes in use that are still to convert. For display only.
    pub remaining_bytes: u64,
    /// Bytes in use that are converted. For display only.
    pub converted_bytes: u64,
    /// About how much of its quota the column that it owns has used.
    pub used_bytes: u64,
    /// The generation of the column's slot move, once the slots are at their target for good.
    pub handed_over: Generation,
    /// What it has sent for that move.
    pub moved_bytes: u64,
    /// The target of that move has refused an item for lack of room.
    #[serde(default)]
    pub waits_for_room: bool,
}

impl GroupReport {
    /// This report, with the figures that change all the time taken from `other`.
    pub fn with_sizes_of(&self, other: &GroupReport) -> GroupReport {
        let GroupReport { remaining_bytes, converted_bytes, used_bytes, .. } = *other;
        // That of a finished move is final, and goes into the layout.
        let moved_bytes = if self.handed_over == 0 { other.moved_bytes } else { self.moved_bytes };
        GroupReport { remaining_bytes, converted_bytes, used_bytes, moved_bytes, ..*self }
    }
}

impl Report {
    pub fn accuses(&self, node: Node) -> bool {
        self.suspects.contains(&node)
    }

    /// Adds what another worker of the same node reports.
    pub fn merge(&mut self, other: &Report) {
        self.suspects.extend(&other.suspects);
        self.routes_by = self.routes_by.into_iter().chain(other.routes_by).min();
        self.groups.extend(&other.groups);
        self.groups.sort_by_key(|report| report.group);
    }
}

/// A registered node.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    pub registration: Registration,
    /// `None` while the coordinator does not hear from it. That alone is no sign of death.
    pub report: Option<Report>,
    /// The process is known to have ended, not merely suspected of it.
    pub exited: bool,
}

impl Member {
    /// The seat that it would take.
    pub fn seat(&self) -> Seat {
        Seat { name: self.registration.name.clone(), zone: self.registration.zone.clone() }
    }
}

/// One consistent reading of the coordinator.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Records {
    pub spec: Spec,
    pub layout: Layout,
    pub members: BTreeMap<NodeId, Member>,
    /// Empty until every seat has a node.
    pub views: BTreeMap<GroupId, View>,
    /// No removed node had a higher incarnation.
    pub removed_through: u64,
}

impl Records {
    /// A cluster that no node has joined.
    pub fn new(spec: Spec, layout: Layout) -> Records {
        Records {
            spec,
            layout,
            members: BTreeMap::new(),
            views: BTreeMap::new(),
            removed_through: 0,
        }
    }

    /// The record of exactly this run of a node.
    pub fn member(&self, node: Node) -> Option<&Member> {
        self.members.get(&node.id).filter(|member| member.registration.node == node)
    }

    /// The name that a node has registered.
    pub fn name_of(&self, id: NodeId) -> Option<&str> {
        self.members.get(&id).map(|member| member.registration.name.as_str())
    }

    /// The nodes that report `node` as silent.
    pub fn accusers(&self, node: Node) -> impl Iterator<Item = &Member> {
        self.members
            .values()
            .filter(move |member| member.report.as_ref().is_some_and(|report| report.accuses(node)))
    }

    /// Rises whenever a node registers, which raises the highest incarnation, ends or is removed.
    pub fn roster_version(&self) -> u64 {
        let newest = self.members.values().map(|member| member.registration.node.incarnation).max();
        let running = self.members.values().filter(|member| !member.exited).count();
        newest
            .unwrap_or(0)
            .max(self.removed_through)
            .saturating_mul(2)
            .saturating_sub(running as u64)
    }

    /// Forgets a node.
    pub fn remove(&mut self, node: Node) {
        self.members.remove(&node.id);
        self.removed_through = self.removed_through.max(node.incarnation);
    }

    /// What `node` last said, if the coordinator hears it.
    pub fn report(&self, node: Node) -> Option<&Report> {
        self.member(node)?.report.as_ref()
    }

    /// What `node` last said about `group`.
    pub fn group_report(&self, node: Node, group: GroupId) -> Option<&GroupReport> {
        self.report(node)?.groups.iter().find(|report| report.group == group)
    }

    /// Whether `node` has a shard in any group.
    pub fn has_shards(&self, node: Node) -> bool {
        self.views_with(node).next().is_some()
    }

    pub fn columns_owned_by(&self, node: Node) -> impl Iterator<Item = ColumnId> {
        let owned =
            move |view: &View| Some(ColumnId { group: view.group, column: view.owned_by(node)? });
        self.views.values().filter_map(owned)
    }

    /// What the owner of a data column last said about it.
    pub fn owner_report(&self, id: ColumnId) -> Option<&GroupReport> {
        self.group_report(self.views.get(&id.group)?.owner(id.column)?, id.group)
    }

    pub fn is_halting(&self, node: Node) -> bool {
        self.report(node).is_some_and(|report| report.halting)
    }

    /// Whether `node` has reported something that passes `test`, in the very epoch of `view`.
    pub fn says(&self, node: Node, view: &View, test: fn(&GroupReport) -> bool) -> bool {
        self.group_report(node, view.group).is_some_and(|it| it.epoch == view.epoch && test(it))
    }

    pub fn views_with(&self, node: Node) -> impl Iterator<Item = &View> {
        self.views.values().filter(move |view| view.role(node).is_some())
    }

    /// Whether every slot has an owner that serves it.
    pub fn is_serving(&self) -> bool {
        let mut columns = self.layout.map.assignments().map(|assignment| assignment.place.id);
        columns.all(|id| self.owner_report(id).is_some_and(|report| report.serving))
    }
}
