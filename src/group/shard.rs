//! One node's part of one group: it passes each event to the part of it that is concerned.

mod convert;
mod scrub;
mod snapshot;

use super::Context;
use super::arena::Arena;
use super::convert::{Executor, Leader, Target, Work};
use super::owner::{Ground, Owner, RestoreCounts};
use super::replica::Replica;
use super::scrub::Scrubber;
use crate::cluster::{Assignment, Epoch, GroupReport, Node, Role, Spec};
use crate::protocol::peer::{Attempt, Cut, Malformed, Replication, Request};
use crate::queue::ByteQueue;
use crate::rule::Rule;
use crate::store::{Column, Command, Counts, Lookahead, Memory, Outcome};

const MISDIRECTED: Malformed = Malformed("a message that the view gives no reason for");

pub struct Shard {
    role: Role,
    arena: Arena,
    /// By data column: those that this shard follows or owns.
    replicas: Vec<Option<Replica>>,
    owner: Option<Owner>,
    leader: Option<Leader>,
    target: Option<Target>,
    scrubber: Option<Scrubber>,
    executor: Executor,
    /// When it last told the leader its load.
    reported_us: Option<u64>,
}

/// A shard's figures.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    /// Of the column it owns, if any.
    pub items: u64,
    pub bytes: u64,
    pub unstable_bytes: u64,
    pub counts: Counts,
    pub is_restoring: bool,
    pub restores: RestoreCounts,
    pub recovery: Work,
}

impl Shard {
    /// An empty shard. If the view calls it whole already, no update can have been made without
    /// it, so empty is right. [`Shard::enter_epoch`] must follow.
    pub fn new(role: Role, memory: Box<dyn Memory>, cx: &Context<'_>) -> Shard {
        let replica = |column| {
            let is_empty = role.is_whole() || cx.view.owner(column).is_none();
            role.follows(column).then(|| Replica::new(column, cx.spec.limits, is_empty))
        };
        Shard {
            role,
            arena: Arena::new(cx.spec, memory, role.column, role.is_whole()),
            replicas: (0..cx.view.owners.len() as u8).map(replica).collect(),
            owner: None,
            leader: None,
            target: None,
            scrubber: None,
            executor: Executor::new(cx.spec.code),
            reported_us: None,
        }
    }

    /// Whether `role` is this shard's, rather than that of a newcomer on the same node.
    pub fn can_play(&self, role: &Role) -> bool {
        let has_replica = |column: usize| self.replicas[column].is_some();
        role.joined == self.role.joined
            && (0..self.replicas.len()).all(|at| has_replica(at) || !role.follows(at as u8))
            && (self.owner.is_none() || (role.column == self.role.column && role.is_whole()))
    }

    /// Takes up its role in a new view. Every job is aborted and every run thawed.
    pub fn enter_epoch(&mut self, role: Role, cx: &mut Context<'_>) {
        if role.column != self.role.column {
            self.arena.holdings.want(role.column);
        }
        self.role = role;
        for replica in &mut self.replicas {
            replica.take_if(|replica| !role.follows(replica.id));
            replica.iter_mut().for_each(Replica::forget_ack);
        }
        self.restart_jobs(cx);
        self.scrubber = (cx.view.scrubber() == Some(cx.me)).then(Scrubber::default);
        if cx.view.owned_by(cx.me).is_some() {
            let owner = self.owner.get_or_insert_with(|| Owner::new(cx.spec.limits));
            owner.enter_epoch(role.column, cx);
        }
    }

    /// Ends the shard's part in the group. If it was an owner, its successor need not wait out its
    /// lease.
    pub fn retire(&self, cx: &mut Context<'_>) {
        let successor = cx.view.owner(self.role.column).filter(|_| self.owner.is_some());
        if let Some(successor) = successor.filter(|&node| node != cx.me) {
            cx.send_log(successor, self.role.column, Replication::Release);
        }
    }

    /// Gives what is slow to drop.
    pub fn scrap(self) -> Box<dyn Send> {
        Box::new((self.arena.surrender(), self.replicas))
    }

    /// `from` says that it stopped serving `column` on learning of `epoch`.
    pub fn hear_release(&mut self, from: Node, column: u8, epoch: Epoch) {
        if let Some(Some(replica)) = self.replicas.get_mut(usize::from(column)) {
            replica.release(from, epoch);
        }
    }

    fn owning(&mut self) -> Option<(&mut Owner, Ground<'_>)> {
        let owner = self.owner.as_mut()?;
        let replica = self.replicas[usize::from(self.role.column)].as_mut()?;
        Some((owner, Ground { replica, arena: &mut self.arena }))
    }

    /// Whether [`Shard::run_directly`] can take a command.
    pub fn can_run_directly(
        &self,
        asked: Assignment,
        command: &Command<'_>,
        cx: &Context<'_>,
    ) -> bool {
        let column = asked.place.id.column;
        let (Some(owner), Some(replica)) = (&self.owner, &self.replicas[usize::from(column)])
        else {
            return false;
        };
        column == self.role.column
            && self.arena.holdings.has_all()
            && owner.can_run_directly(asked, command, &replica.contents, cx)
    }

    /// Has `lookahead` fetch an item, if this shard owns its column.
    pub fn look_ahead<'a>(&'a self, column: u8, key: &'a [u8], lookahead: &mut Lookahead<'a>) {
        if let Some(owned) = self.owned().filter(|_| column == self.role.column) {
            lookahead.add(owned, self.arena.bytes(), key);
        }
    }

    /// Answers a command from this worker on the spot, unless it turns out that it must wait.
    pub fn run_directly(&mut self, command: &Command<'_>, cx: &Context<'_>) -> Option<Outcome<'_>> {
        let (owner, ground) = self.owning().expect("the caller asked first");
        owner.run_directly(command, ground, cx)
    }

    pub fn hear_request(
        &mut self,
        from: Node,
        request: Request<'_>,
        cx: &mut Context<'_>,
    ) -> Result<(), Malformed> {
        let owning = self.owning().filter(|(_, ground)| ground.replica.id == request.column);
        let (owner, mut ground) = owning.ok_or(MISDIRECTED)?;
        owner.request(from, request, &mut ground, cx)
    }

    pub fn hear_log(
        &mut self,
        from: Node,
        column: u8,
        step: Replication<'_>,
        cx: &mut Context<'_>,
    ) -> Result<(), Malformed> {
        if cx.view.owner(column) != Some(from) {
            let is_for_us = column == self.role.column && cx.view.role(from).is_some();
            let owner = self.owner.as_mut().filter(|_| is_for_us).ok_or(MISDIRECTED)?;
            return owner.hear(from, step, column, cx);
        }
        match (&mut self.replicas[usize::from(column)], step) {
            (Some(replica), _) => replica.follow(from, step, &mut self.arena, cx),
            (None, Replication::Heartbeat { asked_us, .. }) => {
                cx.send_log(from, column, Replication::Grant { asked_us });
                Ok(())
            }
            (None, _) => Err(MISDIRECTED),
        }
    }

    fn apply_cut(&mut self, cut: &[Cut]) -> Result<(), Malformed> {
        if cut.len() != self.replicas.len() {
            return Err(MISDIRECTED);
        }
        for (replica, cut) in self.replicas.iter_mut().zip(cut) {
            if let Some(replica) = replica.as_mut().filter(|_| Rule::Cut.holds()) {
                replica.apply_through(cut.xid, &mut self.arena)?;
            }
        }
        Ok(())
    }

    /// Does all that this turn's events have made possible.
    pub fn advance(&mut self, cx: &mut Context<'_>) -> Result<(), Malformed> {
        self.replicas.iter_mut().flatten().for_each(|replica| replica.acknowledge(cx));
        if let Some((owner, mut ground)) = self.owning() {
            owner.advance(&mut ground, cx)?;
        }
        self.ask_for_runs(cx);
        if self.has_indexes() {
            self.arena.release_above(self.top());
        }
        Ok(())
    }

    /// See [`Owner::send_slots`].
    pub fn send_slots(&mut self, out: &mut ByteQueue, cx: &mut Context<'_>) -> bool {
        self.owning().is_some_and(|(owner, mut ground)| owner.send_slots(&mut ground, out, cx))
    }

    pub fn hear_transfer(
        &mut self,
        attempt: Attempt,
        len_bytes: usize,
        outcome: Outcome<'_>,
        cx: &Context<'_>,
    ) {
        self.owner.iter_mut().for_each(|it| it.hear_transfer(attempt, len_bytes, outcome, cx));
    }

    /// Takes a step of background work. True if more is urgent.
    pub fn maintain(&mut self, cx: &mut Context<'_>) -> bool {
        self.owning().is_some_and(|(owner, mut ground)| owner.maintain(&mut ground, cx))
    }

    pub fn heartbeat(&mut self, cx: &mut Context<'_>) {
        if let Some(owner) = &mut self.owner {
            owner.heartbeat(self.role.column, cx);
        }
        let logs = self.replicas.iter_mut().flatten().filter_map(|replica| replica.log.as_mut());
        logs.for_each(|log| log.relax());
        self.executor.relax();
    }

    fn has_indexes(&self) -> bool {
        self.replicas.iter().flatten().all(Replica::is_complete)
    }

    /// The highest top among the columns that it follows.
    fn top(&self) -> u64 {
        let tops = self.replicas.iter().flatten().map(|r| r.contents.column.summary().top);
        tops.max().unwrap_or(0)
    }

    /// Fills in what the controller needs to know.
    pub fn report(&self, report: &mut GroupReport) {
        report.has_shard = true;
        let has_resumed =
            self.owner.as_ref().is_some_and(|it| it.is_serving() && it.charge.is_taken);
        report.restoring = has_resumed && self.is_restoring();
        report.serving = has_resumed && !report.restoring;
        report.complete = self.arena.holdings.has_all() && self.has_indexes();
        self.owner.iter().for_each(|owner| owner.report_departure(report));
    }

    /// Whether it owns a column that it may not answer for now.
    pub fn is_stalled(&self, cx: &Context<'_>) -> bool {
        self.owner.as_ref().is_some_and(|owner| !owner.may_answer(cx))
    }

    /// Fills in the figures that change with every write.
    pub fn report_sizes(&self, report: &mut GroupReport, spec: &Spec) {
        report.used_bytes = self.owned().map_or(0, Column::quota_used_bytes);
        (report.converted_bytes, report.remaining_bytes) = self.progress(spec);
    }

    fn owned_replica(&self) -> Option<&Replica> {
        let owned = self.owner.as_ref().and(self.replicas.get(usize::from(self.role.column)));
        owned?.as_ref()
    }

    fn owned(&self) -> Option<&Column> {
        self.owned_replica().map(|replica| &replica.contents.column)
    }

    pub fn tally(&self) -> Tally {
        let column = self.owned();
        Tally {
            items: column.map_or(0, |column| column.len() as u64),
            bytes: column.map_or(0, |column| column.used_bytes()),
            unstable_bytes: self.owner.as_ref().map_or(0, Owner::unstable_bytes),
            counts: self.owner.as_ref().map(Owner::counts).unwrap_or_default(),
            is_restoring: self.is_restoring(),
            restores: self.owner.as_ref().map(|owner| owner.restores).unwrap_or_default(),
            recovery: self.executor.work,
        }
    }

    /// When the last grant that it gave for `column` runs out.
    #[cfg(test)]
    pub fn granted_until_us(&self, column: usize) -> u64 {
        self.replicas[column].as_ref().map_or(0, Replica::granted_until_us)
    }

    #[cfg(test)]
    pub fn departure_phase(&self, slot_move: Assignment) -> Option<String> {
        self.owner.as_ref()?.departure_phase(slot_move)
    }

    /// The arena's bytes and a listing of each column that it follows, for checking parity.
    #[cfg(test)]
    pub fn inspect(&self) -> (Vec<u8>, Vec<Option<Vec<String>>>) {
        let listing = |contents: &super::replica::Contents| {
            let state = contents
                .preamble()
                .filter(|it| !matches!(it, crate::protocol::peer::Entry::Result { .. }));
            let (mut lines, mut cursor): (Vec<_>, _) =
                (state.map(|it| format!("{it:?}")).collect(), Some(0));
            while let Some(at) = cursor {
                cursor = contents.column.scan(at, |item| lines.push(format!("{item:?}")));
            }
            lines.sort();
            lines
        };
        let runs: Vec<_> = (0..self.arena.holdings.runs()).map(|run| self.arena.run(run)).collect();
        let indexes = self.replicas.iter().map(|r| r.as_ref().map(|r| listing(&r.contents)));
        (runs.concat(), indexes.collect())
    }
}
