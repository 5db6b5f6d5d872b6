//! A shard's parts in conversion jobs: leader, helper and target.

use super::{MISDIRECTED, Shard};
use crate::cluster::{Node, Spec, State};
use crate::group::Context;
use crate::group::convert::{Leader, report_load};
use crate::group::owner::Owner;
use crate::protocol::peer::{Conversion, Malformed, Run, Task};
use crate::rule::Rule;

/// How much free space a substitute converts ahead of its writes.
const HEADROOM_BYTES: usize = 256 << 10;

impl Shard {
    pub(super) fn restart_jobs(&mut self, cx: &Context<'_>) {
        self.leader = (cx.view.leader() == Some(cx.me)).then(|| Leader::new(cx));
        self.reported_us = None;
        if Rule::StaleJob.holds() {
            self.target = None;
            self.executor.abort();
        }
        let kept = self.target.take();
        self.target = (self.role.state != State::Settled).then(|| kept.unwrap_or_default());
    }

    pub fn hear_job(
        &mut self,
        from: Node,
        run: Run,
        step: Conversion<'_>,
        cx: &mut Context<'_>,
    ) -> Result<(), Malformed> {
        let sender = cx.view.role(from).filter(|_| run < self.arena.holdings.runs());
        let is_from_whole = sender.ok_or(MISDIRECTED)?.is_whole();
        let is_from_leader = cx.view.leader() == Some(from);
        match (step, &mut self.leader, &mut self.owner) {
            (Conversion::Want, Some(leader), _) => leader.want(from, run, cx)?,
            (Conversion::Load(load), Some(leader), _) => leader.load(from, load, run, cx.view)?,
            (Conversion::Frozen { holds, cut }, Some(leader), _) => {
                leader.frozen(from, holds, cut, run, cx)?;
            }
            (Conversion::Installed, Some(leader), _) => leader.installed(from, run, cx)?,
            (Conversion::Freeze, ..) if is_from_leader => self.freeze(run, cx),
            (Conversion::Thaw, _, Some(owner)) if is_from_leader => owner.freezer.thaw(run),
            (Conversion::Gather(task), ..) if is_from_leader => self.gather(run, task, cx)?,
            (Conversion::Part { is_last, piece }, ..) if is_from_whole => {
                if self.executor.accept_piece(run, (from, piece, is_last), &mut self.arena, cx)? {
                    self.installed(run, cx);
                }
            }
            _ => return Err(MISDIRECTED),
        }
        Ok(())
    }

    fn freeze(&mut self, run: Run, cx: &mut Context<'_>) {
        // The freezes of one turn would all get the same report.
        if self.reported_us.replace(cx.now.mono_us) != Some(cx.now.mono_us) {
            report_load(run, cx);
        }
        match &mut self.owner {
            Some(owner) => owner.freeze(run),
            None => {
                let holds = self.arena.holdings.column(run);
                cx.send_leader(run, Conversion::Frozen { holds, cut: None });
            }
        }
    }

    /// Brings the run to the cut, and takes up our step of the plan.
    fn gather(&mut self, run: Run, task: Task, cx: &mut Context<'_>) -> Result<(), Malformed> {
        self.apply_cut(&task.cut)?;
        if task.participants.last() == Some(&cx.me) {
            let is_wanted = task.recipe.wanted == self.role.column;
            let target = self.target.as_mut().filter(|it| is_wanted && it.has_asked_for(run));
            target.ok_or(MISDIRECTED)?.set_pace(run, task.pace, cx.now.mono_us);
        }
        if self.executor.accept_task(run, task, &mut self.arena, cx)? {
            self.installed(run, cx);
        }
        Ok(())
    }

    fn installed(&mut self, run: Run, cx: &mut Context<'_>) {
        self.target.iter_mut().for_each(|target| target.installed(run, cx));
        self.owner.iter_mut().for_each(Owner::wake_reads);
    }

    /// Runs that clients wait for go first, then room for a substitute's writes, then the rest.
    pub(super) fn ask_for_runs(&mut self, cx: &mut Context<'_>) {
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

    /// Of the bytes in use, how many are converted and how many remain.
    pub(super) fn progress(&self, spec: &Spec) -> (u64, u64) {
        let holdings = &self.arena.holdings;
        let runs = holdings.runs_of(0..self.top() as usize);
        let count = || runs.clone().filter(|&run| holdings.has(run)).count();
        let held = if holdings.has_all() { runs.len() } else { count() };
        ((held * spec.run_bytes()) as u64, ((runs.len() - held) * spec.run_bytes()) as u64)
    }
}
