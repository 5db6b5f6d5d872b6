//! The next view of one group: takeover, giving up, and each step back to the layout.

use std::collections::{BTreeMap, BTreeSet};

use super::controller::available;
use super::health::Verdicts;
use super::{Epoch, GroupId, Health, Node, Owner, Records, Role, State, View};
use crate::rule::Rule;

/// By vacancy.
pub(super) type Fences = BTreeMap<(GroupId, u8, Epoch), Fence>;

#[derive(Debug)]
pub(super) struct Fence {
    /// When no dropped shard can be serving the column any more.
    safe_us: u64,
    /// When to tell the operator, if that is still unknown.
    warn_us: Option<u64>,
}

/// A view, and its successor in the making.
pub(super) struct Repair<'a> {
    records: &'a Records,
    verdicts: &'a Verdicts,
    view: &'a View,
    next: View,
}

impl<'a> Repair<'a> {
    pub fn new(records: &'a Records, verdicts: &'a Verdicts, view: &'a View) -> Self {
        Repair { records, verdicts, view, next: View { epoch: view.epoch + 1, ..view.clone() } }
    }

    /// The next view, if there is reason for one.
    pub fn next(mut self, fences: &mut Fences, now_us: u64) -> Option<View> {
        let any = |test: fn(Health) -> bool| self.view.roles.iter().any(|r| test(self.health(r)));
        if any(|health| health == Health::Doubted) {
            return None;
        }
        if any(Health::has_failed) {
            self.handle_failures();
        } else if self.view.roles.iter().any(|role| self.records.is_halting(role.node)) {
            // Parity may be completed, but no column may change hands.
            let k = self.view.owners.len();
            self.settle(|newcomer| usize::from(newcomer.column) >= k);
        } else if !self.let_one_leave() {
            self.settle(|_| true);
            self.admit(fences, now_us);
        }
        let is_changed = self.next.roles != self.view.roles || self.next.owners != self.view.owners;
        is_changed.then_some(self.next)
    }

    fn health(&self, role: &Role) -> Health {
        self.verdicts.of_shard(self.view.group, role.node)
    }

    fn is_up(&self, role: &Role) -> bool {
        self.health(role) == Health::Up
    }

    /// Suspicion never destroys data: whole shards are dropped only if the rest suffice, or when
    /// waiting for them has become hopeless.
    fn handle_failures(&mut self) {
        let (verdicts, group) = (self.verdicts, self.view.group);
        let is_up = |role: &Role| self.is_up(role);
        let is_kept = |role: &Role| !verdicts.of_shard(group, role.node).has_failed();
        let may_return = |role: &Role| match self.health(role) {
            Health::Down { for_us } => for_us < self.records.spec.give_up_after_ms * 1000,
            health => health != Health::Dead,
        };
        let is_spared =
            || Rule::SpareUnheard.holds() && self.records.may_be_intact_elsewhere(self.view);
        if self.view.can_decode(is_up) {
            // A halting heir would neither serve a column nor save it. Its owner may yet do both.
            let is_owner = |role: &Role| self.view.owned_by(role.node).is_some();
            let orphans = || self.view.whole().filter(|role| is_owner(role) && !is_kept(role));
            let heirs = self.view.whole().filter(|role| !is_owner(role) && is_up(role));
            let heirs = heirs.filter(|role| !self.records.is_halting(role.node)).count();
            if orphans().count() <= heirs || !orphans().any(may_return) {
                self.drop_unless(is_kept);
            }
        } else if !self.view.can_decode(may_return) {
            // Where only some links are broken, the verdicts may blame more shards than they must.
            let clique = self.records.largest_clique(self.view);
            if let Some(clique) = clique.filter(|_| Rule::KeepClique.holds()) {
                self.drop_unless(|role| clique.contains(&role.node));
            } else if !is_spared() {
                self.give_up();
            }
        }
    }

    /// Drops the shard of one node that is stopping, if the others suffice.
    fn let_one_leave(&mut self) -> bool {
        let is_leaving = |role: &&Role| self.records.report(role.node).is_some_and(|it| it.leaving);
        let mut leaving = self.view.roles.iter().filter(is_leaving).map(|role| role.node);
        let can_go = |&node: &Node| self.view.can_decode(|it| it.node != node && self.is_up(it));
        let Some(node) = leaving.find(can_go) else { return false };
        self.drop_unless(|role| role.node != node);
        true
    }

    /// Drops shards, and hands each orphaned column to a whole parity shard: the lowest that is
    /// neither disputed nor halting.
    fn drop_unless(&mut self, keep: impl Fn(&Role) -> bool) {
        self.next.roles.retain(keep);
        let (records, verdicts, group) = (self.records, self.verdicts, self.view.group);
        let k = self.next.owners.len() as u8;
        let rank = |role: &&mut Role| {
            let is_disputed = verdicts.of_shard(group, role.node) == Health::Disputed;
            (is_disputed, records.is_halting(role.node), role.column)
        };
        for column in 0..k {
            if self.next.owner(column).is_some_and(|owner| self.next.role(owner).is_none()) {
                let parities = self.next.roles.iter_mut().filter(|r| r.is_whole() && r.column >= k);
                let heir = parities.min_by_key(rank).expect("k whole shards remain");
                (heir.column, heir.state) = (column, State::Converting);
                self.next.owners[usize::from(column)] = Owner::Node(heir.node);
            }
        }
    }

    /// Keeps the data columns that are complete, and nothing else. Parity is rebuilt from them.
    fn give_up(&mut self) {
        let (view, verdicts) = (self.view, self.verdicts);
        self.next.roles.retain(|role| {
            !verdicts.of_shard(view.group, role.node).has_failed()
                && role.state == State::Settled
                && view.owned_by(role.node).is_some()
        });
        for role in &mut self.next.roles {
            role.follows_all = false;
        }
        // An owner that never heard of an earlier loss still counts on the shards that it dropped.
        let mut last_whole: BTreeSet<_> = view.whole().map(|role| role.node).collect();
        for owner in &view.owners {
            if let Owner::Vacant { last_whole: earlier, .. } = owner {
                last_whole.extend(earlier);
            }
        }
        for column in 0..view.owners.len() as u8 {
            if let Some(last_owner) = view.owner(column).filter(|&n| self.next.role(n).is_none()) {
                self.next.losses[usize::from(column)] += 1;
                let last_whole = last_whole.iter().copied().collect();
                self.next.owners[usize::from(column)] =
                    Owner::Vacant { since: self.next.epoch, last_owner, last_whole };
            }
        }
    }

    /// Promotes the shards that report themselves complete in this very epoch, but of the newcomers
    /// only those that are `welcome`.
    fn settle(&mut self, welcome: impl Fn(&Role) -> bool) {
        let (records, view) = (self.records, self.view);
        let is_complete = |role: &Role| records.says(role.node, view, |report| report.complete);
        for role in &mut self.next.roles {
            if role.state == State::Converting && is_complete(role) {
                role.state = State::Settled;
            }
        }
        // A substitute's unconverted units hold the parity that a newcomer may be building.
        // Counting both as whole would count one column twice.
        if self.next.roles.iter().any(|role| role.state == State::Converting) {
            return;
        }
        let newcomers = view.roles.iter().filter(|role| !role.is_whole() && welcome(role));
        for built in newcomers.filter(|role| is_complete(role)) {
            self.next.roles.retain(|role| role.column != built.column);
            self.next.roles.push(Role { state: State::Settled, ..*built });
            if let Some(owner) = self.next.owners.get_mut(usize::from(built.column)) {
                *owner = Owner::Node(built.node);
            }
        }
    }

    /// Starts a shard on every home that lacks one.
    fn admit(&mut self, fences: &mut Fences, now_us: u64) {
        let homes = self.records.layout.homes(self.view.group);
        self.next.roles.retain(|r| r.is_whole() || homes[usize::from(r.column)] == r.node.id);
        for (column, home) in (0u8..).zip(&homes) {
            let is_vacant = self.view.vacant().any(|vacant| vacant == column);
            if is_vacant && !self.is_fenced(column, fences, now_us) {
                continue;
            }
            let member = self.records.members.get(home);
            let Some(node) = member.and_then(|member| available(member, self.verdicts)) else {
                continue;
            };
            if self.next.role(node).is_some() {
                continue;
            }
            let state = if is_vacant { State::Settled } else { State::Building };
            let follows_all = usize::from(column) >= self.next.owners.len();
            self.next.roles.push(Role {
                node,
                joined: self.next.epoch,
                column,
                state,
                follows_all,
            });
            if is_vacant {
                self.next.owners[usize::from(column)] = Owner::Node(node);
                self.next.restarted_under = self.records.layout.version;
                fences
                    .retain(|&(group, fenced, _), _| (group, fenced) != (self.view.group, column));
            }
        }
    }

    /// Whether a vacant column's old owner has surely stopped. It has, a lease after it learnt of
    /// the vacancy or exited. If only another whole shard did, the old owner no longer hears its
    /// whole group, and stops when its trust in its last reading of the views runs out.
    ///
    /// If every one of them has been replaced or removed, none can ever tell us. We then take the
    /// operator's word that they are not all still running.
    fn is_fenced(&self, column: u8, fences: &mut Fences, now_us: u64) -> bool {
        let (spec, group) = (&self.records.spec, self.view.group);
        let Owner::Vacant { since, last_owner, last_whole } =
            &self.view.owners[usize::from(column)]
        else {
            return false;
        };
        let has_moved_on = |&node: &Node| {
            self.records.has_exited(node)
                || self.records.group_report(node, group).is_some_and(|r| r.epoch >= *since)
        };
        let has_gone = |node: &Node| has_moved_on(node) || self.records.has_rebooted(*node);
        let registered = last_whole.iter().filter_map(|&node| self.records.member(node));
        let Fence { safe_us, warn_us } = (fences.entry((group, column, *since)))
            .or_insert(Fence { safe_us: u64::MAX, warn_us: Some(now_us + spec.trust_us()) });
        if has_moved_on(last_owner) {
            *safe_us = (now_us + spec.grant_us()).min(*safe_us);
        } else if last_whole.iter().any(has_gone) || registered.clone().next().is_none() {
            *safe_us = (now_us + spec.trust_us() + spec.grant_us()).min(*safe_us);
        } else if *safe_us == u64::MAX && warn_us.take_if(|at_us| *at_us <= now_us).is_some() {
            let names: Vec<_> = registered.map(|member| &member.registration.name).collect();
            tracing::error!(
                group,
                column,
                "it cannot restart until {names:?} return or are removed"
            );
        }
        now_us >= *safe_us
    }
}
