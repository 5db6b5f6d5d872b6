//! `/status`: the records, less what must stay secret, such as the hash seed.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use super::health::{Health, is_stale};
use super::progress::{Progress, Stopwatch};
use super::resize::ResizeStatus;
use crate::cluster::{
    Assignment, Epoch, GroupId, Member, Node, NodeId, Records, Role, Seat, State, View,
};
use crate::node::Counters;
use crate::server::coordinator::{Condition, Reading};

/// The cluster as one node sees it.
#[derive(Serialize, Deserialize)]
pub struct Status {
    pub cluster: String,
    pub code: String,
    pub lanes: u16,
    pub lease_ms: u64,
    #[serde(default = "usual_give_up_after_ms")]
    pub give_up_after_ms: u64,
    pub memory_bytes: u64,
    /// The node that answers.
    pub node: String,
    /// `None` also when the controller is no node, as under `xorcache local`.
    pub controller: Option<String>,
    /// How long ago the coordinator last confirmed all this.
    pub age_ms: Option<u64>,
    /// `None` under any other coordinator.
    #[serde(default)]
    pub etcd: Option<Condition>,
    /// What is wrong that the other fields do not show at a glance, in sentences.
    #[serde(default)]
    pub warnings: Vec<String>,
    /// Every key can be served through this node.
    pub serving: bool,
    /// Every shard is complete and at home, on a node in good health, and failover would work.
    pub whole: bool,
    pub tolerates: usize,
    pub rebuilding: usize,
    pub progress: Option<Progress>,
    /// How often a data column has been given up since the cluster was defined.
    pub columns_lost: u64,
    pub columns_vacant: usize,
    pub resizing: bool,
    /// The resize under way, or the last one.
    pub resize: Option<ResizeStatus>,
    pub nodes: Vec<NodeStatus>,
    pub groups: Vec<GroupStatus>,
}

#[derive(Default, Serialize, Deserialize)]
pub struct NodeStatus {
    pub name: String,
    pub incarnation: Option<u64>,
    pub zone: Option<String>,
    pub state: NodeState,
    pub seated: bool,
    pub shards: usize,
    /// Those of the columns that it owns.
    pub slots: usize,
    pub client_address: Option<SocketAddr>,
    pub admin_address: Option<SocketAddr>,
    pub suspects: Vec<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum NodeState {
    Running,
    /// Running, with no seat.
    Spare,
    /// It will get a new seat.
    Joining,
    /// The cluster is shrinking to do without it.
    Removing,
    Draining,
    Drained,
    Leaving,
    /// Some peers do not hear it.
    Suspected,
    /// Its peers hear it, but the coordinator does not.
    Silent,
    /// Most peers do not hear it.
    Down,
    Exited,
    /// It has a seat, but is not registered.
    #[default]
    Absent,
}

#[derive(Serialize, Deserialize)]
pub struct GroupStatus {
    pub group: GroupId,
    pub epoch: Epoch,
    pub whole: bool,
    pub tolerates: usize,
    pub vacant_columns: Vec<u8>,
    pub shards: Vec<ShardStatus>,
}

#[derive(Serialize, Deserialize)]
pub struct ShardStatus {
    pub node: String,
    pub column: u8,
    pub state: State,
    pub owner: bool,
    pub converted_bytes: Option<u64>,
    pub remaining_bytes: Option<u64>,
}

impl Status {
    pub(super) fn of(
        reading: &Reading,
        this_node: Node,
        health: &Health,
        stopwatch: &Stopwatch,
    ) -> Status {
        let records = &reading.records;
        let (spec, views) = (&records.spec, || records.views.values());
        let nodes = nodes(records, this_node, health);
        let groups: Vec<_> = views().map(|view| group(records, view, health)).collect();
        let (serving, has_all) =
            (health.fault.is_none(), groups.len() == records.layout.groups.len());
        let has_begun = records
            .layout
            .map
            .assignments()
            .all(|it| records.views.contains_key(&it.place.id.group));
        // Peers may have passed the workers later views than these.
        let live = health.counters.cluster_tolerates.filter(|_| is_stale(health.age_ms));
        let tolerates =
            groups.iter().map(|group| group.tolerates).chain(live.map(|it| it as usize));
        let mut status = Status {
            cluster: spec.name.clone(),
            code: spec.code.to_string(),
            lanes: spec.lanes,
            lease_ms: spec.lease_ms,
            give_up_after_ms: spec.give_up_after_ms,
            memory_bytes: spec.memory_bytes,
            node: name(records, this_node),
            controller: reading.controller.map(|node| name(records, node)),
            age_ms: health.age_ms,
            etcd: reading.etcd.clone(),
            warnings: warnings(reading, health),
            serving,
            whole: serving
                && has_all
                && groups.iter().all(|group| group.whole)
                && nodes.iter().all(|node| {
                    !node.seated || matches!(node.state, NodeState::Running | NodeState::Removing)
                }),
            tolerates: tolerates.min().filter(|_| has_begun).unwrap_or(0),
            rebuilding: views().map(View::rebuilding).sum(),
            progress: stopwatch.progress(),
            columns_lost: views().flat_map(|view| &view.losses).copied().map(u64::from).sum(),
            columns_vacant: views().flat_map(View::vacant).count(),
            resizing: records.layout.is_resizing(),
            resize: ResizeStatus::of(records),
            nodes,
            groups,
        };
        status.whole &= status.can_fail_over();
        status
    }

    /// Whether this node hears the coordinator, and that takes writes.
    pub fn can_fail_over(&self) -> bool {
        !is_stale(self.age_ms) && self.etcd.as_ref().is_none_or(|etcd| etcd.refusal.is_none())
    }

    /// What needs an operator at once: keys go unserved, or would after the next failure.
    pub fn alarm(&self) -> Option<&'static str> {
        if !self.serving {
            Some("not serving every key")
        } else if is_stale(self.age_ms) {
            Some("out of touch with the coordinator")
        } else {
            (!self.can_fail_over()).then_some("unable to fail over")
        }
    }

    /// Why this is no time to take a node away.
    pub(super) fn shortfall(&self) -> Option<String> {
        let short = (!self.whole).then_some("the cluster is short of full redundancy");
        let etcd = self.etcd.as_ref().and_then(Condition::warning);
        etcd.or(self.alarm().or(short).map(str::to_owned))
    }
}

/// For a node of a release that does not tell.
fn usual_give_up_after_ms() -> u64 {
    30_000
}

fn warnings(reading: &Reading, health: &Health) -> Vec<String> {
    let outage = health.age_ms.filter(|_| is_stale(health.age_ms)).map(|age_ms| {
        format!(
            "out of date: this node last heard from the coordinator {} s ago, and without it \
             there is no failover",
            age_ms / 1000
        )
    });
    let Counters { snapshots_refused, snapshots_missing, .. } = health.counters;
    let files = (snapshots_refused + snapshots_missing > 0).then(|| {
        format!(
            "this node has refused {snapshots_refused} snapshots, and misses {snapshots_missing}"
        )
    });
    (health.fault.map(str::to_owned).into_iter())
        .chain(outage)
        .chain(reading.etcd.as_ref().and_then(Condition::warning))
        .chain(files)
        .collect()
}

fn nodes(records: &Records, this_node: Node, health: &Health) -> Vec<NodeStatus> {
    let absent = records.layout.seats.iter().filter(|it| !records.members.contains_key(&it.id()));
    let absent = absent.cloned().map(|Seat { name, zone }| NodeStatus {
        name,
        zone,
        seated: true,
        ..NodeStatus::default()
    });
    let mut slots = BTreeMap::new();
    for Assignment { slots: run, place } in records.layout.map.assignments() {
        let owner = records.views.get(&place.id.group).and_then(|view| view.owner(place.id.column));
        *slots.entry(owner).or_default() += usize::from(run.count());
    }
    let members = records.members.values().map(|member| NodeStatus {
        slots: slots.get(&Some(member.registration.node)).copied().unwrap_or(0),
        ..node(records, member, this_node, health)
    });
    let mut nodes: Vec<_> = members.chain(absent).collect();
    // So that node-10 comes after node-9.
    nodes.sort_by_cached_key(|node| (node.name.len(), node.name.clone()));
    nodes
}

fn node(records: &Records, member: &Member, this_node: Node, health: &Health) -> NodeStatus {
    let (registration, node) = (&member.registration, member.registration.node);
    let seat = records.layout.seats.iter().find(|seat| seat.id() == node.id);
    let reported = member.report.as_ref().map(|report| &report.suspects);
    let suspects = if node == this_node { Some(&health.suspects) } else { reported };
    let suspects = suspects.into_iter().flatten().filter_map(|&suspect| records.member(suspect));
    NodeStatus {
        name: registration.name.clone(),
        incarnation: Some(node.incarnation),
        zone: seat.map_or(&registration.zone, |seat| &seat.zone).clone(),
        state: state(records, member, health),
        seated: seat.is_some(),
        shards: records.views.values().filter(|view| view.role(node).is_some()).count(),
        slots: 0,
        client_address: Some(registration.client_address),
        admin_address: Some(registration.admin_address),
        suspects: suspects.map(|suspect| suspect.registration.name.clone()).collect(),
    }
}

fn state(records: &Records, member: &Member, health: &Health) -> NodeState {
    let node = member.registration.node;
    let is_credible = |accuser: &Member| !records.is_outvoted(accuser.registration.node);
    let is_seated = records.layout.is_seated(node.id);
    match &member.report {
        _ if member.exited => NodeState::Exited,
        _ if records.is_outvoted(node) => NodeState::Down,
        _ if records.accusers(node).any(is_credible) => NodeState::Suspected,
        _ if health.suspects.contains(&node) => NodeState::Suspected,
        None => NodeState::Silent,
        Some(report) if report.leaving => NodeState::Leaving,
        Some(report) if report.draining && (is_seated || records.has_shards(node)) => {
            NodeState::Draining
        }
        Some(report) if report.draining => NodeState::Drained,
        Some(_) if records.layout.leaving.contains(&node.id) => NodeState::Removing,
        Some(_) if is_seated => NodeState::Running,
        Some(_) if records.joiners().any(|it| it.registration.node == node) => NodeState::Joining,
        Some(_) => NodeState::Spare,
    }
}

fn group(records: &Records, view: &View, health: &Health) -> GroupStatus {
    let shard = |role: &Role| {
        let report = records.group_report(role.node, view.group);
        ShardStatus {
            node: name(records, role.node),
            column: role.column,
            state: role.state,
            owner: view.owned_by(role.node).is_some(),
            converted_bytes: report.map(|report| report.converted_bytes),
            remaining_bytes: report.map(|report| report.remaining_bytes),
        }
    };
    let mut shards: Vec<_> = view.roles.iter().map(shard).collect();
    shards.sort_by_key(|shard| shard.column);
    let homes = records.layout.homes(view.group);
    let is_at_home = |role: &Role| {
        role.state == State::Settled
            && homes.get(usize::from(role.column)) == Some(&role.node.id)
            && records.member(role.node).is_some()
            && !health.suspects.contains(&role.node)
    };
    GroupStatus {
        group: view.group,
        epoch: view.epoch,
        whole: view.roles.len() == homes.len() && view.roles.iter().all(is_at_home),
        tolerates: view.tolerates_without(|node| health.suspects.contains(&node)),
        vacant_columns: view.vacant().collect(),
        shards,
    }
}

fn name(records: &Records, Node { id: NodeId(id), .. }: Node) -> String {
    records.name_of(NodeId(id)).map_or_else(|| format!("#{id}"), str::to_owned)
}
