//! The coordinator, the controller, and each node's unreliable line to them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::network::Machine;
use super::process::Process;
use super::world::LEASE_US;
use crate::cluster::{Controller, Member, Node, NodeId, Records, Registration};
use crate::node::Notice;

pub struct Coordinator {
    pub records: Records,
    pub controller: Controller,
    /// Machines that cannot reach it.
    pub cut_off: BTreeSet<Machine>,
    /// Whether a controller is elected.
    pub has_controller: bool,
    incarnations: u64,
    /// When each node's report lapses, unless it is renewed.
    lapses_us: BTreeMap<Node, u64>,
}

impl Coordinator {
    pub fn new(records: Records) -> Coordinator {
        let (controller, cut_off, lapses_us) = Default::default();
        Coordinator {
            records,
            controller,
            cut_off,
            has_controller: true,
            incarnations: 0,
            lapses_us,
        }
    }

    pub fn next_run(&mut self, name: &str) -> Node {
        self.incarnations += 1;
        Node { id: NodeId::of(name), incarnation: self.incarnations }
    }

    pub fn register(&mut self, process: &Process, spare: bool) {
        let registration = Registration { spare, ..process.registration() };
        let member = Member { registration, report: None, exited: false };
        self.records.members.insert(process.node.id, member);
    }

    pub fn member(&mut self, node: Node) -> Option<&mut Member> {
        self.records.members.get_mut(&node.id).filter(|member| member.registration.node == node)
    }

    pub fn control(&mut self, now_us: u64) {
        for member in self.records.members.values_mut() {
            member.report.take_if(|_| self.lapses_us[&member.registration.node] < now_us);
        }
        if self.has_controller {
            for decision in self.controller.decide(&self.records, now_us) {
                tracing::info!(now_us, "{decision:?}");
                self.records.apply(decision);
            }
        }
    }

    /// Takes a node's report, and answers with a linearizable reading.
    pub fn exchange(&mut self, process: &Process, now_us: u64) -> Vec<Notice> {
        if self.cut_off.contains(&process.machine) {
            return Vec::new();
        }
        if let Some(member) = self.member(process.node) {
            member.report = process.report();
            self.lapses_us.insert(process.node, now_us + 2 * LEASE_US);
        }
        let running = self.records.members.values().filter(|member| !member.exited);
        let nodes = running.map(|member| member.registration.clone()).collect();
        let roster = Notice::Roster { nodes, version: self.records.roster_version() };
        let views = self.records.views.values().cloned().map(Notice::View);
        let confirmed = Notice::Confirmed { asked_us: process.mono_us(now_us) };
        [roster, Notice::Layout(Arc::new(self.records.layout.clone()))]
            .into_iter()
            .chain(views)
            .chain([confirmed])
            .collect()
    }
}
