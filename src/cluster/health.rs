//! Turning the nodes' accusations of each other into one verdict per node.

use std::collections::{BTreeMap, BTreeSet};

use super::{Node, Records};

/// What the controller believes of a node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Health {
    Up,
    /// Accused by a few. The other reports may be on their way, so nothing is done yet.
    Doubted,
    /// Silent or cut off for this long. It may return with all it had.
    Down {
        for_us: u64,
    },
    /// Its process has ended.
    Dead,
}

/// Remembers since when each node has been blamed.
#[derive(Debug, Default)]
pub(super) struct Jury {
    blamed_since_us: BTreeMap<Node, u64>,
}

/// The verdicts of one moment.
pub(super) struct Verdicts(BTreeMap<Node, Health>);

impl Verdicts {
    pub fn of(&self, node: Node) -> Health {
        self.0.get(&node).copied().unwrap_or(Health::Dead)
    }
}

impl Jury {
    /// Blames the fewest nodes it can so that all the others hear each other.
    pub fn deliberate(&mut self, records: &Records, now_us: u64) -> Verdicts {
        let running = records.members.values().filter(|member| !member.exited);
        let mut verdicts: BTreeMap<_, _> =
            running.map(|member| (member.registration.node, Health::Up)).collect();
        let mut accusers: BTreeMap<Node, BTreeSet<Node>> = BTreeMap::new();
        for &node in verdicts.keys() {
            let report = records.member(node).and_then(|member| member.report.as_ref());
            for suspect in report.iter().flat_map(|report| &report.suspects) {
                if verdicts.contains_key(suspect) {
                    accusers.entry(*suspect).or_default().insert(node);
                }
            }
        }

        let peers = verdicts.len().saturating_sub(1);
        let earlier = std::mem::take(&mut self.blamed_since_us);
        while let Some((node, count)) = most_blamed(records, &accusers) {
            accusers.remove(&node);
            accusers.retain(|_, by| !by.remove(&node) || !by.is_empty());
            let since_us = earlier.get(&node).copied().unwrap_or(now_us);
            self.blamed_since_us.insert(node, since_us);
            let for_us = now_us - since_us;
            let is_certain = count * 2 > peers || for_us >= records.spec.lease_us();
            verdicts
                .insert(node, if is_certain { Health::Down { for_us } } else { Health::Doubted });
        }
        Verdicts(verdicts)
    }
}

/// The likeliest culprit, and how many accuse it. When two accuse each other, the one that the
/// coordinator does not hear goes first, then the one with nothing to lose.
fn most_blamed(
    records: &Records,
    accusers: &BTreeMap<Node, BTreeSet<Node>>,
) -> Option<(Node, usize)> {
    accusers.iter().map(|(&node, by)| (node, by.len())).max_by_key(|&(node, count)| {
        let is_absent = records.member(node).is_none_or(|member| member.report.is_none());
        (is_absent, count, !records.has_shards(node))
    })
}
