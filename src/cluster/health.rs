//! Turning the nodes' accusations of each other into one verdict per node.

use std::collections::{BTreeMap, BTreeSet};

use super::{Layout, Member, Node, Records};

/// Besides those that share a group with it, a lane sends heartbeats to this many peers at a time.
/// In a larger cluster the others take turns, and so notice a failure late.
pub const WATCHED_PEERS: usize = 16;

impl Records {
    /// The nodes that would notice within a lease if `node` fell silent.
    fn witnesses(&self, node: Node) -> Vec<&Member> {
        let mut mates = BTreeSet::new();
        if self.members.len() > WATCHED_PEERS + 1 {
            let Layout { seats, groups, .. } = &self.layout;
            let seat = seats.iter().position(|seat| seat.id() == node.id);
            let sets = groups.values().filter(|set| seat.is_some_and(|seat| set.contains(&seat)));
            mates.extend(sets.flatten().map(|&mate| seats[mate].id()));
        }
        let is_other = |member: &&Member| member.registration.node != node && !member.exited;
        if mates.len() > 1 {
            mates.into_iter().filter_map(|mate| self.members.get(&mate)).filter(is_other).collect()
        } else {
            self.members.values().filter(is_other).collect()
        }
    }

    /// Whether `node` is silent to most of its witnesses that report.
    pub fn is_outvoted(&self, node: Node) -> bool {
        let witnesses = self.witnesses(node);
        let reports = witnesses.iter().filter_map(|member| member.report.as_ref());
        reports.clone().filter(|it| it.suspects.contains(&node)).count() * 2 > reports.count()
    }
}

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
            for suspect in records.report(node).iter().flat_map(|report| &report.suspects) {
                if verdicts.contains_key(suspect) {
                    accusers.entry(*suspect).or_default().insert(node);
                }
            }
        }

        let earlier = std::mem::take(&mut self.blamed_since_us);
        while let Some((node, count)) = most_blamed(records, &accusers) {
            accusers.remove(&node);
            accusers.retain(|_, by| !by.remove(&node) || !by.is_empty());
            let since_us = earlier.get(&node).copied().unwrap_or(now_us);
            self.blamed_since_us.insert(node, since_us);
            let for_us = now_us - since_us;
            let is_certain =
                for_us >= records.spec.lease_us() || count * 2 > records.witnesses(node).len();
            verdicts
                .insert(node, if is_certain { Health::Down { for_us } } else { Health::Doubted });
        }
        Verdicts(verdicts)
    }
}

/// The likeliest culprit, and how many accuse it: of the accused, the one in most quarrels. Else an
/// isolated node's word would condemn all that the coordinator happens not to hear. Those go first
/// in a tie, then the ones with nothing to lose.
fn most_blamed(
    records: &Records,
    accusers: &BTreeMap<Node, BTreeSet<Node>>,
) -> Option<(Node, usize)> {
    let mut accusations = BTreeMap::<Node, usize>::new();
    accusers.values().flatten().for_each(|&by| *accusations.entry(by).or_default() += 1);
    accusers.iter().map(|(&node, by)| (node, by.len())).max_by_key(|&(node, count)| {
        let is_absent = records.report(node).is_none();
        let quarrels = count + accusations.get(&node).copied().unwrap_or(0);
        (quarrels, is_absent, !records.has_shards(node))
    })
}
