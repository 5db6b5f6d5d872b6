//! Whether etcd outlives the failures that the cluster is meant to survive.
//!
//! Losing etcd's quorum costs nothing by itself, and neither does losing a node. Both at once leave
//! that node's keys unserved, so what counts is the fewest hosts whose loss does both.

use std::collections::BTreeSet;

/// The addresses by which a host is known.
pub type Addresses = BTreeSet<String>;

/// A node of the cache.
pub struct Seated {
    pub host: Addresses,
    pub zone: Option<String>,
}

/// Where etcd's voting members and the cache's nodes are.
pub struct Placement {
    pub voters: Vec<Addresses>,
    pub nodes: Vec<Seated>,
}

impl Placement {
    /// How many hosts can fail, whichever they are, with failover still working.
    pub fn hosts_tolerated(&self) -> usize {
        // For each of etcd's hosts, its voters, and whether it has a node too.
        let (mut hosts, mut rest) = (Vec::new(), Vec::from_iter(&self.voters));
        while let Some(host) = rest.pop() {
            let voters = 1 + rest.extract_if(.., |other| !other.is_disjoint(host)).count();
            hosts.push((voters, self.nodes_on(host).next().is_some()));
        }
        hosts.sort_by(|a, b| b.cmp(a));
        // One node's host, and then those with the most voters.
        let fatal = |first: Option<usize>| {
            let mut lost = first.map_or(0, |at| hosts[at].0);
            let others = hosts.iter().enumerate().filter(|&(at, _)| Some(at) != first);
            let needed = others.take_while(|(_, host)| {
                let has_quorum = self.has_quorum_without(lost);
                lost += host.0;
                has_quorum
            });
            1 + needed.count()
        };
        fatal(hosts.iter().position(|&(_, has_node)| has_node)) - 1
    }

    /// A zone of the cache's whose loss would take etcd's quorum too.
    pub fn fatal_zone(&self) -> Option<&str> {
        self.nodes.iter().filter_map(|node| node.zone.as_deref()).find(|&zone| {
            let is_in_zone =
                |host: &&_| self.nodes_on(host).any(|it| it.zone.as_deref() == Some(zone));
            !self.has_quorum_without(self.voters.iter().filter(is_in_zone).count())
        })
    }

    fn has_quorum_without(&self, lost: usize) -> bool {
        2 * lost < self.voters.len()
    }

    fn nodes_on(&self, host: &Addresses) -> impl Iterator<Item = &Seated> {
        self.nodes.iter().filter(|node| !node.host.is_disjoint(host))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each letter of `voters` is a member's host. The nodes are on a to f, in three zones.
    fn placement(voters: &str) -> Placement {
        let host = |letter: char| Addresses::from([letter.to_string()]);
        let node = |(at, letter)| Seated { host: host(letter), zone: Some(format!("{}", at % 3)) };
        let nodes = (0..).zip('a'..='f').map(node).collect();
        Placement { voters: voters.chars().map(host).collect(), nodes }
    }

    #[test]
    fn the_hosts_that_count_take_a_node_and_the_quorum() {
        for (voters, tolerated) in [
            ("a", 0),
            ("x", 1),
            ("abc", 1),
            ("axy", 1),
            ("xyz", 2),
            ("xxy", 1),
            ("abcd", 1),
            ("abcde", 2),
            ("aabcd", 1),
            ("xxxab", 1),
            ("vwxyz", 3),
        ] {
            assert_eq!(placement(voters).hosts_tolerated(), tolerated, "{voters}");
        }
    }

    #[test]
    fn a_zone_with_half_of_the_voters_is_named() {
        for (voters, zone) in [("abcde", None), ("xyz", None), ("bex", Some("1"))] {
            assert_eq!(placement(voters).fatal_zone(), zone, "{voters}");
        }
    }
}
