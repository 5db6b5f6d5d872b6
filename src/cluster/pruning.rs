//! Keeps the reports of one failure from growing with the cluster.

use std::collections::{BTreeMap, BTreeSet};

use super::{Node, NodeId, Records, Report, View};

/// Besides those that share a group with it, a lane sends heartbeats to this many peers at a time.
/// In a larger cluster the others take turns, and so notice a failure late.
pub const WATCHED_PEERS: usize = 16;

/// Leaves out of a node's report the accusations that would add nothing.
///
/// In a large cluster, a node is missed first by its group mates, and then by all the others in
/// turn. Once most of its mates accuse it, the others keep quiet.
#[derive(Default)]
pub struct Pruner {
    /// When each such suspect was last seen to be accused by its mates.
    accused_us: BTreeMap<Node, u64>,
}

impl Pruner {
    pub fn prune(&mut self, report: &mut Report, me: Node, records: &Records, now_us: u64) {
        let turns = records.members.len().saturating_sub(1).div_ceil(WATCHED_PEERS) as u64;
        if turns <= 1 {
            return;
        }
        // Its mates are the first to hear it again, too.
        self.accused_us.retain(|_, seen_us| now_us < *seen_us + turns * records.spec.lease_us());
        let mut kept = report.suspects.clone();
        kept.retain(|&suspect| {
            let mates = mates(records, suspect.id);
            if mates.contains(&me.id) {
                return true;
            }
            let reports = mates.iter().filter_map(|id| records.members.get(id)?.report.as_ref());
            let accusers = reports.clone().filter(|report| report.accuses(suspect));
            if accusers.count() * 2 > reports.count() {
                self.accused_us.insert(suspect, now_us);
            }
            !self.accused_us.contains_key(&suspect)
        });
        // To accuse its accusers and not the suspect itself would be to vouch for it.
        let accuses_a_mate = |suspect: &Node| {
            let mates = mates(records, suspect.id);
            kept.iter().any(|accused| mates.contains(&accused.id))
        };
        report.suspects.retain(|suspect| kept.contains(suspect) || accuses_a_mate(suspect));
    }
}

/// The nodes that share a group with `node`, in the layout or in a view.
fn mates(records: &Records, node: NodeId) -> BTreeSet<NodeId> {
    let members = |view: &View| {
        let mut members = records.layout.homes(view.group);
        members.extend(view.roles.iter().map(|role| role.node.id));
        members
    };
    let groups = records.views.values().map(members).filter(|members| members.contains(&node));
    groups.flatten().filter(|&mate| mate != node).collect()
}
