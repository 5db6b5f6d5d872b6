//! How each gateway's recent writes ended, so that a resent one takes effect once.

use std::collections::VecDeque;

use crate::cluster::Node;
use crate::protocol::peer::Entry;
use crate::store::Outcome;

/// A gateway never has more requests than this between its oldest unanswered one and its newest.
pub const WINDOW: usize = 4096;

/// Part of a column's replicated state. Only the latest run of each node is remembered.
#[derive(Debug, Default)]
pub struct Results {
    gateways: Vec<Gateway>,
}

#[derive(Debug)]
struct Gateway {
    node: Node,
    confirmed: u64,
    /// By rising sequence number, from `confirmed` on.
    outcomes: VecDeque<(u64, Outcome<'static>)>,
}

/// What is known of one write.
#[derive(Debug, PartialEq, Eq)]
pub enum Verdict {
    New,
    Ended(Outcome<'static>),
    /// Its gateway has the answer, or is gone.
    Forgotten,
}

impl Results {
    pub fn look_up(&self, node: Node, sequence: u64) -> Verdict {
        let Some(gateway) = self.gateways.iter().find(|gateway| gateway.node.id == node.id) else {
            return Verdict::New;
        };
        if gateway.node != node {
            return if gateway.node < node { Verdict::New } else { Verdict::Forgotten };
        }
        if sequence < gateway.confirmed {
            return Verdict::Forgotten;
        }
        gateway.find(sequence).map_or(Verdict::New, |at| Verdict::Ended(gateway.outcomes[at].1))
    }

    /// Notes a result, unless it is known already, as it is during an index copy. Results come out
    /// of order, since requests pass one that waits. A resent fetch may win again.
    pub fn insert(&mut self, node: Node, sequence: u64, confirmed: u64, outcome: Outcome<'static>) {
        if self.look_up(node, sequence) == Verdict::Forgotten {
            return;
        }
        let at =
            self.gateways.iter().position(|gateway| gateway.node == node).unwrap_or_else(|| {
                self.gateways.retain(|gateway| gateway.node.id != node.id);
                self.gateways.push(Gateway { node, confirmed: 0, outcomes: VecDeque::new() });
                self.gateways.len() - 1
            });
        let gateway = &mut self.gateways[at];
        let confirmed = confirmed.clamp(sequence.saturating_sub(WINDOW as u64), sequence);
        gateway.confirmed = gateway.confirmed.max(confirmed);
        while gateway.outcomes.front().is_some_and(|ended| ended.0 < gateway.confirmed) {
            gateway.outcomes.pop_front();
        }
        match (gateway.find(sequence), outcome.win()) {
            (Err(at), _) => gateway.outcomes.insert(at, (sequence, outcome)),
            (Ok(at), Some(win)) => gateway.outcomes[at].1 = win,
            (Ok(_), None) => {}
        }
    }

    /// The entries that would rebuild this table.
    pub fn entries(&self) -> impl Iterator<Item = Entry<'static>> {
        self.gateways.iter().flat_map(|gateway| {
            gateway.outcomes.iter().map(|&(sequence, outcome)| Entry::Result {
                gateway: gateway.node,
                sequence,
                confirmed: gateway.confirmed,
                outcome,
            })
        })
    }
}

impl Gateway {
    /// Where the result of `sequence` is, or else belongs. That is nearly always the end.
    fn find(&self, sequence: u64) -> Result<usize, usize> {
        if self.outcomes.back().is_none_or(|last| last.0 < sequence) {
            return Err(self.outcomes.len());
        }
        self.outcomes.binary_search_by_key(&sequence, |ended| ended.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cluster::NodeId;
    use crate::store::{About, Claim};

    const OLD: Node = Node { id: NodeId(1), incarnation: 1 };
    const NEW: Node = Node { id: NodeId(1), incarnation: 2 };

    #[test]
    fn a_result_is_kept_until_confirmed_and_refused_after() {
        let mut results = Results::default();
        results.insert(OLD, 3, 0, Outcome::NotStored);
        results.insert(OLD, 5, 3, Outcome::Done);
        assert_eq!(results.look_up(OLD, 3), Verdict::Ended(Outcome::NotStored));
        assert_eq!(results.look_up(OLD, 6), Verdict::New);
        results.insert(OLD, 6, 4, Outcome::Miss);
        assert_eq!(results.look_up(OLD, 3), Verdict::Forgotten);
        assert_eq!(results.entries().count(), 2);
    }

    #[test]
    fn a_write_that_was_passed_is_still_new() {
        let mut results = Results::default();
        results.insert(OLD, 5, 3, Outcome::Done);
        assert_eq!(results.look_up(OLD, 4), Verdict::New);
        results.insert(OLD, 4, 1, Outcome::Miss);
        assert_eq!(results.look_up(OLD, 4), Verdict::Ended(Outcome::Miss));
        assert_eq!(results.look_up(OLD, 2), Verdict::Forgotten);
    }

    #[test]
    fn a_win_is_kept_even_behind_later_writes() {
        let win = |cas| {
            let (was_fetched, is_stale, claim) = (false, true, Claim::Caller);
            let about = About {
                flags: 0,
                len: 0,
                cas,
                timestamp: cas,
                ttl_secs: None,
                age_secs: 0,
                was_fetched,
                is_stale,
                claim,
            };
            Outcome::Found { about, value: &[] }
        };
        let mut results = Results::default();
        results.insert(OLD, 5, 3, Outcome::Done);
        for (sequence, cas) in [(2, 1), (4, 1), (4, 2)] {
            results.insert(OLD, sequence, 0, win(cas));
        }
        assert_eq!(results.look_up(OLD, 2), Verdict::Forgotten);
        assert_eq!(results.look_up(OLD, 4), Verdict::Ended(win(2)));
        assert_eq!(results.look_up(OLD, 5), Verdict::Ended(Outcome::Done));
    }

    #[test]
    fn a_restarted_gateway_counts_afresh_and_fences_its_past() {
        let mut results = Results::default();
        results.insert(OLD, 9, 0, Outcome::Done);
        assert_eq!(results.look_up(NEW, 0), Verdict::New);
        results.insert(NEW, 0, 0, Outcome::Done);
        assert_eq!(results.look_up(OLD, 10), Verdict::Forgotten);
    }

    #[test]
    fn a_gateway_that_never_confirms_is_bounded() {
        let mut results = Results::default();
        (0..3 * WINDOW as u64).for_each(|sequence| results.insert(OLD, sequence, 0, Outcome::Done));
        assert_eq!(results.entries().count(), WINDOW + 1);
    }
}
