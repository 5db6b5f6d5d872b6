//! One node's part of one group: it passes each event to the part of it that is concerned.

mod scrub;

use super::Context;
use super::arena::Arena;
use super::convert::{Leader, Target};
use super::owner::{Ground, Owner};
use super::replica::Replica;
use super::rule::Rule;
use super::scrub::Scrubber;
use crate::cluster::{Epoch, GroupReport, Node, Role, Spec, State};
use crate::protocol::peer::{Conversion, Cut, Malformed, Replication, Request, Run, Source, Task};
use crate::store::{Command, Counts, Memory, Outcome};

/// How much free space a substitute converts ahead of its writes.
const HEADROOM_BYTES: usize = 256 << 10;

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
    recovery_bytes_sent: u64,
    recovery_bytes_received: u64,
}

/// A shard's figures.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    /// Of the column it owns, if any.
    pub items: u64,
    pub bytes: u64,
    pub counts: Counts,
    pub recovery_bytes_sent: u64,
    pub recovery_bytes_received: u64,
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
            recovery_bytes_sent: 0,
            recovery_bytes_received: 0,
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
        self.leader = (cx.view.leader() == Some(cx.me)).then(Leader::default);
        self.scrubber = (cx.view.scrubber() == Some(cx.me)).then(Scrubber::default);
        let kept = self.target.take().filter(|_| !Rule::StaleJob.holds());
        self.target = (role.state != State::Settled).then(|| kept.unwrap_or_default());
        if cx.view.owned_by(cx.me).is_some() {
            let owner = self.owner.get_or_insert_with(|| Owner::new(cx.spec.limits));
            owner.enter_epoch(role.column, cx);
        }
    }

    /// Ends the shard. If it was an owner, its successor need not wait out its lease.
    /// Returns what is slow to drop.
    pub fn retire(self, cx: &mut Context<'_>) -> Box<dyn Send> {
        let successor = cx.view.owner(self.role.column).filter(|_| self.owner.is_some());
        if let Some(successor) = successor.filter(|&node| node != cx.me) {
            cx.send_log(successor, self.role.column, Replication::Release);
        }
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

    /// Whether [`Shard::run_directly`] can take a command for `column`.
    pub fn can_run_directly(&self, column: u8, command: &Command<'_>, cx: &Context<'_>) -> bool {
        let (Some(owner), Some(replica)) = (&self.owner, &self.replicas[usize::from(column)])
        else {
            return false;
        };
        column == self.role.column
            && self.arena.holdings.has_all()
            && owner.can_run_directly(command, &replica.contents.column, cx)
    }

    /// Answers a command from this worker on the spot.
    pub fn run_directly(&mut self, command: &Command<'_>, cx: &Context<'_>) -> Outcome<'_> {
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

    pub fn hear_job(
        &mut self,
        from: Node,
        run: Run,
        step: Conversion<'_>,
        cx: &mut Context<'_>,
    ) -> Result<(), Malformed> {
        if run >= self.arena.holdings.runs() || cx.view.role(from).is_none() {
            return Err(MISDIRECTED);
        }
        let is_from_leader = cx.view.leader() == Some(from);
        match (step, &mut self.leader, &mut self.owner) {
            (Conversion::Want, Some(leader), _) => leader.want(from, run, cx)?,
            (Conversion::Frozen { holds, cut }, Some(leader), _) => {
                leader.frozen(Source { node: from, column: holds }, cut, run, cx)?;
            }
            (Conversion::Installed, Some(leader), _) => leader.installed(from, run, cx)?,
            (Conversion::Freeze, _, Some(owner)) if is_from_leader => owner.freeze(run),
            (Conversion::Freeze, _, None) if is_from_leader => {
                let holds = self.arena.holdings.column(run);
                cx.send_leader(run, Conversion::Frozen { holds, cut: None });
            }
            (Conversion::Thaw, _, Some(owner)) if is_from_leader => owner.freezer.thaw(run),
            (Conversion::Gather(task), ..) if is_from_leader => self.gather(run, task, cx)?,
            (Conversion::Part { column, bytes }, ..) if bytes.len() == cx.spec.run_bytes() => {
                self.recovery_bytes_received += bytes.len() as u64;
                self.target.as_mut().ok_or(MISDIRECTED)?.accept_part(run, column, bytes)?;
                self.install(run, cx)?;
            }
            _ => return Err(MISDIRECTED),
        }
        Ok(())
    }

    /// Brings the run to the cut, then contributes it or waits for the others' parts.
    fn gather(&mut self, run: Run, task: Task, cx: &mut Context<'_>) -> Result<(), Malformed> {
        cx.view.role(task.target).ok_or(MISDIRECTED)?;
        self.apply_cut(&task.cut)?;
        if task.target == cx.me {
            self.target.as_mut().ok_or(MISDIRECTED)?.accept_task(run, task)?;
            return self.install(run, cx);
        }
        let (column, bytes) = (self.arena.holdings.column(run), self.arena.run(run));
        self.recovery_bytes_sent += bytes.len() as u64;
        cx.send_job(task.target, run, Conversion::Part { column, bytes });
        Ok(())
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

    fn install(&mut self, run: Run, cx: &mut Context<'_>) -> Result<(), Malformed> {
        let target = self.target.as_mut().ok_or(MISDIRECTED)?;
        if target.install(run, self.role.column, &mut self.arena, cx)? {
            self.owner.iter_mut().for_each(Owner::unpark);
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
        Ok(())
    }

    /// Runs that clients wait for go first, then room for a substitute's writes, then the rest.
    fn ask_for_runs(&mut self, cx: &mut Context<'_>) {
        let demands = self.owner.as_mut().map(|owner| owner.demands.drain(..));
        let (Some(target), holdings) = (&mut self.target, &self.arena.holdings) else { return };
        if let Some(demands) = demands {
            let replica = self.replicas[usize::from(self.role.column)].as_ref();
            let top = replica.map_or(0, |replica| replica.contents.column.summary().top as usize);
            for bytes in demands.chain(std::iter::once(top..top + HEADROOM_BYTES)) {
                target.demand(holdings.runs_of(bytes), holdings, cx);
            }
        }
        target.sweep(holdings, cx);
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
        if self.has_indexes() {
            self.arena.release_above(self.top());
        }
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
        report.serving = self.owner.as_ref().is_some_and(Owner::is_serving);
        report.complete = self.arena.holdings.has_all() && self.has_indexes();
    }

    /// Of the bytes in use, how many are converted and how many remain; zero if it is settled.
    pub fn progress(&self, spec: &Spec) -> (u64, u64) {
        if self.target.is_none() {
            return (0, 0);
        }
        let holdings = &self.arena.holdings;
        let runs = holdings.runs_of(0..self.top() as usize);
        let held = runs.clone().filter(|&run| holdings.has(run)).count();
        ((held * spec.run_bytes()) as u64, ((runs.len() - held) * spec.run_bytes()) as u64)
    }

    pub fn tally(&self) -> Tally {
        let owned = self.owner.as_ref().and(self.replicas.get(usize::from(self.role.column)));
        let column = owned.and_then(Option::as_ref).map(|replica| &replica.contents.column);
        Tally {
            items: column.map_or(0, |column| column.len() as u64),
            bytes: column.map_or(0, |column| column.used_bytes()),
            counts: self.owner.as_ref().map(Owner::counts).unwrap_or_default(),
            recovery_bytes_sent: self.recovery_bytes_sent,
            recovery_bytes_received: self.recovery_bytes_received,
        }
    }

    /// When the last grant that it gave for `column` runs out.
    #[cfg(test)]
    pub fn granted_until_us(&self, column: usize) -> u64 {
        self.replicas[column].as_ref().map_or(0, Replica::granted_until_us)
    }

    /// The arena's bytes and the index of each column that it follows, for checking parity.
    #[cfg(test)]
    pub fn inspect(&self) -> (Vec<u8>, Vec<Option<&crate::store::Column>>) {
        let bytes = (0..self.arena.holdings.runs()).flat_map(|run| self.arena.run(run));
        let indexes = self.replicas.iter().map(|r| r.as_ref().map(|r| &r.contents.column));
        (bytes.copied().collect(), indexes.collect())
    }
}
