//! The checks at the end of every run: healing, then the history, then parity and indexes.

use std::collections::BTreeMap;

use super::history::{Promise, Request, Verb};
use super::objection::{object, require};
use super::process::Process;
use super::world::{LEASE_US, World};
use crate::cluster::{Report, State, View};

impl World {
    /// Whether every shard is settled on its home, and every node knows it and suspects no one.
    pub fn is_healed(&self) -> bool {
        let records = &self.coordinator.records;
        let is_home = |view: &View| {
            let homes = records.layout.homes(view.group);
            view.roles.len() == homes.len()
                && view.roles.iter().all(|role| {
                    role.state == State::Settled
                        && homes[usize::from(role.column)] == role.node.id
                        && records
                            .group_report(role.node, view.group)
                            .is_some_and(|r| r.epoch == view.epoch)
                })
        };
        !records.layout.is_resizing()
            && records.is_serving()
            && records.views.values().all(is_home)
            && self.is_calm()
            && records.joiners().next().is_none()
    }

    /// Whether every machine runs, suspects no one and has said so, and no view names the dead.
    pub fn is_calm(&self) -> bool {
        let records = &self.coordinator.records;
        let is_calm = |process: &Process| {
            let filed = records.member(process.node).and_then(|member| member.report.as_ref());
            let suspects = |report: &Report| {
                report.suspects.iter().any(|&node| records.member(node).is_some())
            };
            filed.is_some_and(|report| !suspects(report))
                && process.report().is_some_and(|r| !suspects(&r))
        };
        let mut roles = records.views.values().flat_map(|view| &view.roles);
        let mut members =
            (0..self.machines.len()).filter(|machine| !self.removed.contains(machine));
        members.all(|machine| self.machines[machine].as_ref().is_some_and(is_calm))
            && roles.all(|role| records.member(role.node).is_some())
    }

    pub fn run_until_answered(&mut self) {
        self.run_until("all requests are answered", |world| {
            world.clients.iter().all(|c| c.is_idle())
        });
    }

    /// Restarts the dead, and waits for all answers and for healing.
    pub fn heal(&mut self) {
        for machine in 0..self.machines.len() {
            if self.machines[machine].is_none() {
                self.start(machine);
            }
        }
        self.run_until_answered();
        // A fault that has just ended may not have been noticed yet.
        self.run_for(2 * LEASE_US);
        self.run_until("the cluster heals", |world| world.is_healed());
    }

    /// Heals the cluster and checks everything. Panics if any check fails.
    pub fn audit(&mut self, promise: Promise) {
        self.heal();
        let keys = self.history.keys().last().map_or(0, |last| last + 1);
        let client = self.connect(self.machines.iter().position(Option::is_some).unwrap());
        (0..keys).for_each(|key| _ = self.send(client, Request { key, verb: Verb::Get }));
        self.run_until_answered();
        let counters = self.counters();
        require(promise != Promise::Everything || counters.evictions == 0, "a roomy cache evicted");
        require(self.spec().limits.evict || counters.evictions == 0, "a cache with -M evicted");
        self.check_history(promise);
        require(counters.crc_failures == 0, "a rebuilt value failed its checksum");
        assert_eq!(counters.peer_errors, 0, "a node broke the peer protocol");

        // With no items left to expire, the logs drain within a heartbeat or two.
        let mut verdict = Ok(());
        for _ in 0..20 {
            self.run_for(LEASE_US / 2);
            let views = self.coordinator.records.views.clone();
            verdict = views.values().try_for_each(|view| self.compare_shards(view));
            if verdict.is_ok() {
                break;
            }
        }
        verdict.unwrap_or_else(|cause| object(cause));
    }

    fn check_history(&mut self, promise: Promise) {
        self.history.limits.max_value_bytes = Some(self.spec().limits.max_value_bytes as usize);
        self.date_deadlines();
        self.history.excuses.extend(self.observer.excuses(&self.history));
        self.history.check(promise).unwrap_or_else(|cause| object(cause));
    }

    fn compare_shards(&mut self, view: &View) -> Result<(), String> {
        let (code, group, arena_bytes) = (self.spec().code, view.group, self.spec().arena_bytes());
        let mut shards = BTreeMap::new();
        for process in self.machines.iter_mut().flatten() {
            let shard = process.workers.iter_mut().find_map(|worker| worker.shard(group));
            shards.extend(
                view.role(process.node).map(|role| (role.column, shard.unwrap().inspect())),
            );
        }
        let shards: Vec<_> = shards.into_values().collect();
        let (data, parities) = shards.split_at(code.data_columns());
        let mut expected = vec![vec![0; arena_bytes]; parities.len()];
        let arenas: Vec<&[u8]> = data.iter().map(|shard| &shard.0[..]).collect();
        code.encode(&arenas, &mut expected.iter_mut().map(|p| &mut p[..]).collect::<Vec<_>>())
            .unwrap();
        for (at, ((arena, indexes), expected)) in parities.iter().zip(expected).enumerate() {
            if *arena != expected {
                return Err(format!("group {group}: parity {at} does not match the data"));
            }
            if (0..data.len()).any(|column| indexes[column] != data[column].1[column]) {
                return Err(format!(
                    "group {group}: an index of parity {at} differs from its owner's"
                ));
            }
        }
        Ok(())
    }
}
