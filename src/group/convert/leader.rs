//! The one shard per epoch that runs a group's jobs, never two on one run.

use std::collections::{BTreeMap, VecDeque};

use crate::cluster::{Node, State, View};
use crate::group::Context;
use crate::protocol::peer::{Conversion, Cut, Malformed, Run, Source, Task};

/// Bounded by the runs times the targets, and in practice by the targets' windows.
#[derive(Debug, Default)]
pub struct Leader {
    jobs: BTreeMap<Run, Job>,
}

#[derive(Debug, Default)]
struct Job {
    /// The first is being served; the others want the same run.
    targets: VecDeque<Node>,
    /// What the whole shards have answered so far.
    frozen: Vec<(Source, Option<Cut>)>,
}

const UNEXPECTED: Malformed = Malformed("a conversion step out of turn");

impl Leader {
    pub fn want(&mut self, target: Node, run: Run, cx: &mut Context<'_>) -> Result<(), Malformed> {
        if cx.view.role(target).is_none_or(|role| role.state == State::Settled) {
            return Err(UNEXPECTED);
        }
        let job = self.jobs.entry(run).or_default();
        if job.targets.contains(&target) {
            return Err(UNEXPECTED);
        }
        job.targets.push_back(target);
        if job.targets.len() == 1 {
            freeze(run, cx);
        }
        Ok(())
    }

    pub fn frozen(
        &mut self,
        source: Source,
        cut: Option<Cut>,
        run: Run,
        cx: &mut Context<'_>,
    ) -> Result<(), Malformed> {
        let job = self.jobs.get_mut(&run).ok_or(UNEXPECTED)?;
        if !cx.view.role(source.node).is_some_and(|role| role.is_whole())
            || job.frozen.iter().any(|(earlier, _)| earlier.node == source.node)
            || cut.is_some() != cx.view.owned_by(source.node).is_some()
        {
            return Err(UNEXPECTED);
        }
        job.frozen.push((source, cut));
        if job.frozen.len() == cx.view.whole().count() {
            job.gather(run, cx);
        }
        Ok(())
    }

    pub fn installed(
        &mut self,
        target: Node,
        run: Run,
        cx: &mut Context<'_>,
    ) -> Result<(), Malformed> {
        let job =
            self.jobs.get_mut(&run).filter(|job| job.targets[0] == target).ok_or(UNEXPECTED)?;
        job.targets.pop_front();
        job.frozen.clear();
        if job.targets.is_empty() {
            self.jobs.remove(&run);
            for owner in (0..cx.view.owners.len() as u8).filter_map(|column| cx.view.owner(column))
            {
                cx.send_job(owner, run, Conversion::Thaw);
            }
        } else {
            freeze(run, cx);
        }
        Ok(())
    }
}

fn freeze(run: Run, cx: &mut Context<'_>) {
    for role in cx.view.whole() {
        cx.send_job(role.node, run, Conversion::Freeze);
    }
}

impl Job {
    fn gather(&self, run: Run, cx: &mut Context<'_>) {
        let task = self.plan(cx.view);
        let helpers = task.sources.iter().map(|source| source.node).filter(|&n| n != task.target);
        for node in helpers.chain([task.target]) {
            cx.send_job(node, run, Conversion::Gather(task.clone()));
        }
    }

    /// Plans from what each shard holds for this run now, so an earlier failure needs no care.
    fn plan(&self, view: &View) -> Task {
        let target = self.targets[0];
        let wanted = view.role(target).expect("checked when it asked").column;
        let cut_of = |column: u8| {
            let answer =
                self.frozen.iter().find(|(source, _)| Some(source.node) == view.owner(column));
            answer.and_then(|&(_, cut)| cut).unwrap_or(Cut { xid: 0, is_zero: true })
        };
        let cut: Vec<Cut> = (0..view.owners.len() as u8).map(cut_of).collect();
        let is_zero = |column: u8| cut.get(usize::from(column)).is_some_and(|cut| cut.is_zero);

        let mut sources: Vec<Source> = self.frozen.iter().map(|&(source, _)| source).collect();
        sources.retain(|source| !is_zero(source.column));
        // A copy is cheapest, then what the target has, and data decodes faster than parity.
        sources
            .sort_by_key(|source| (source.column != wanted, source.node != target, source.column));
        let needed = match sources.first() {
            _ if is_zero(wanted) => 0,
            Some(source) if source.column == wanted && cut.iter().any(|cut| !cut.is_zero) => 1,
            _ => cut.iter().filter(|cut| !cut.is_zero).count(),
        };
        sources.truncate(needed);
        Task { target, cut, sources }
    }
}
