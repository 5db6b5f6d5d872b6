//! The failure detector: from the nodes' accusations of each other to verdicts.
//!
//! Only the nodes that hold a whole shard of a group vote on its shards. They have the data at
//! stake and must hear each other. Any other node may be misconfigured, or far away.

use std::collections::BTreeMap;

use super::accusations::Nodes;
use super::{GroupId, Node, Records, View};
use crate::rule::Rule;

/// What the controller believes of a node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Health {
    Up,
    /// Accused by a few. The other reports may be on their way, so nothing is done yet.
    Doubted,
    /// A witness contradicts the accusers of its shard, which is neither dropped nor counted on.
    Disputed,
    /// Silent or cut off for this long. It may return with all it had.
    Down {
        for_us: u64,
    },
    /// It will not return: its process has ended, or the cluster has replaced or removed it.
    Dead,
}

impl Health {
    pub(super) fn has_failed(self) -> bool {
        matches!(self, Health::Down { .. } | Health::Dead)
    }
}

/// Remembers since when each shard and each node has been blamed.
#[derive(Debug, Default)]
pub(super) struct Detector {
    shards: BTreeMap<(GroupId, Node), Blame>,
    nodes_since_us: BTreeMap<Node, u64>,
}

#[derive(Debug)]
struct Blame {
    since_us: u64,
    accusers: Nodes,
}

/// The verdicts of one moment.
pub(super) struct Verdicts {
    /// Every running node.
    nodes: BTreeMap<Node, Health>,
    /// The shards that are blamed.
    shards: BTreeMap<(GroupId, Node), Health>,
}

impl Verdicts {
    /// Whether a node is fit to be given shards or to keep its seat. This drops no shard.
    pub fn of(&self, node: Node) -> Health {
        self.nodes.get(&node).copied().unwrap_or(Health::Dead)
    }

    /// What a group thinks of its shard on `node`.
    pub fn of_shard(&self, group: GroupId, node: Node) -> Health {
        let unblamed = if self.nodes.contains_key(&node) { Health::Up } else { Health::Dead };
        self.shards.get(&(group, node)).copied().unwrap_or(unblamed)
    }
}

impl Detector {
    pub fn judge(&mut self, records: &Records, now_us: u64) -> Verdicts {
        let (evidence, earlier) = (Evidence::of(records), std::mem::take(self));
        let verdict = |since_us: u64, is_certain: bool| match now_us - since_us {
            for_us if is_certain || for_us >= records.spec.lease_us() => Health::Down { for_us },
            _ => Health::Doubted,
        };
        let (shards, nodes) = evidence.blame();
        let mut verdicts = Verdicts {
            nodes: evidence.running.iter().map(|&node| (node, Health::Up)).collect(),
            shards: BTreeMap::new(),
        };
        for (shard @ (_, node), Finding { accusers, weight }) in shards {
            if weight == Weight::Disputed {
                verdicts.shards.insert(shard, Health::Disputed);
                continue;
            }
            // A node that one accuser hears again is on its way back, and its time starts afresh.
            let is_unchanged =
                |blame: &&Blame| !blame.accusers.iter().any(|&by| records.hears(by, node));
            let since_us = earlier.shards.get(&shard).filter(is_unchanged);
            let since_us = since_us.map_or(now_us, |blame| blame.since_us);
            self.shards.insert(shard, Blame { since_us, accusers });
            verdicts.shards.insert(shard, verdict(since_us, weight == Weight::Certain));
        }
        for (node, is_certain) in nodes {
            let since_us = earlier.nodes_since_us.get(&node).copied().unwrap_or(now_us);
            self.nodes_since_us.insert(node, since_us);
            verdicts.nodes.insert(node, verdict(since_us, is_certain));
        }
        verdicts
    }
}

/// Why a shard is blamed.
struct Finding {
    accusers: Nodes,
    weight: Weight,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Weight {
    /// A witness contradicts the accusers, so waiting settles nothing.
    Disputed,
    /// More reports may be on their way.
    Likely,
    Certain,
}

impl Finding {
    fn new(accusers: Nodes, is_certain: bool) -> Finding {
        Finding { accusers, weight: if is_certain { Weight::Certain } else { Weight::Likely } }
    }
}

/// Who accuses whom, among the running nodes.
struct Evidence<'a> {
    records: &'a Records,
    running: Nodes,
    /// Those that have a whole shard in any group.
    holders: Nodes,
    accusers: BTreeMap<Node, Nodes>,
}

impl<'a> Evidence<'a> {
    fn of(records: &'a Records) -> Self {
        let running = records.members.values().filter(|member| !member.exited);
        let running: Nodes = running.map(|member| member.registration.node).collect();
        let mut accusers = BTreeMap::<Node, Nodes>::new();
        for &node in &running {
            let suspects = records.report(node).into_iter().flat_map(|report| &report.suspects);
            for &suspect in suspects.filter(|suspect| running.contains(suspect)) {
                accusers.entry(suspect).or_default().insert(node);
            }
        }
        let holders = records.views.values().flat_map(View::whole).map(|role| role.node);
        let holders = holders.filter(|node| running.contains(node)).collect();
        Evidence { records, running, holders, accusers }
    }

    fn count_accusers(&self, node: Node) -> usize {
        self.accusers.get(&node).map_or(0, Nodes::len)
    }

    fn accusers_among(&self, node: Node, voters: &Nodes) -> Nodes {
        self.accusers.get(&node).map_or(Nodes::new(), |accusers| accusers & voters)
    }

    /// Whether `node` fails to hear any of `others`, or the other way round.
    fn quarrels(&self, node: Node, others: &Nodes) -> bool {
        self.accusers.get(&node).is_some_and(|accusers| !accusers.is_disjoint(others))
            || self.records.report(node).is_some_and(|report| !report.suspects.is_disjoint(others))
    }

    /// The shards that are blamed; and the nodes, each with whether that is certain.
    fn blame(&self) -> (BTreeMap<(GroupId, Node), Finding>, BTreeMap<Node, bool>) {
        let (mut shards, mut nodes) = (BTreeMap::new(), BTreeMap::<Node, bool>::new());
        if self.accusers.is_empty() {
            return (shards, nodes);
        }
        let (Records { layout, members, views, .. }, mut trusted) = (self.records, Nodes::new());
        for view in views.values() {
            let (findings, sound) = self.blame_in(view);
            for (node, finding) in findings {
                if finding.weight != Weight::Disputed {
                    *nodes.entry(node).or_default() |= finding.weight == Weight::Certain;
                }
                shards.insert((view.group, node), finding);
            }
            // A shard that was dropped stays out until its node and the group hear each other.
            for home in layout.homes(view.group).iter().filter_map(|home| members.get(home)) {
                let node = home.registration.node;
                if view.role(node).is_none() && self.quarrels(node, &sound) {
                    nodes.entry(node).or_default();
                }
            }
            trusted.extend(sound);
        }
        trusted.retain(|node| !nodes.contains_key(node));
        // These have no data to lose, so any evidence will do.
        for &node in self.running.difference(&self.holders) {
            let has_vanished = self.records.report(node).is_none() && self.count_accusers(node) > 0;
            if has_vanished || (self.quarrels(node, &trusted) && !layout.is_seated(node.id)) {
                nodes.entry(node).or_default();
            }
        }
        nodes.retain(|node, _| self.running.contains(node));
        (shards, nodes)
    }

    /// Blames one shard after another until the rest of the group hear each other. Also gives
    /// the whole shards among that rest, unless the coordinator hears none of them.
    fn blame_in(&self, view: &View) -> (Vec<(Node, Finding)>, Nodes) {
        let whole = view.whole().map(|role| role.node).filter(|node| self.running.contains(node));
        let mut sound: Nodes = whole.collect();
        let mut voters = match self.records.spec.code.columns() {
            _ if !Rule::ShardsVote.holds() => self.running.clone(),
            // Without parity, a group is one shard, and nobody in it could miss that.
            1 => self.holders.clone(),
            _ => sound.clone(),
        };
        let (electorate, mut findings) = (voters.len(), Vec::new());
        while let Some((node, accusers)) = self.most_blamed(&sound, &voters, electorate) {
            // A lone accuser may be the one that is cut off, unless there is nobody else to ask.
            let is_seconded = self.count_accusers(node) > 1 || self.running.len() == 2;
            let is_certain = accusers.len() * 2 >= electorate && is_seconded;
            findings.push((node, Finding::new(accusers, is_certain)));
            sound.remove(&node);
            voters.remove(&node);
        }
        // The group cannot count on these either, so it must drop no other shard in their favour.
        for &node in &sound {
            let accusers = self.accusers_among(node, &voters);
            if !accusers.is_empty() {
                findings.push((node, Finding { accusers, weight: Weight::Disputed }));
            }
        }
        if sound.iter().all(|&node| self.records.report(node).is_none()) {
            sound.clear();
        }
        // A newcomer loses every quarrel.
        for node in view.roles.iter().filter(|role| !role.is_whole()).map(|role| role.node) {
            if self.running.contains(&node) && self.quarrels(node, &sound) {
                let accusers = self.accusers_among(node, &sound);
                let is_certain = accusers.len() * 2 > sound.len();
                findings.push((node, Finding::new(accusers, is_certain)));
            }
        }
        (findings, sound)
    }

    /// Whether a minority's accusations of `node` fall. One that the coordinator does not hear
    /// cannot accuse in return, so any node may clear it, by hearing it and not its accuser.
    fn is_vouched_for(&self, node: Node, accusers: &Nodes) -> bool {
        let hears = |&by: &Node| self.records.hears(by, node);
        let is_contradicted =
            |accuser| self.accusers.get(accuser).is_some_and(|it| it.iter().any(hears));
        accusers.is_empty()
            || (self.records.report(node).is_none() && accusers.iter().all(is_contradicted))
    }

    /// The likeliest culprit and its accusers: of the accused, the one in most quarrels. Else an
    /// isolated node's word would condemn all that the coordinator happens not to hear. Those go
    /// first in a tie, and then the one that more of the cluster misses.
    fn most_blamed(
        &self,
        candidates: &Nodes,
        voters: &Nodes,
        electorate: usize,
    ) -> Option<(Node, Nodes)> {
        let accused = candidates.iter().map(|&node| (node, self.accusers_among(node, voters)));
        let stands = |(node, by): &(Node, Nodes)| {
            by.len() * 2 > electorate || !self.is_vouched_for(*node, by)
        };
        accused.filter(stands).max_by_key(|&(node, ref accusers)| {
            let report = self.records.report(node);
            let accusations = report.map_or(0, |it| it.suspects.intersection(voters).count());
            (accusers.len() + accusations, report.is_none(), self.count_accusers(node))
        })
    }
}
