//! What the accusations in the records show at one moment, with no timers.

use std::collections::BTreeSet;

use super::{Node, Records, View};

pub(super) type Nodes = BTreeSet<Node>;

impl Records {
    /// Whether `witness` reports, and does not accuse `node`.
    pub(super) fn hears(&self, witness: Node, node: Node) -> bool {
        self.report(witness).is_some_and(|report| !report.accuses(node))
    }

    /// The other nodes with whole shards in the groups where `node` has a shard or belongs. For a
    /// node with no such group, those of all groups.
    fn voters_on(&self, node: Node) -> Nodes {
        let seat = self.layout.seats.iter().position(|seat| seat.id() == node.id);
        let is_its = |view: &&View| {
            let homes = self.layout.groups.get(&view.group).zip(seat);
            view.role(node).is_some() || homes.is_some_and(|(homes, seat)| homes.contains(&seat))
        };
        let has_none = self.spec.code.columns() == 1 || !self.views.values().any(|it| is_its(&it));
        let views = self.views.values().filter(|view| has_none || is_its(view));
        views.flat_map(View::whole).map(|role| role.node).filter(|&it| it != node).collect()
    }

    /// Whether `node` is silent to most of its voters that report. If none does, and it does not
    /// either, anyone's word counts.
    pub fn is_outvoted(&self, node: Node) -> bool {
        if self.accusers(node).next().is_none() {
            return false;
        }
        let reports: Vec<_> =
            self.voters_on(node).iter().filter_map(|&it| self.report(it)).collect();
        let accusations = reports.iter().filter(|report| report.accuses(node)).count();
        accusations * 2 > reports.len() || (reports.is_empty() && self.report(node).is_none())
    }

    /// The most whole shards that accuse none among themselves, if they are enough to decode. One
    /// of them must have a current report, since silence alone shows nothing.
    pub(super) fn largest_clique(&self, view: &View) -> Option<Nodes> {
        let whole = view.whole().map(|role| role.node).filter(|&node| self.is_running(node));
        self.clique_among(view, whole.collect()).filter(|_| self.spec.is_protected())
    }

    /// One end of each broken link must go, and at most m can: so this tries at most 2^m sets.
    fn clique_among(&self, view: &View, nodes: Nodes) -> Option<Nodes> {
        if !view.can_decode(|role| nodes.contains(&role.node)) {
            return None;
        }
        let accusation = |&by| Some([by, *self.report(by)?.suspects.intersection(&nodes).next()?]);
        let Some(ends) = nodes.iter().find_map(accusation) else {
            return nodes.iter().any(|&node| self.is_credible(node, view)).then_some(nodes);
        };
        let without = |end| self.clique_among(view, &nodes - &Nodes::from([end]));
        ends.into_iter().filter_map(without).max_by_key(Nodes::len)
    }

    /// Whether the report of `node` is current. That of a stuck node lacks the broken links.
    fn is_credible(&self, node: Node, view: &View) -> bool {
        let Some(report) = self.report(node) else { return false };
        let accuses_it = |&by: &Node| self.report(by).is_some_and(|it| it.accuses(node));
        let mut accusers = view.whole().map(|role| role.node).filter(accuses_it);
        !self.is_outvoted(node) || accusers.all(|by| report.accuses(by))
    }

    fn is_running(&self, node: Node) -> bool {
        self.member(node).is_some_and(|member| !member.exited)
    }

    /// Whether the group depends on shards that the coordinator does not hear, and that are enough
    /// to decode it. They may be dead, or intact behind a partition with the rest being the failed.
    pub(super) fn may_be_intact_elsewhere(&self, view: &View) -> bool {
        self.spec.is_protected()
            && view
                .can_decode(|role| self.is_running(role.node) && self.report(role.node).is_none())
            && self.largest_clique(view).is_none()
    }

    /// Whether `node` has a shard that the controller will never give up by itself.
    pub fn is_stranded(&self, node: Node) -> bool {
        let is_unheard = |view: &View| view.whole().all(|role| self.report(role.node).is_none());
        self.views_with(node).any(|view| is_unheard(view) || self.may_be_intact_elsewhere(view))
    }
}
