//! The coordinator, its controllers, and each node's unreliable line to them.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use super::network::Machine;
use super::process::Process;
use super::world::LEASE_US;
use crate::cluster::{Controller, Decision, Member, Node, NodeId, Pruner, Records, Report};
use crate::node::Notice;

pub struct Coordinator {
    pub records: Records,
    pub controller: Controller,
    /// Machines that cannot reach it.
    pub cut_off: BTreeSet<Machine>,
    /// Whether a controller that acts at once is elected.
    pub has_controller: bool,
    /// It acts in that one's place, or as its rival.
    pub slow_controller: Option<SlowController>,
    /// How long each of these machines' reports take to arrive.
    pub report_delays_us: BTreeMap<Machine, u64>,
    late_reports: BTreeMap<Node, VecDeque<(u64, Option<Report>)>>,
    pruners: BTreeMap<Node, Pruner>,
    incarnations: u64,
    /// When each node's report lapses, unless it is renewed.
    lapses_us: BTreeMap<Node, u64>,
}

/// A controller whose readings are old when it decides, and older still when it commits.
pub struct SlowController {
    controller: Controller,
    lag_us: u64,
    due_us: u64,
    reading: Option<Records>,
    decisions: Option<Vec<Decision>>,
}

impl SlowController {
    pub fn new(lag_us: u64) -> SlowController {
        let (controller, due_us, reading, decisions) = Default::default();
        SlowController { controller, lag_us, due_us, reading, decisions }
    }

    /// Reads, decides or commits, whichever is due. Gives the decisions that commit.
    fn step(&mut self, records: &Records, now_us: u64) -> Vec<Decision> {
        if now_us < self.due_us {
            return Vec::new();
        }
        self.due_us = now_us + self.lag_us / 2;
        match (&self.reading, self.decisions.take()) {
            (None, _) => self.reading = Some(records.clone()),
            (Some(read), None) => self.decisions = Some(self.controller.decide(read, now_us)),
            (Some(read), Some(decisions)) => {
                let commits = decisions.iter().all(|it| premises_hold(it, read, records));
                self.reading = Some(records.clone()).filter(|_| !commits || decisions.is_empty());
                return if commits { decisions } else { Vec::new() };
            }
        }
        Vec::new()
    }
}

/// The conditions of a transaction in etcd, but for the office: rivals are not even deposed.
fn premises_hold(decision: &Decision, read: &Records, now: &Records) -> bool {
    let is_subject_unchanged = match *decision {
        Decision::View(ref view) => read.views.get(&view.group) == now.views.get(&view.group),
        Decision::Forget(node) => now.member(node).is_some(),
        Decision::Layout(_) => true,
    };
    is_subject_unchanged
        && read.layout.version == now.layout.version
        && decision.accusers(read).into_iter().all(|by| read.report(by) == now.report(by))
}

impl Coordinator {
    pub fn new(records: Records) -> Coordinator {
        let (controller, cut_off, report_delays_us, late_reports, lapses_us) = Default::default();
        Coordinator {
            records,
            controller,
            cut_off,
            has_controller: true,
            slow_controller: None,
            report_delays_us,
            late_reports,
            pruners: BTreeMap::new(),
            incarnations: 0,
            lapses_us,
        }
    }

    pub fn next_run(&mut self, name: &str) -> Node {
        self.incarnations += 1;
        Node { id: NodeId::of(name), incarnation: self.incarnations }
    }

    pub fn register(&mut self, process: &Process) {
        let mut registration = process.registration();
        if let Some(last) = self.records.members.get(&process.node.id) {
            // A machine runs one process at a time.
            registration.succeed(&last.registration, |_| false);
            if last.exited {
                registration.predecessors = last.registration.after_exit();
            }
        }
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
        if let Some(slow) = &mut self.slow_controller {
            let decisions = slow.step(&self.records, now_us);
            self.commit(decisions, now_us);
        }
        if self.has_controller {
            let decisions = self.controller.decide(&self.records, now_us);
            self.commit(decisions, now_us);
        }
    }

    fn commit(&mut self, decisions: Vec<Decision>, now_us: u64) {
        for decision in decisions {
            tracing::info!(now_us, "{decision:?}");
            self.records.apply(decision);
        }
    }

    /// Takes a node's report, and answers with a linearizable reading.
    pub fn exchange(&mut self, process: &Process, now_us: u64) -> Vec<Notice> {
        if self.cut_off.contains(&process.machine) {
            return Vec::new();
        }
        self.file_report(process, now_us);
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

    fn file_report(&mut self, process: &Process, now_us: u64) {
        let delay_us = self.report_delays_us.get(&process.machine).copied().unwrap_or(0);
        let (mut report, pruner) =
            (process.report(), self.pruners.entry(process.node).or_default());
        report.iter_mut().for_each(|it| pruner.prune(it, process.node, &self.records, now_us));
        let on_their_way = self.late_reports.entry(process.node).or_default();
        on_their_way.push_back((now_us, report));
        let arrivals = || on_their_way.pop_front_if(|(sent_us, _)| *sent_us + delay_us <= now_us);
        let latest = std::iter::from_fn(arrivals).last();
        self.lapses_us.insert(process.node, now_us + 2 * LEASE_US);
        if let (Some(member), Some((_, report))) = (self.member(process.node), latest) {
            member.report = report;
        }
    }

    /// Whether `process` would find that another has its name, or that it has been removed.
    pub fn disowns(&self, process: &Process) -> bool {
        !self.cut_off.contains(&process.machine) && self.records.member(process.node).is_none()
    }
}
